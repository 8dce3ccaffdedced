"""Grid-forming droop control."""

from __future__ import annotations

import cmath
import math
from typing import ClassVar

from controller.primary.inverter import PEAK, GridFormingInverter
from gridstep_core.control.filters import LowPass
from gridstep_core.control.frames import clarke, complex_power, phasor, wrap_angle
from gridstep_core.control.limits import clamp
from gridstep_core.control.regulators import Integrator
from gridstep_core.fields import inlet, outlet, param, state
from plant.network.units import Control

_LIMIT_DROOP_PU = 0.01  # fall of frequency for a power one rating beyond its limit
_LIMIT_RATE = 20.0  # 1/s; integral gain of the power limits, over their proportional gain
_REACTIVE_LIMIT_PU = 0.15
_MAX_CORRECTION_PU = 0.5
_LIVE_PU = 0.5  # above this, something else holds the bus of a blocked bridge


class AcDroop(GridFormingInverter):
    """P-f and Q-V droop, over inner voltage and current loops: [Said 2016, eqs. 5.9 and 5.10].

    f = f_set + f_shift - f_droop (p - p_set), and behind the virtual impedance
    v = v_set + v_shift - q_droop (q - q_set). A further, transient impedance steadies units that are close
    together; a slow integrator takes its drop out again, and holds still while the current is limited.
    At a limit of p the frequency gives way, and at one of q the voltage.
    """

    kind = "ac_droop"
    controls = (Control.DROOP,)
    aliases: ClassVar = {
        "p_mean": ("power.output.real", "W"),
        "q_mean": ("power.output.imag", "var"),
        "correction": ("v_correction.output", "V"),
        "below": ("upper_limiter.output", "Hz"),
        "above": ("lower_limiter.output", "Hz"),
    }

    f_droop: float = param("Hz/W", "P-f droop: fall of frequency for each watt", gt=0, shared=True)
    q_droop: float = param("V/var", "Q-V droop: fall of voltage for each var", ge=0, shared=True)
    q_min: float = param("var", "Lowest reactive power", shared=True)
    q_max: float = param("var", "Highest reactive power", shared=True)
    virtual_resistance: float = param("ohm", "Virtual output resistance", default=0.0, ge=0, shared=True)
    virtual_inductance: float = param("H", "Virtual output inductance", default=0.0, ge=0, shared=True)
    transient_resistance: float = param("", "Virtual resistance in transients, in pu of the unit", default=0.1, ge=0)
    transient_reactance: float = param("", "Virtual reactance in transients, in pu of the unit", default=0.2, ge=0)
    power_bandwidth: float = param("Hz", "Bandwidth of the low-pass filter on p and q", default=15.0, gt=0)
    voltage_bandwidth: float = param("Hz", "Bandwidth of the loop on the voltage's magnitude", default=3.0, gt=0)

    q_set: float = inlet("var", "Reactive power set-point", default=0.0)
    frequency: float = inlet("Hz", "Frequency of the bus; read only when the controller takes over")

    f_ref: float = outlet("Hz", "Frequency of the voltage reference")

    was_blocked: bool = state("", "`blocked` in the last step")

    def setup(self) -> None:
        super().setup()
        f_range, v_range = _MAX_CORRECTION_PU * self.f_nominal, _MAX_CORRECTION_PU * self.v_nominal
        self.power = LowPass(self.power_bandwidth, initial=0j, euler=True)
        self.v_correction = Integrator(-2.0 * v_range, v_range)
        self.upper_limiter, self.lower_limiter = Integrator(-f_range, 0.0), Integrator(0.0, f_range)

    def step(self) -> None:
        v, i = clarke(self.v_abc), clarke(self.i_abc)
        z_base = self.v_nominal * self.v_nominal / self.rating
        v_held = v + complex(self.virtual_resistance, math.tau * self.f_nominal * self.virtual_inductance) * i
        v_inner = v_held + z_base * complex(self.transient_resistance, self.transient_reactance) * i

        taking_over = self.take_over()
        if taking_over:
            self.power.output = complex_power(v, i)
        self.power.bandwidth = self.power_bandwidth
        power = self.power(complex_power(v, i), self.dt)
        frequency = self.choose_frequency(v, i, taking_over)
        voltage = self.v_set + self.v_shift - self.q_droop * (power.imag - self.q_set)
        if taking_over:
            self.theta = cmath.phase(v_inner)
            self.v_correction.output = abs(v_inner) / PEAK - voltage
            self.upper_limiter.output = min(0.0, self.frequency - frequency)
            self.lower_limiter.output = max(0.0, self.frequency - frequency)
        if self.was_blocked and abs(v) < _LIVE_PU * PEAK * self.v_nominal:  # there is nothing to match
            self.v_correction.output = self.upper_limiter.output = self.lower_limiter.output = 0.0
        self.was_blocked = self.blocked

        self.f_ref = frequency + self._limit_active_power(power.real)
        voltage += self._correct_voltage(voltage - abs(v_held) / PEAK, power.imag)
        omega = math.tau * self.f_ref
        self.control_voltage(PEAK * voltage * phasor(self.theta) - v_inner, omega)
        self.theta = wrap_angle(self.theta + omega * self.dt)

    def choose_frequency(self, v: complex, i: complex, taking_over: bool) -> float:
        return self.f_set + self.f_shift - self.f_droop * (self.power.output.real - self.p_set)

    def _limit_active_power(self, p: float) -> float:
        """The shift of frequency from two one-sided PI controllers, each idle while p is within its limit."""
        gain = _LIMIT_DROOP_PU * self.f_nominal / self.rating
        headroom, footroom = gain * (self.p_available - p), gain * (self.p_floor - p)
        if not self.limiting or p > self.p_available:
            self.upper_limiter(_LIMIT_RATE * headroom, self.dt)
            self.lower_limiter(_LIMIT_RATE * footroom, self.dt)
        return min(0.0, self.upper_limiter.output + headroom) + max(0.0, self.lower_limiter.output + footroom)

    def _correct_voltage(self, error: float, q: float) -> float:
        gain = _REACTIVE_LIMIT_PU * self.v_nominal / self.rating
        if not self.limiting:
            error = clamp(error, gain * (self.q_min - q), gain * (self.q_max - q))
            self.v_correction(math.tau * self.voltage_bandwidth * error, self.dt)
        return self.v_correction.output
