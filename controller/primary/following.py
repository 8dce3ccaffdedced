"""Grid-following control."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from controller.primary.inverter import PEAK, Inverter
from gridstep_core.control.filters import LowPass
from gridstep_core.control.frames import clarke, complex_power, zero_sequence
from gridstep_core.control.limits import clamp
from gridstep_core.control.nonlinear import RateLimiter, Timer
from gridstep_core.control.pll import SrfPll
from gridstep_core.control.regulators import Integrator
from gridstep_core.fields import inlet, outlet, param
from plant.network.model import Network
from plant.network.units import Control

_VOLTAGE_FILTER_HZ = 100.0 / math.tau
_CURRENT_INTEGRAL_RATE = 30.0  # 1/s
_UNBALANCE_PU, _UNBALANCE_S = 0.05, 0.03  # a balanced step of the voltage shows less, or for less long
_FADE_S = 0.005
_HOLDING_RATE = 15.0  # 1/s. The loop is as fast as this times the grid's reactance in pu, which may be near 1


class GridFollowingInverter(Inverter):
    """An inverter that locks onto the voltage of its bus and feeds a current."""

    aliases: ClassVar = {
        "theta": ("pll.next_angle", "rad"),
        "slip": ("pll.deviation", "Hz"),
        "cosine": ("pll.phasor.real", ""),
        "sine": ("pll.phasor.imag", ""),
        "v_d": ("v_dq.output.real", "V"),
        "v_q": ("v_dq.output.imag", "V"),
        "integral_d": ("d_integrator.output", "A"),
        "integral_q": ("q_integrator.output", "A"),
    }

    pll_bandwidth: float = param("Hz", "Natural frequency of the phase-locked loop", default=8.0, gt=0)
    q_min: float = param("var", "Lowest reactive power", shared=True)
    q_max: float = param("var", "Highest reactive power", shared=True)
    q_droop: float = param("V/var", "Q-V droop of the voltage support", default=0.0, ge=0, shared=True)
    supports_voltage: bool = param(
        "", "Choose q to hold the voltage; by default true under `voltage` control or with a q_droop", default=False
    )
    support_rate: float = param(
        "1/s", "Integral gain of the voltage support, in pu; 15 under `voltage` control", default=60.0, gt=0
    )

    q_set: float = inlet("var", "Reactive power set-point", default=0.0)
    frequency: float = inlet("Hz", "Frequency of the bus; read only when the controller takes over")

    f_pll: float = outlet("Hz", "Frequency that the phase-locked loop measures")
    p_ref: float = outlet("W", "Active power reference, within the limits")
    q_ref: float = outlet("var", "Reactive power reference, within the limits")

    def setup(self) -> None:
        super().setup()
        self.pll = SrfPll(self.f_nominal, self.pll_bandwidth, damping=1.0, amplitude=PEAK * self.v_nominal)
        self.v_dq = LowPass(_VOLTAGE_FILTER_HZ, initial=0j, euler=True)
        self.d_integrator, self.q_integrator = Integrator(), Integrator()
        self.v_negative = LowPass(_VOLTAGE_FILTER_HZ, initial=0j)  # in the frame that turns backwards
        self.unbalance_timer, self.ride_through = Timer(_UNBALANCE_S), RateLimiter(1 / _FADE_S)

    def synchronise(self) -> bool:
        """Run the phase-locked loop, and tell whether the controller is just taking over."""
        v, taking_over = clarke(self.v_abc), self.take_over()
        if taking_over:
            self.pll.start(v, self.frequency)
            self.v_dq.output, self.d_integrator.output, self.q_integrator.output = complex(abs(v)), 0.0, 0.0
            i_capacitor = complex(0.0, math.tau * self.frequency * self.filter_capacitance) * v
            power = complex_power(v, clarke(self.i_bridge_abc) - i_capacitor)
            self.p_ref, self.q_ref = power.real, power.imag if self.connected else 0.0
        self.pll.bandwidth = self.pll_bandwidth
        self.v_dq(self.pll(v, self.dt), self.dt)
        self.f_pll = self.pll.frequency
        return taking_over

    def choose_reactive_power(self, limit: float) -> None:
        wanted = self.q_set
        if self.supports_voltage:
            v_ref = self.v_set + self.v_shift - self.q_droop * (self.q_ref - self.q_set)
            error = v_ref - self.v_dq.output.real / PEAK
            wanted = self.q_ref + self.support_rate * self.rating / self.v_nominal * error * self.dt
        self.q_ref = clamp(clamp(wanted, self.q_min, self.q_max), -limit, limit)

    def current_reference(self) -> complex:
        """The bridge current, as d + j q, that gives p_ref and q_ref at the terminals."""
        v_d = self.v_dq.output.real
        i_capacitor = complex(0.0, math.tau * self.f_pll * self.filter_capacitance * v_d)
        return self.limited(complex(self.p_ref, -self.q_ref) / (1.5 * max(v_d, 0.1 * self.v_nominal)) + i_capacitor)

    def feed(self, i_ref: complex) -> None:
        """Only the filtered voltage is fed forward: to fast changes it acts as a resistor, which damps the filter."""
        v_filtered = self.v_dq.output * self.pll.phasor
        v_filtered += self.negative_sequence(clarke(self.v_abc) - v_filtered)
        self.control_current(i_ref, v_filtered, math.tau * self.f_pll, zero_sequence(self.i_bridge_abc))

    def negative_sequence(self, v_rest: complex) -> complex:
        """The voltage to feed forward in an unbalanced sag, from when it would drive the current beyond its limit."""
        v_negative = self.v_negative(v_rest * self.pll.phasor, self.dt)
        is_unbalanced = self.unbalance_timer(abs(v_negative) > _UNBALANCE_PU * PEAK * self.v_nominal, self.dt)
        is_near_limit = abs(clarke(self.i_bridge_abc)) > 0.95 * math.sqrt(2) * self.current_limit
        is_needed = is_unbalanced and (is_near_limit or self.ride_through.output > 0.0)
        return self.ride_through(float(is_needed), self.dt) * v_negative * self.pll.phasor.conjugate()

    def follow(self) -> None:
        """PI control of the current, in the synchronous frame."""
        i_ref, reach = self.current_reference(), 0.1 * self.current_limit
        rate = _CURRENT_INTEGRAL_RATE * (i_ref - clarke(self.i_bridge_abc) * self.pll.phasor.conjugate())
        self.d_integrator.low = self.q_integrator.low = -reach
        self.d_integrator.high = self.q_integrator.high = reach
        integral = complex(self.d_integrator(rate.real, self.dt), self.q_integrator(rate.imag, self.dt))
        self.feed((i_ref + integral) * self.pll.phasor)

    @classmethod
    def derived(cls, network: Network, unit: Any) -> dict[str, Any]:
        if unit.control == Control.VOLTAGE:
            return super().derived(network, unit) | {"supports_voltage": True, "support_rate": _HOLDING_RATE}
        return super().derived(network, unit) | {"supports_voltage": unit.q_droop > 0}


class GridFollowing(GridFollowingInverter):
    """A current source on a phase-locked loop, which gives p_set, and q_set or support of the voltage.

    When an unbalanced sag takes its current near the limit, it cancels the negative sequence until the sag ends.
    """

    kind = "grid_following"
    controls = (Control.POWER, Control.VOLTAGE)

    def step(self) -> None:
        self.synchronise()
        self.p_ref = clamp(self.p_set, self.p_floor, self.p_available)
        self.choose_reactive_power(math.inf)
        self.follow()

    @classmethod
    def suits(cls, network: Network, element: Any) -> bool:
        return super().suits(network, element) and len(element.buses) == 1
