"""Master and slave inverters under proportional-resonant control in the stationary frame: [Cai 2014, section 8.3]."""

from __future__ import annotations

import cmath
import math

import numpy as np

from controller.primary.following import GridFollowingInverter
from controller.primary.inverter import PEAK, GridFormingInverter
from gridstep_core.control.frames import clarke, phasor, wrap_angle
from gridstep_core.control.limits import clamp
from gridstep_core.control.regulators import ProportionalResonant
from gridstep_core.fields import Floats, param, state
from plant.network.units import Control


def _by_axis(resonator: ProportionalResonant[complex]) -> Floats:
    direct, quadrature = resonator.direct, resonator.quadrature
    return np.array([[direct.real, quadrature.real], [direct.imag, quadrature.imag]])


class MasterInverter(GridFormingInverter):
    """Holds a sinusoidal voltage, by a resonant controller [Cai 2014, eq. 8.4] around a current loop.

    Feeding the output current forward cancels the load as in eq. 8.1, and the current loop on the capacitor's
    current is the damping term of eq. 8.2. While the current is limited, the resonator takes no error and fades.
    """

    kind = "master_inverter"
    controls = (Control.MASTER, Control.AC_SLACK)

    resonant_rate: float = param(
        "1/s", "Resonant over proportional gain: the rate at which an error fades", default=60.0, ge=0
    )

    memory: Floats = state("A", "State of the resonator, with a row for each axis", shape=(2, 2))

    def setup(self) -> None:
        super().setup()
        self.resonator = ProportionalResonant(0.0, 0.0, self.f_nominal, initial=0j)

    def step(self) -> None:
        v, is_fading = clarke(self.v_abc), self.limiting or not self.connected
        if self.take_over():
            self.theta = cmath.phase(v)
        if self.blocked:
            self.resonator.reset()
        self.resonator.frequency = self.f_set + self.f_shift
        self.resonator.kr = 0.0 if is_fading else self.resonant_rate * self.voltage_gain
        self.resonator.damping = self.resonant_rate if is_fading else 0.0
        omega = math.tau * self.resonator.frequency
        error = PEAK * (self.v_set + self.v_shift) * phasor(self.theta) - v
        self.control_voltage(error, omega, self.resonator(error, self.dt))
        self.theta = wrap_angle(self.theta + omega * self.dt)
        self.memory[:] = _by_axis(self.resonator)


class SlaveInverter(GridFollowingInverter):
    """Gives p_set and q_set, by a damped resonant controller [Cai 2014, eq. 8.5] on its current."""

    kind = "slave_inverter"
    controls = (Control.SLAVE,)

    resonant_gain: float = param("", "Gain at resonance, over the proportional gain", default=20.0, ge=0)
    resonant_width: float = param("rad/s", "Half the width of the resonant peak", default=2.0, gt=0)

    memory: Floats = state("A", "State of the resonator, with a row for each axis", shape=(2, 2))

    def setup(self) -> None:
        super().setup()
        self.resonator = ProportionalResonant(0.0, 0.0, self.f_nominal, initial=0j)

    def step(self) -> None:
        if self.synchronise():
            self.resonator.reset()
        self.p_ref = clamp(self.p_set, self.p_floor, self.p_available)
        self.choose_reactive_power(math.inf)
        i_ref = self.current_reference() * self.pll.phasor
        # Damped, and on a limited reference, so it cannot wind up.
        self.resonator.kr, self.resonator.damping = self.resonant_gain * self.resonant_width, self.resonant_width
        self.resonator.frequency = self.f_pll
        self.feed(i_ref + self.resonator(i_ref - clarke(self.i_bridge_abc), self.dt))
        self.memory[:] = _by_axis(self.resonator)
