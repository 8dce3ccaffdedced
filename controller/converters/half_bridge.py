"""Control of a buck or boost converter between two DC buses."""

from __future__ import annotations

import math
from typing import Any

from controller.converters.base import ConverterControl, current_loop_speed
from gridstep_core.control.limits import clamp
from gridstep_core.fields import inlet, outlet, param, state
from plant.network.control_modes import Control
from plant.network.dc_converter import DcConverter
from plant.network.model import Network
from plant.network.units import Bridge

_LEAST_VOLTAGE_PU = 0.1


class HalfBridgeControl(ConverterControl):
    """A PI loop on the inductor's current, inside a PI loop on the voltage if the unit forms its bus.

    It then holds v = v_set + v_shift - droop (i - i_set) - p_droop (p - p_set). A boost's voltage loop stays below
    a fifth of its right-half-plane zero at the rated power. In discontinuous conduction the sampled current says
    nothing, so the duty ratio is computed from the wanted current.
    """

    kind = "dc_converter"
    serves = "one of [dc_converters]"

    control: Control = param("", "Mode of the unit's primary control", shared=True, fixed=True)
    is_boost: bool = param("", "The unit's bus has the higher voltage; by default from the buses", fixed=True)
    rating: float = param("W", "Rated power of the unit", gt=0, shared=True, fixed=True)
    source_voltage: float = param("V", "Nominal voltage of the source bus", gt=0, fixed=True)
    current_limit: float = param("A", "Limit of the current into the unit's bus", gt=0, shared=True)
    filter_inductance: float = param("H", "The unit's inductor", gt=0, shared=True, fixed=True)
    filter_resistance: float = param("ohm", "Resistance of the unit's inductor", default=0.0, ge=0, shared=True)
    filter_capacitance: float = param("F", "The capacitor at the unit's bus", gt=0, shared=True, fixed=True)
    droop: float = param("ohm", "Slope of the V-I droop", default=0.0, ge=0, shared=True)
    p_droop: float = param("V/W", "Slope of the P-V droop", default=0.0, ge=0, shared=True)
    current_bandwidth: float = param(
        "Hz", "Bandwidth of the current loop; 0 chooses it by the period", default=0.0, ge=0, fixed=True
    )

    has_diode: bool = param("", "Conduction can be discontinuous; by default from the unit", default=False, fixed=True)
    carrier_frequency: float = param(
        "Hz", "Switching frequency, by default the unit's; 0 is one cycle in a period", default=0.0, ge=0, fixed=True
    )
    dead_time: float = param("s", "Delay of each transistor's turn-on", default=0.0, ge=0, shared=True, fixed=True)

    v: float = inlet("V", "Voltage of the unit's bus")
    v_dc: float = inlet("V", "Voltage of the source bus")
    i_bridge: float = inlet("A", "Inductor current, towards the unit's bus")
    i_set: float = inlet("A", "Current set-point", default=0.0)
    v_set: float = inlet("V", "Voltage set-point")
    v_shift: float = inlet("V", "Correction that a supervisor adds to v_set", default=0.0)

    duty: float = outlet("", "Duty ratio of a buck's upper switch or a boost's lower one", ge=0, le=1)
    i_ref: float = outlet("A", "Reference of the current into the unit's bus, within the limits")

    current_gain: float = state("ohm", "Proportional gain of the current loop")
    voltage_gain: float = state("S", "Proportional gain of the voltage loop")
    current_integral: float = state("V", "Integral of the current loop, which makes up for dead time")
    voltage_integral: float = state("A", "Integral of the voltage loop")

    def setup(self) -> None:
        speed = current_loop_speed(self, self.current_bandwidth, self.filter_inductance, self.filter_capacitance)
        zero = self.source_voltage**2 / (self.rating * self.filter_inductance) if self.is_boost else math.inf
        self.current_gain = speed * self.filter_inductance
        self.voltage_gain = min(0.3 * speed, 0.2 * zero) * self.filter_capacitance

    def step(self) -> None:
        v = max(self.v, _LEAST_VOLTAGE_PU * self.v_nominal)
        source = max(self.v_dc, _LEAST_VOLTAGE_PU * self.source_voltage)
        drop = self.filter_resistance * self.i_bridge
        share = max(source - drop, 0.5 * source) / v if self.is_boost else 1.0  # of the inductor's current, to the bus
        if self.take_over():
            self.voltage_integral, self.current_integral = share * self.i_bridge, 0.0
        self.i_ref = self.wanted_current(v)
        if self.has_diode:
            cycle = 1.0 / self.carrier_frequency if self.carrier_frequency > 0.0 else self.dt
            low, high = (source, v) if self.is_boost else (v, source)
            boundary = 0.5 * low * (1.0 - low / high) * cycle / self.filter_inductance  # half the ripple
            if boundary > 0.0 and self.i_ref < share * boundary:
                continuous = 1.0 - low / high if self.is_boost else low / high
                pulse = continuous * math.sqrt(max(0.0, self.i_ref) / (share * boundary))
                self.duty = min(1.0, pulse + self.dead_time / cycle)
                return
        error = self.i_ref / share - self.i_bridge
        across = drop + self.current_gain * error + self.current_integral
        wanted = 1.0 - (source - across) / v if self.is_boost else (self.v + across) / source
        self.duty = clamp(wanted, 0.0, 1.0)
        if (wanted - self.duty) * error <= 0.0:
            self.current_integral += 0.1 * self.current_gain**2 / self.filter_inductance * error * self.dt

    def wanted_current(self, v: float) -> float:
        low, high = max(self.p_floor / v, -self.current_limit), min(self.p_available / v, self.current_limit)
        if self.control == Control.POWER or self.control == Control.CURRENT:
            return clamp(self.p_set / v if self.control == Control.POWER else self.i_set, low, high)
        slope, gain = self.droop + self.p_droop * v, self.voltage_gain
        at_no_load = self.v_set + self.v_shift + self.droop * self.i_set + self.p_droop * self.p_set - self.v
        # The droop acts on the reference itself, so that a steep one cannot unsettle the current loop.
        current = clamp((gain * at_no_load + self.voltage_integral) / (1.0 + gain * slope), low, high)
        rate = 0.15 * gain * gain / self.filter_capacitance
        self.voltage_integral = clamp(
            self.voltage_integral + rate * (at_no_load - slope * current) * self.dt, low, high
        )
        return current

    @classmethod
    def suits(cls, element: Any) -> bool:
        return isinstance(element, DcConverter)

    @classmethod
    def derived(cls, network: Network, unit: Any) -> dict[str, Any]:
        values = {"is_boost": unit.is_boost, "source_voltage": network.nominal_voltage(unit, 1)}
        values["has_diode"] = unit.bridge == Bridge.SWITCHED and not unit.synchronous
        values["carrier_frequency"] = 0.0 if math.isnan(unit.switching_frequency) else unit.switching_frequency
        return values | {"control": Control(unit.control).name}
