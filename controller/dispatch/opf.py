"""The optimal power flow of a whole network over periods, and the plan that it gives."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from controller.dispatch.ac_model import AcModel, SeriesDevice
from controller.dispatch.dc_model import DcModel, RelaxedDcModel
from controller.dispatch.devices import Devices, is_flexible
from controller.dispatch.diagnosis import explain
from controller.dispatch.outlook import Outlook, Terms
from controller.dispatch.part import Part
from controller.dispatch.program import Program, Solution, Style
from controller.dispatch.solvers import Clarabel, Ipopt
from gridstep_core.errors import InputError, Problems
from gridstep_core.fields import Floats
from plant.network.element import System
from plant.network.model import Network, components
from plant.network.units import Control

MAX_BUS_PERIODS = 100_000  # each takes about 50 kB on AC
_FORMERS = (Control.DROOP, Control.SLACK, Control.MASTER, Control.AC_SLACK)
_MOST_NOTES = 4


@dataclass
class Plan:
    """`values["units"]["p"]` has a row for each of the network's units and a column for each period, in SI units.

    A value that does not apply is NaN.
    """

    network: Network
    outlook: Outlook
    cost: float  # $ over all periods, less the benefit of flexible loads
    values: dict[str, dict[str, Floats]] = field(default_factory=dict)
    reserve_price: Floats | None = None
    notes: list[str] = field(default_factory=list)

    def __getitem__(self, signal: str) -> Floats:
        name, key = signal.split(".")
        element = self.network.elements[name]
        family = next(family for family in self.values if element in getattr(self.network, family))
        series: Floats = self.values[family][key][getattr(self.network, family).index(element)]
        return series

    def fill(self, family: str, key: str, rows: Any, values: Floats) -> None:
        shape = len(getattr(self.network, family)), self.outlook.periods
        self.values.setdefault(family, {}).setdefault(key, np.full(shape, np.nan))[rows] = values

    def fill_devices(self, network: Network, devices: Devices, solution: Solution) -> None:
        """From a model of `network`, which has all of this plan's units and loads or some of them."""
        for family, key, rows, values in (
            ("units", "p", range(len(network.units)), solution.outputs["units.p"]),
            ("units", "q", range(len(network.units)), solution.outputs["units.q"]),
            ("units", "soc", devices.storage.rows, devices.storage.soc(solution)),
            ("units", "reserve", devices.holders, devices.held_reserve(solution)),
            ("loads", "served", range(len(network.loads)), solution.outputs["loads.served"]),
        ):
            self.fill_by_name(family, key, [getattr(network, family)[row] for row in rows], values)
        self.values["units"]["q"][[self.network.system(unit) != System.AC for unit in self.network.units]] = np.nan
        self.notes += [
            f"{name} starts outside soc_min to soc_max, and this plan takes it out there again, which no plant would "
            "follow. Start it within that band."
            for name in devices.storage.straying(solution)
        ]

    def fill_by_name(self, family: str, key: str, elements: list[Any], values: Floats) -> None:
        rows = {element.name: row for row, element in enumerate(getattr(self.network, family))}
        known = [k for k, element in enumerate(elements) if element.name in rows]
        self.fill(family, key, [rows[elements[k].name] for k in known], values[known])


class Opf:
    """Build it once. `solve` takes any outlook with the same periods."""

    def __init__(
        self,
        network: Network,
        outlook: Outlook,
        terms: Terms | None = None,
        style: Style = Style.NONLINEAR,
        series: SeriesDevice | None = None,
        islanded: bool = False,
    ) -> None:
        _check(network, outlook, style)
        self.network, self.outlook, terms = network, outlook, terms or Terms()
        self.program = Program(outlook.periods, style)
        self.devices = Devices(self.program, network, outlook, terms)
        if islanded:  # every load is multiplied by a variable
            self.load_factor = self.program.variable(1)
            factor = self.program.wide(np.ones(len(network.loads)))[:, 0] @ self.load_factor.symbol
            self.devices.load_p, self.devices.load_q = self.devices.load_p * factor, self.devices.load_q * factor
        basis = self.program, network, self.devices, outlook, terms
        systems = {bus.type for bus in network.buses}
        self.parts: list[Part] = []
        unit_v = None
        if System.AC in systems:
            self.ac = AcModel(*basis, series, islanded)
            self.parts.append(self.ac)
            unit_v = self.ac.own_units.T @ self.ac.unit_v
        if style is Style.CONIC:
            self.parts.append(RelaxedDcModel(*basis))
        elif systems != {System.AC}:
            self.dc = DcModel(*basis, unit_v)
            self.parts.append(self.dc)
        self.update(outlook)

    @cached_property
    def solver(self) -> Any:
        return (Ipopt if self.program.style is Style.NONLINEAR else Clarabel)(self.program)

    def update(self, outlook: Outlook) -> None:
        self.outlook = outlook
        self.devices.update(outlook)
        for part in self.parts:
            part.update(outlook)

    def solve(self, outlook: Outlook | None = None) -> Plan:
        """Raises `Infeasible` with the limits at fault, or another `Fault`."""
        self.update(outlook or self.outlook)
        solution, storage, notes = self.require(self.solver.solve()), self.devices.storage, []
        if straying := storage.straying(solution):
            notes.append(
                f"The charge of {', '.join(straying)} starts outside soc_min to soc_max, and moves only towards that "
                "band. The plan is not proven to be the best such plan."
            )
            storage.hold_band(solution)
            solution = self.require(self.solver.solve())
        if overfull := storage.overfull(solution):
            notes.append(
                f"The best plan, at {solution.objective:,.2f} $, would charge and discharge {', '.join(overfull)} at "
                "once. This one keeps its directions and wastes nothing; it is not proven to be the best such plan."
            )
            storage.hold_directions(solution)
            solution = self.require(self.solver.solve())
        plan = self.plan(solution)
        plan.notes += notes
        return plan

    def require(self, solution: Solution) -> Solution:
        if not solution.solved:
            raise explain(solution, self.outlook)
        return solution

    def plan(self, solution: Solution, whole: Network | None = None) -> Plan:
        """`whole` is a network that has the same buses and lines, and other units and loads."""
        plan = Plan(whole or self.network, self.outlook, solution.outputs["cost"].item())
        plan.fill_devices(self.network, self.devices, solution)
        for name, values in solution.outputs.items():
            if isinstance(name, tuple):
                part, family, key = name
                plan.fill_by_name(family, key, getattr(part, family), values)
        for part in self.parts:
            for key, values in part.prices(solution).items():
                plan.fill("buses", key, part.rows["buses"], values)
        if self.devices.holders:
            plan.reserve_price = solution.dual(self.devices.requirement)[0] / self.devices.energy
        return plan


def caveats(network: Network, outlook: Outlook) -> list[str]:
    """What a user should know about any optimum of this network."""
    notes = [f"The case's {what} are not read, so the optimum ignores them." for what in network.left_out]
    has_cost = any(unit.cost_points or unit.cost_quadratic for unit in network.units)
    if not (has_cost or outlook.table(network.units, "cost_linear").any() or any(map(is_flexible, network.loads))):
        notes.append("No unit has a cost, so any plan within the limits is as good as another; give a cost_linear.")
    if unformed := _unformed_buses(network, outlook):
        notes.append(
            f"Nothing forms the grid at {network.name_buses(unformed)}, so a plant cannot follow the plan there; "
            'give one of the units there control = "droop".'
        )
    notes += [
        f"{load.where}: its value has no effect, as it may not be shed; give it a power_min."
        for load in network.loads
        if (load.value_linear or load.value_quadratic) and math.isnan(load.power_min)
    ][:_MOST_NOTES]
    return notes


def _unformed_buses(network: Network, outlook: Outlook) -> list[int]:
    """The first part that, in some period, has units online of which none can form it."""
    switches = np.vstack([outlook.table(network.lines, "closed"), outlook.table(network.units, "online")])
    for state in np.unique(switches, axis=1).T:
        fed, formed = set[int](), set[int]()
        for unit in itertools.compress(network.units, state[len(network.lines) :]):
            fed.update(unit.buses)
            if unit.control in (Control.DC_SLACK, Control.SHARING):
                formed.add(unit.buses[1])
            elif unit.control in _FORMERS or (unit.control == Control.VOLTAGE and network.system(unit) != System.AC):
                formed.add(unit.bus)
        for part in components(len(network.buses), (line.buses for line in itertools.compress(network.lines, state))):
            if fed.intersection(part) and not formed.intersection(part):
                return part
    return []


def _check(network: Network, outlook: Outlook, style: Style) -> None:
    if len(network.buses) * outlook.periods > MAX_BUS_PERIODS:
        raise InputError(
            f"{len(network.buses):,} buses over {outlook.periods:,} periods pass the limit of {MAX_BUS_PERIODS:,} "
            "for their product; shorten the horizon or lengthen the interval."
        )
    problems = Problems()
    if not network.units:
        problems.add("network", "it has no unit to dispatch; add a generator or a grid.")
    wanted = {Style.CONIC: System.DC, Style.LINEAR: System.AC}.get(style)
    if others := [bus.bus for bus in network.buses if wanted is not None and bus.type != wanted]:
        model = "convex model is for unipolar DC" if style is Style.CONIC else "linear model is for AC"
        problems.add("network", f"the {model} buses, unlike {network.name_buses(others)}; the study 'opf' takes any.")
    for load in network.loads if style is Style.CONIC else ():
        if load.p_exponent not in (0, 2):
            problems.add(load.where, "the convex model takes constant power or impedance; the study 'opf' takes any.")
    problems.raise_any()
