"""Grid-following control."""

from __future__ import annotations

import math
from typing import Any

from controller.primary.base import clamp
from controller.primary.inverter import PEAK, Inverter, clarke, rotated, wrapped
from gridstep_core.fields import inlet, outlet, param, state
from plant.network.model import Network
from plant.network.units import Control

_VOLTAGE_FILTER = 100.0  # rad/s
_CURRENT_INTEGRAL = 30.0  # rad/s
_HOLDING_RATE = 15.0  # 1/s. The loop is as fast as this times the grid's reactance in pu, which may be near 1
_PLL_RANGE_PU = 0.2


class Follower(Inverter):
    """An inverter that locks onto the bus's voltage and feeds a current."""

    pll_bandwidth: float = param("Hz", "Natural frequency of the phase-locked loop", default=8.0, gt=0)
    q_min: float = param("var", "Least reactive power", shared=True)
    q_max: float = param("var", "Most reactive power", shared=True)
    q_droop: float = param("V/var", "Q-V droop of its voltage support", default=0.0, ge=0, shared=True)
    supports_voltage: bool = param("", "q follows the voltage and not q_set; by the unit's control", default=False)
    support_rate: float = param("1/s", "Integral gain of that, in pu; 15 under `voltage` control", default=60.0, gt=0)

    q_set: float = inlet("var", "Reactive set-point", default=0.0)
    frequency: float = inlet("Hz", "The bus's frequency; read only when it takes over")

    f_pll: float = outlet("Hz", "The frequency that it measures")
    p_ref: float = outlet("W", "Power reference, within the limits")
    q_ref: float = outlet("var", "Reactive reference, within the limits")

    slip: float = state("Hz", "Integral of the phase-locked loop: f_pll - f_nominal")
    v_d: float = state("V", "Filtered voltage")
    v_q: float = state("V", "Filtered voltage")
    cosine: float = state("", "Of theta")
    sine: float = state("", "Of theta")
    integral_d: float = state("A", "Of the current loop")
    integral_q: float = state("A", "Of the current loop")

    def lock(self) -> bool:
        """The phase-locked loop, in the synchronous frame. True if it is just taking over."""
        v_x, v_y = clarke(self.v_abc)
        taking_over = not (self.running and self.connected)
        if taking_over:
            self.running, self.theta, self.slip = self.connected, math.atan2(v_y, v_x), self.frequency - self.f_nominal
            self.v_d, self.v_q, self.integral_d, self.integral_q = math.sqrt(v_x * v_x + v_y * v_y), 0.0, 0.0, 0.0
            i_x, i_y = clarke(self.i_bridge_abc)
            own = 2.0 * math.pi * self.frequency * self.filter_capacitance * self.v_d * self.v_d
            self.p_ref = 1.5 * (v_x * i_x + v_y * i_y)
            self.q_ref = 1.5 * (v_y * i_x - v_x * i_y + own) if self.connected else 0.0
        self.cosine, self.sine = math.cos(self.theta), math.sin(self.theta)
        v_d, v_q = rotated(v_x, v_y, self.cosine, -self.sine)
        error, natural = v_q / (PEAK * self.v_nominal), 2.0 * math.pi * self.pll_bandwidth
        most = _PLL_RANGE_PU * self.f_nominal
        self.slip = clamp(self.slip + natural * self.pll_bandwidth * error * self.dt, -most, most)
        self.f_pll = self.f_nominal + self.slip
        self.theta = wrapped(self.theta + (2.0 * math.pi * self.f_pll + 2.0 * natural * error) * self.dt)
        self.v_d += _VOLTAGE_FILTER * self.dt * (v_d - self.v_d)
        self.v_q += _VOLTAGE_FILTER * self.dt * (v_q - self.v_q)
        return taking_over

    def choose_reactive(self, room: float) -> None:
        wanted = self.q_set
        if self.supports_voltage:
            error = self.v_set + self.v_shift - self.q_droop * (self.q_ref - self.q_set) - self.v_d / PEAK
            wanted = self.q_ref + self.support_rate * self.rating / self.v_nominal * error * self.dt
        self.q_ref = clamp(clamp(wanted, self.q_min, self.q_max), -room, room)

    def reference(self) -> tuple[float, float]:
        """The bridge current, d and q, that gives p_ref and q_ref at the terminals."""
        v = max(self.v_d, 0.1 * self.v_nominal)
        own = 2.0 * math.pi * self.f_pll * self.filter_capacitance * self.v_d
        return self.limited(self.p_ref / (1.5 * v), own - self.q_ref / (1.5 * v))

    def feed(self, i_d: float, i_q: float, extra_x: float, extra_y: float) -> None:
        """Only the filtered voltage is fed forward: to fast changes it is a resistor, which damps the filter."""
        i_x, i_y = rotated(i_d, i_q, self.cosine, self.sine)
        v_x, v_y = rotated(self.v_d, self.v_q, self.cosine, self.sine)
        zero = (self.i_bridge_abc[0] + self.i_bridge_abc[1] + self.i_bridge_abc[2]) * (1.0 / 3.0)
        self.drive(i_x + extra_x, i_y + extra_y, v_x, v_y, 2.0 * math.pi * self.f_pll, zero)

    def follow(self) -> None:
        """PI control of the current, in the synchronous frame."""
        i_d, i_q = self.reference()
        i_x, i_y = clarke(self.i_bridge_abc)
        d, q = rotated(i_x, i_y, self.cosine, -self.sine)
        most = 0.1 * self.current_limit
        self.integral_d = clamp(self.integral_d + _CURRENT_INTEGRAL * (i_d - d) * self.dt, -most, most)
        self.integral_q = clamp(self.integral_q + _CURRENT_INTEGRAL * (i_q - q) * self.dt, -most, most)
        self.feed(i_d + self.integral_d, i_q + self.integral_q, 0.0, 0.0)

    @classmethod
    def derived(cls, network: Network, unit: Any) -> dict[str, Any]:
        if unit.control == Control.VOLTAGE:
            return super().derived(network, unit) | {"supports_voltage": True, "support_rate": _HOLDING_RATE}
        return super().derived(network, unit) | {"supports_voltage": unit.q_droop > 0}


class GridFollowing(Follower):
    """A current source on a phase-locked loop, which gives p_set, and q_set or support of the voltage."""

    kind = "grid_following"
    controls = (Control.POWER, Control.VOLTAGE)

    def step(self) -> None:
        self.lock()
        self.p_ref = clamp(self.p_set, self.p_floor, self.p_available)
        self.choose_reactive(math.inf)
        self.follow()

    @classmethod
    def suits(cls, network: Network, element: Any) -> bool:
        return super().suits(network, element) and len(element.buses) == 1
