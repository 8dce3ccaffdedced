"""Grid-forming droop control."""

from __future__ import annotations

import math

from controller.primary.base import clamp
from controller.primary.inverter import PEAK, Former, clarke, wrapped
from gridstep_core.fields import inlet, outlet, param, state
from plant.network.units import Control

_LIMIT_DROOP_PU = 0.01  # of frequency, for a power one rating beyond its limit
_LIMIT_RATE = 20.0  # 1/s, of the integral of that
_REACTIVE_LIMIT_PU = 0.15
_MOST_CORRECTION_PU = 0.5


class AcDroop(Former):
    """P-f and Q-V droop, over inner voltage and current loops: Said (5.9) and (5.10).

    f = f_set + f_shift - f_droop (p - p_set), and behind the virtual impedance
    v = v_set + v_shift - q_droop (q - q_set). A further, transient impedance steadies units that are close
    together; a slow integrator takes its drop out again, and holds still while the current is limited.
    At a limit of p the frequency gives way, and at one of q the voltage.
    """

    kind = "ac_droop"
    controls = (Control.DROOP,)

    f_droop: float = param("Hz/W", "P-f droop", gt=0, shared=True)
    q_droop: float = param("V/var", "Q-V droop", ge=0, shared=True)
    q_min: float = param("var", "Least reactive power", shared=True)
    q_max: float = param("var", "Most reactive power", shared=True)
    virtual_resistance: float = param("ohm", "The voltage is held behind this", default=0.0, ge=0, shared=True)
    virtual_inductance: float = param("H", "The voltage is held behind this", default=0.0, ge=0, shared=True)
    transient_resistance: float = param("", "In pu of the unit", default=0.1, ge=0)
    transient_reactance: float = param("", "In pu of the unit", default=0.2, ge=0)
    power_bandwidth: float = param("Hz", "Of the filter on p and q", default=15.0, gt=0)
    voltage_bandwidth: float = param("Hz", "Of the integrator on the voltage's magnitude", default=3.0, gt=0)

    q_set: float = inlet("var", "Reactive set-point", default=0.0)
    frequency: float = inlet("Hz", "The bus's frequency; read only when it takes over")

    f_ref: float = outlet("Hz", "The frequency that it makes")

    p_mean: float = state("W", "Filtered power")
    q_mean: float = state("var", "Filtered reactive power")
    correction: float = state("V", "Integral of the voltage's error")
    below: float = state("Hz", "Integral that holds the upper limit of p; never positive")
    above: float = state("Hz", "Integral that holds the lower limit of p; never negative")

    def step(self) -> None:
        v_x, v_y = clarke(self.v_abc)
        i_x, i_y = clarke(self.i_abc)
        p, q = 1.5 * (v_x * i_x + v_y * i_y), 1.5 * (v_y * i_x - v_x * i_y)
        base = self.v_nominal * self.v_nominal / self.rating
        r, x = self.virtual_resistance, 2.0 * math.pi * self.f_nominal * self.virtual_inductance
        held_x, held_y = v_x + r * i_x - x * i_y, v_y + r * i_y + x * i_x
        r, x = self.transient_resistance * base, self.transient_reactance * base
        inner_x, inner_y = held_x + r * i_x - x * i_y, held_y + r * i_y + x * i_x

        taking_over = not (self.running and self.connected)
        smoothing = 1.0 if taking_over else min(1.0, 2.0 * math.pi * self.power_bandwidth * self.dt)
        self.p_mean += smoothing * (p - self.p_mean)
        self.q_mean += smoothing * (q - self.q_mean)
        frequency = self.f_set + self.f_shift - self.f_droop * (self.p_mean - self.p_set)
        voltage = self.v_set + self.v_shift - self.q_droop * (self.q_mean - self.q_set)
        if taking_over:
            self.running, self.theta = self.connected, math.atan2(inner_y, inner_x)
            self.correction = math.sqrt(inner_x * inner_x + inner_y * inner_y) / PEAK - voltage
            self.below, self.above = min(0.0, self.frequency - frequency), max(0.0, self.frequency - frequency)

        self.f_ref = frequency + self._hold_power_limits()
        self._correct(voltage - math.sqrt(held_x * held_x + held_y * held_y) / PEAK)
        peak, omega = PEAK * (voltage + self.correction), 2.0 * math.pi * self.f_ref
        self.form(peak * math.cos(self.theta) - inner_x, peak * math.sin(self.theta) - inner_y, 0.0, 0.0, omega)
        self.theta = wrapped(self.theta + omega * self.dt)

    def _hold_power_limits(self) -> float:
        gain, most = _LIMIT_DROOP_PU * self.f_nominal / self.rating, _MOST_CORRECTION_PU * self.f_nominal
        room_above, room_below = gain * (self.p_available - self.p_mean), gain * (self.p_floor - self.p_mean)
        if not self.limiting or self.p_mean > self.p_available:
            self.below = clamp(self.below + _LIMIT_RATE * room_above * self.dt, -most, 0.0)
            self.above = clamp(self.above + _LIMIT_RATE * room_below * self.dt, 0.0, most)
        return min(0.0, self.below + room_above) + max(0.0, self.above + room_below)

    def _correct(self, error: float) -> None:
        gain, most = _REACTIVE_LIMIT_PU * self.v_nominal / self.rating, _MOST_CORRECTION_PU * self.v_nominal
        error = clamp(error, gain * (self.q_min - self.q_mean), gain * (self.q_max - self.q_mean))
        if not self.limiting:
            step = 2.0 * math.pi * self.voltage_bandwidth * error * self.dt
            self.correction = clamp(self.correction + step, -2.0 * most, most)
