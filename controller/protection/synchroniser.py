"""Brings an island into step with the grid beyond an open breaker."""

from __future__ import annotations

import math

from gridstep_core.block import Block
from gridstep_core.control.limits import clamp
from gridstep_core.fields import inlet, outlet, param

ANGLE_SHARE = 0.35  # the rate at which the angle fades, over that of the slip


class Synchroniser(Block):
    """Shifts the set-points of an island's grid-forming units until a relay's differences vanish.

    It aims at a slip in proportion to the angle, and integrates the error of the slip. Once the breaker is closed,
    or it is not enabled, the shifts fade, so that the units return to their own set-points.
    """

    kind = "synchroniser"

    rate: float = param("1/s", "Rate at which an error of slip or voltage fades", default=2.5, gt=0)
    max_slip: float = param("Hz", "Largest slip with which it closes the angle", default=0.25, gt=0)
    max_f_shift: float = param("Hz", "Limit of f_shift", default=2.0, gt=0)
    max_v_shift: float = param("V", "Limit of v_shift", gt=0)
    fade_time: float = param("s", "Time constant with which the shifts return to zero", default=1.0, gt=0)

    enable: bool = inlet("", "It may move the island", default=True)
    closed: bool = inlet("", "The breaker is closed")
    both_live: bool = inlet("", "Both sides have voltage")
    slip: float = inlet("Hz", "Frequency of the grid, less the island's")
    angle_difference: float = inlet("rad", "Angle by which the grid leads the island")
    v_difference: float = inlet("V", "Voltage of the grid, less the island's")

    f_shift: float = outlet("Hz", "Correction of the units' f_set", safe=0.0)
    v_shift: float = outlet("V", "Correction of the units' v_set", safe=0.0)

    def step(self) -> None:
        if self.closed or not (self.enable and self.both_live):
            kept = max(0.0, 1.0 - self.dt / self.fade_time)
            self.f_shift, self.v_shift = kept * self.f_shift, kept * self.v_shift
            return
        catching_up = clamp(ANGLE_SHARE * self.rate * self.angle_difference / math.tau, -self.max_slip, self.max_slip)
        f_shift = self.f_shift + self.rate * (self.slip + catching_up) * self.dt
        self.f_shift = clamp(f_shift, -self.max_f_shift, self.max_f_shift)
        self.v_shift = clamp(
            self.v_shift + self.rate * self.v_difference * self.dt, -self.max_v_shift, self.max_v_shift
        )
