"""Grid-following control of a single-phase inverter."""

from __future__ import annotations

import math
from typing import Any

from controller.converters.base import ConverterControl, current_loop_speed
from gridstep_core.control.limits import clamp
from gridstep_core.fields import Floats, inlet, outlet, param, state
from plant.network.model import Network
from plant.network.units import Unit

_OBSERVER_RATE = 200.0  # 1/s
_LOCKING_RATE = 20.0  # 1/s, of the frequency-locked loop
_RESONANT_RATE = 30.0  # 1/s, at which an error of the current fades
_SUPPORT_RATE = 30.0  # 1/s, in pu
_FREQUENCY_RANGE_PU = 0.2


class SinglePhaseControl(ConverterControl):
    """Gives p_set and q_set on one phase, by proportional-resonant control of the inductor's current.

    A second-order generalised integrator with a frequency-locked loop finds the voltage's fundamental. Only that
    is fed forward, so to faster changes the unit is a resistor, which damps its filter.
    """

    kind = "single_phase"
    serves = "a single-phase unit"

    phase: int = param("", "Index of its phase, 0 for a; by default the unit's", ge=0, le=2, fixed=True)
    f_nominal: float = param("Hz", "Nominal frequency; by default the network's", gt=0, fixed=True)
    rating: float = param("W", "Rated power of the unit", gt=0, shared=True, fixed=True)
    current_limit: float = param("A", "Limit of the rms current in the inductor", gt=0, shared=True)
    q_min: float = param("var", "Lower limit of reactive power", shared=True)
    q_max: float = param("var", "Upper limit of reactive power", shared=True)
    q_droop: float = param("V/var", "Slope of its Q-V droop; 0 follows q_set", default=0.0, ge=0, shared=True)
    filter_inductance: float = param("H", "The unit's inductor", gt=0, shared=True, fixed=True)
    filter_resistance: float = param("ohm", "Resistance of the unit's inductor", default=0.0, ge=0, shared=True)
    filter_capacitance: float = param("F", "The unit's capacitor", gt=0, shared=True, fixed=True)
    current_bandwidth: float = param(
        "Hz", "Bandwidth of the current loop; 0 chooses it by the period", default=0.0, ge=0, fixed=True
    )

    v_abc: Floats = inlet("V", "Phase voltages; the other two are read only when it takes over", shape=3)
    i_bridge_abc: Floats = inlet("A", "Currents in the filter's inductors", shape=3)
    frequency: float = inlet("Hz", "Frequency of the bus; read only when it takes over")
    q_set: float = inlet("var", "Reactive power set-point", default=0.0)
    v_set: float = inlet("V", "Voltage set-point of the droop, as between lines")
    v_shift: float = inlet("V", "Correction that a supervisor adds to v_set", default=0.0)

    e_abc: Floats = outlet("V", "Bridge voltage, on its own phase", shape=3)
    f_pll: float = outlet("Hz", "The frequency that it measures")
    q_ref: float = outlet("var", "Reactive power reference, within the limits")

    current_gain: float = state("ohm", "Proportional gain of the current loop")
    v_wave: float = state("V", "Fundamental of the voltage")
    v_lag: float = state("V", "Fundamental of the voltage, a quarter cycle earlier")
    i_wave: float = state("A", "Output of the resonant term")
    i_lag: float = state("A", "Output of the resonant term, a quarter cycle earlier")

    def setup(self) -> None:
        speed = current_loop_speed(self, self.current_bandwidth, self.filter_inductance, self.filter_capacitance)
        self.current_gain = speed * self.filter_inductance

    def step(self) -> None:
        v, i = self.v_abc[self.phase], self.i_bridge_abc[self.phase]
        if self.take_over():
            self.f_pll, self.q_ref = self.frequency, self.q_set
            self.v_wave, self.i_wave, self.i_lag = v, 0.0, 0.0
            self.v_lag = (self.v_abc[(self.phase + 1) % 3] - self.v_abc[(self.phase + 2) % 3]) / math.sqrt(3.0)
        square = max(self.v_wave**2 + self.v_lag**2, (0.1 * self.v_nominal) ** 2)
        pull, reach = _OBSERVER_RATE * self.dt * (v - self.v_wave), _FREQUENCY_RANGE_PU * self.f_nominal
        slip = self.f_pll - self.f_nominal - _LOCKING_RATE * pull * self.v_lag / (square * math.tau)
        self.f_pll, self.v_wave = self.f_nominal + clamp(slip, -reach, reach), self.v_wave + pull

        omega = math.tau * self.f_pll
        self.choose_reactive(math.sqrt(1.5 * square))
        conductance = 2.0 * clamp(self.p_set, self.p_floor, self.p_available) / square
        susceptance = 2.0 * self.q_ref / square - omega * self.filter_capacitance
        scale = min(1.0, self.current_limit / math.sqrt(0.5 * square * (conductance**2 + susceptance**2) + 1e-30))
        i_ref = scale * (conductance * self.v_wave + susceptance * self.v_lag)
        i_lead = scale * (susceptance * self.v_wave - conductance * self.v_lag)

        most = 0.2 * self.current_limit
        self.i_wave = clamp(self.i_wave + 2.0 * _RESONANT_RATE * (i_ref - i) * self.dt, -most, most)
        ahead = self.v_wave - omega * (0.5 * self.dt + self.delay) * self.v_lag
        drop = self.filter_resistance * i_ref + omega * self.filter_inductance * i_lead
        self.e_abc[self.phase] = ahead + drop + self.current_gain * (i_ref - i + self.i_wave)

        cosine, sine = math.cos(omega * self.dt), math.sin(omega * self.dt)
        self.v_wave, self.v_lag = self.v_wave * cosine - self.v_lag * sine, self.v_wave * sine + self.v_lag * cosine
        self.i_wave, self.i_lag = self.i_wave * cosine - self.i_lag * sine, self.i_wave * sine + self.i_lag * cosine

    def choose_reactive(self, v_line: float) -> None:
        wanted = self.q_set
        if self.q_droop > 0.0:
            error = self.v_set + self.v_shift - self.q_droop * (self.q_ref - self.q_set) - v_line
            wanted = self.q_ref + _SUPPORT_RATE * self.rating / self.v_nominal * error * self.dt
        self.q_ref = clamp(wanted, self.q_min, self.q_max)

    @classmethod
    def suits(cls, element: Any) -> bool:
        return isinstance(element, Unit) and element.is_single_phase

    @classmethod
    def derived(cls, network: Network, unit: Any) -> dict[str, Any]:
        return {"phase": int(unit.phases), "f_nominal": network.frequency}
