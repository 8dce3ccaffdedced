"""Primary control of DC units."""

from __future__ import annotations

from typing import Any

from controller.primary.base import Primary
from gridstep_core.control.limits import clamp
from gridstep_core.fields import inlet, outlet, param, state
from plant.network.model import Network
from plant.network.units import Control


class DcPrimary(Primary):
    """A proportional current loop, with the terminal voltage fed forward."""

    serves_ac = False

    v: float = inlet("V", "Terminal voltage")
    i_bridge: float = inlet("A", "Current in the filter's inductor")
    i_set: float = inlet("A", "Current set-point", default=0.0)

    e: float = outlet("V", "Bridge voltage")
    i_ref: float = outlet("A", "Current reference, within the limits")

    def limited(self, current: float) -> float:
        v = max(self.v, 0.1 * self.v_nominal)
        return clamp(clamp(current, self.p_floor / v, self.p_available / v), -self.current_limit, self.current_limit)

    def drive(self, current: float) -> None:
        self.i_ref = self.limited(current)
        self.e = self.v + self.filter_resistance * self.i_ref + self.current_gain * (self.i_ref - self.i_bridge)


class DcSource(DcPrimary):
    """A DC unit that gives a set power, or a set current."""

    kind = "dc_source"
    controls = (Control.POWER, Control.CURRENT)

    sets_current: bool = param("", "Follow i_set, not p_set; by default true under `current` control", default=False)

    def step(self) -> None:
        self.drive(self.i_set if self.sets_current else self.p_set / max(self.v, 0.1 * self.v_nominal))

    @classmethod
    def derived(cls, network: Network, unit: Any) -> dict[str, Any]:
        return {"sets_current": unit.control == Control.CURRENT}


class DcDroop(DcPrimary):
    """V-I and P-V droop of a DC unit: [Said 2016, eqs. 4.1, 5.15 and 5.16].

    A PI loop around the current loop holds v = v_set + v_shift - droop (i - i_set) - p_droop (p - p_set).
    Its integral stays within the limits of power and current.
    """

    kind = "dc_droop"
    controls = (Control.DROOP, Control.VOLTAGE)

    droop: float = param("ohm", "V-I droop: fall of voltage for each ampere", default=0.0, ge=0, shared=True)
    p_droop: float = param("V/W", "P-V droop: fall of voltage for each watt", default=0.0, ge=0, shared=True)
    v_set: float = inlet("V", "Voltage set-point, which holds at i_set and p_set")
    v_shift: float = inlet("V", "Shift that a supervisor adds to v_set", default=0.0)

    integral: float = state("A", "Integral term of the voltage loop")

    def step(self) -> None:
        if self.take_over():
            self.integral = self.i_bridge
        slope, gain = self.droop + self.p_droop * self.v, self.voltage_gain
        at_no_load = self.v_set + self.v_shift + self.droop * self.i_set + self.p_droop * self.p_set - self.v
        # The droop acts on the reference itself, so that a steep one cannot unsettle the current loop.
        self.drive((gain * at_no_load + self.integral) / (1.0 + gain * slope))
        corner = 0.1 * gain / self.filter_capacitance
        self.integral = self.limited(self.integral + corner * gain * (at_no_load - slope * self.i_ref) * self.dt)
