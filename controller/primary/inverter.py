"""What three-phase controllers share. Vectors are peak values: x and y are stationary, d and q turn."""

from __future__ import annotations

import math
from typing import Any

from controller.primary.base import Primary
from gridstep_core.fields import Floats, inlet, outlet, param, state
from plant.network.model import Network

PEAK = math.sqrt(2 / 3)  # of a phase voltage, over the rms voltage between lines
_HALF_SQRT3 = math.sqrt(3) / 2


def clarke(abc: Floats) -> tuple[float, float]:
    return (2.0 * abc[0] - abc[1] - abc[2]) * (1.0 / 3.0), (abc[1] - abc[2]) * (0.5 / _HALF_SQRT3)


def rotated(x: float, y: float, cosine: float, sine: float) -> tuple[float, float]:
    return x * cosine - y * sine, x * sine + y * cosine


def wrapped(angle: float) -> float:
    if angle > math.pi:
        return angle - 2.0 * math.pi
    return angle + 2.0 * math.pi if angle < -math.pi else angle


class Inverter(Primary):
    serves_ac = True

    f_nominal: float = param("Hz", "Nominal frequency; by default the network's", gt=0, fixed=True)

    v_abc: Floats = inlet("V", "Phase voltages", shape=3)
    i_bridge_abc: Floats = inlet("A", "Currents in the filter's inductors", shape=3)
    v_set: float = inlet("V", "Voltage set-point")
    v_shift: float = inlet("V", "Added to v_set by a supervisor", default=0.0)

    e_abc: Floats = outlet("V", "Bridge voltages", shape=3)
    limiting: bool = outlet("", "The current reference is at its limit")

    theta: float = state("rad", "Angle of its own frame")
    lead_cosine: float = state("", "Of the angle that the grid turns until the middle of the output's time")
    lead_sine: float = state("", "Of that angle")

    def setup(self) -> None:
        super().setup()
        lead = math.tau * self.f_nominal * (self.dt / 2 + self.delay)
        self.lead_cosine, self.lead_sine = math.cos(lead), math.sin(lead)

    def limited(self, x: float, y: float) -> tuple[float, float]:
        """A current, shortened to the limit."""
        square, most = x * x + y * y, 2.0 * self.current_limit * self.current_limit
        self.limiting = square > most
        if square > most:
            scale = math.sqrt(most / square)
            return scale * x, scale * y
        return x, y

    def drive(self, i_x: float, i_y: float, v_x: float, v_y: float, omega: float, i_zero: float) -> None:
        """The current loop, with the voltage (v_x, v_y) fed forward. It resists the zero-sequence current `i_zero`."""
        x, y = clarke(self.i_bridge_abc)
        reactance = omega * self.filter_inductance
        e_x = v_x + self.filter_resistance * x - reactance * y + self.current_gain * (i_x - x)
        e_y = v_y + self.filter_resistance * y + reactance * x + self.current_gain * (i_y - y)
        e_x, e_y = rotated(e_x, e_y, self.lead_cosine, self.lead_sine)
        common = -self.current_gain * i_zero
        self.e_abc[0] = common + e_x
        self.e_abc[1] = common - 0.5 * e_x + _HALF_SQRT3 * e_y
        self.e_abc[2] = common - 0.5 * e_x - _HALF_SQRT3 * e_y

    @classmethod
    def derived(cls, network: Network, unit: Any) -> dict[str, Any]:
        return {"f_nominal": network.frequency}


class Former(Inverter):
    """An inverter that makes a voltage."""

    i_abc: Floats = inlet("A", "Output currents", shape=3)
    f_set: float = inlet("Hz", "Frequency set-point")
    f_shift: float = inlet("Hz", "Added to f_set by a supervisor", default=0.0)

    def form(self, error_x: float, error_y: float, extra_x: float, extra_y: float, omega: float) -> None:
        """The voltage loop. It feeds the output's and the capacitor's currents forward, and adds `extra`."""
        v_x, v_y = clarke(self.v_abc)
        i_x, i_y = clarke(self.i_abc)
        susceptance = omega * self.filter_capacitance
        i_x, i_y = self.limited(
            i_x - susceptance * v_y + self.voltage_gain * error_x + extra_x,
            i_y + susceptance * v_x + self.voltage_gain * error_y + extra_y,
        )
        capacitor_zero = 0.0
        for phase in range(3):
            capacitor_zero += (self.i_bridge_abc[phase] - self.i_abc[phase]) * (1.0 / 3.0)
        self.drive(i_x, i_y, v_x, v_y, omega, capacitor_zero)
