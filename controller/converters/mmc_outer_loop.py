"""The outer loop of an MMC in a network, which gives its current controller a power to deliver."""

from __future__ import annotations

import math
from typing import Any

from controller.converters.base import ConverterControl
from gridstep_core.control.limits import clamp
from gridstep_core.fields import inlet, outlet, param, state
from plant.network.control_modes import Control
from plant.network.mmc import MmcStation
from plant.network.model import Network


class MmcOuterLoop(ConverterControl):
    """Passes p_set on, or holds the DC voltage by a PI loop on the power. Reactive power gets what the rating leaves.

    The loop is designed for the energy of the whole DC grid, with the submodules of all its MMCs: their
    controllers hold each arm at the DC voltage, so they count as capacitors across it.
    """

    kind = "mmc_outer_loop"
    serves = "one of [mmcs]"

    holds_dc_voltage: bool = param("", "It holds v_dc_set, and not p_set; by default by the unit's control")
    rating: float = param("W", "Rated apparent power of the unit", gt=0, shared=True)
    q_min: float = param("var", "Lower limit of reactive power", shared=True)
    q_max: float = param("var", "Upper limit of reactive power", shared=True)
    grid_capacitance: float = param("F", "Capacitance that the DC grid stores its energy in; by default derived", gt=0)
    filter_susceptance: float = param("1/ohm", "Susceptance of the capacitor at the AC bus; by default derived", ge=0)
    dc_bandwidth: float = param("Hz", "Crossover frequency of the DC voltage loop", default=3.0, gt=0)

    q_set: float = inlet("var", "Reactive power set-point", default=0.0)
    v: float = inlet("V", "AC voltage")
    v_dc: float = inlet("V", "DC voltage")
    v_dc_set: float = inlet("V", "DC voltage set-point")
    p: float = inlet("W", "Power into the AC grid; read only when it takes over")

    p_ref: float = outlet("W", "Active power for the current controller, within the limits")
    q_ref: float = outlet("var", "Reactive power for the current controller, within the limits")

    v_filtered: float = state("V", "DC voltage without the staircase's ripple")
    integral: float = state("W", "Integral of the DC voltage loop")

    def step(self) -> None:
        if self.take_over():
            self.v_filtered, self.integral = self.v_dc, self.p
        wanted = self.p_set
        if self.holds_dc_voltage:
            speed = math.tau * self.dc_bandwidth
            self.v_filtered += min(1.0, 30.0 * speed * self.dt) * (self.v_dc - self.v_filtered)
            proportional = speed * self.grid_capacitance * self.v_dc_set * (self.v_filtered - self.v_dc_set)
            self.integral = clamp(self.integral + 0.5 * speed * proportional * self.dt, self.p_floor, self.p_available)
            wanted = proportional + self.integral
        self.p_ref = clamp(wanted, self.p_floor, self.p_available)
        room = math.sqrt(max(0.0, self.rating * self.rating - self.p_ref * self.p_ref))
        self.q_ref = clamp(clamp(self.q_set, self.q_min, self.q_max), -room, room)
        self.q_ref -= self.filter_susceptance * self.v * self.v  # the capacitor gives this much

    @classmethod
    def suits(cls, element: Any) -> bool:
        return isinstance(element, MmcStation)

    @classmethod
    def derived(cls, network: Network, unit: Any) -> dict[str, Any]:
        buses = set(network.subgrid_of(unit.buses[1]))
        stations = [mmc for mmc in network.all(MmcStation) if mmc.buses[1] in buses]
        capacitance = sum(mmc.dc_capacitance + 6 * mmc.capacitance / mmc.n for mmc in stations)
        capacitance += sum(line.capacitance for line in network.lines if line.bus in buses)
        capacitance += sum(shunt.capacitance for shunt in network.shunts if shunt.bus in buses)
        return {
            "holds_dc_voltage": unit.control == Control.DC_SLACK,
            "grid_capacitance": capacitance,
            "filter_susceptance": math.tau * network.frequency * unit.filter_capacitance,
        }
