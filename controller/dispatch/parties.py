"""The utility and the communities of Disfani (4.8)-(4.9) and (5.12)-(5.13). Each knows only its own elements.

They trade three goods: active power, reactive power and reserve. An array of goods has the shape (3, communities,
periods), or (3, periods) for one community. Amounts are per unit, from a community to the utility; prices are in $/J.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from controller.dispatch.devices import Devices, has_circle
from controller.dispatch.extra import ca
from controller.dispatch.opf import Opf
from controller.dispatch.outlook import Outlook, Terms
from controller.dispatch.program import Program, Solution, Style, total
from controller.dispatch.solvers import Clarabel
from gridstep_core.errors import Fault, Problems, suggest
from gridstep_core.fields import Floats
from plant.network.element import System
from plant.network.model import Network
from plant.network.passive import Bus
from plant.network.units import Converter, Generator, Grid

ACTIVE, REACTIVE, RESERVE = range(3)


def split(network: Network, bus_names: list[str]) -> tuple[Network, list[Network]]:
    """A community owns the units and the constant-power loads at its bus. The utility sees a source without a cost."""
    problems, owned = Problems(), []
    buses = {bus.name: bus for bus in network.buses}
    for number, name in enumerate(bus_names):
        if name not in buses:
            problems.add("communities", f"there is no bus '{name}'. {suggest(name, buses)}")
            continue
        units = [u for u in network.units if u.bus == buses[name].bus and not isinstance(u, Grid | Converter)]
        loads = [e for e in network.loads if e.bus == buses[name].bus and not (e.p_exponent or e.q_exponent)]
        owned.append(_with(network, units, loads))
        if name in bus_names[:number]:
            problems.add("communities", f"{name} is listed twice; remove one.")
        elif buses[name].type != System.AC or not units:
            problems.add("communities", f"{name} must be an AC bus with a generator, battery, solar or wind unit.")
        for unit in units:
            if unit.p_max - unit.p_min > 1e17 or "current_limit" in unit.given:
                problems.add(unit.where, "a community's unit needs a p_min and a p_max, and takes no current_limit.")
    problems.raise_any()
    private = {element.name for part in owned for element in (*part.units, *part.loads)}
    units = [unit for unit in network.units if unit.name not in private]
    units += [_import_at(buses[name]) for name in bus_names]
    return _with(network, units, [load for load in network.loads if load.name not in private]), owned


def _with(network: Network, units: list[Any], loads: list[Any]) -> Network:
    elements = {e.name: e for e in (*network.buses, *network.lines, *network.shunts, *loads, *units)}
    return dataclasses.replace(network, units=units, loads=loads, elements=elements)


def _import_at(bus: Bus) -> Generator:
    return Generator(f"community at {bus.name}", bus.bus, p_min=0.0, p_max=0.0, q_min=0.0, q_max=0.0)


def known_to(network: Network, outlook: Outlook) -> Outlook:
    series = {name: values for name, values in outlook.series.items() if name.split(".")[0] in network.elements}
    return dataclasses.replace(outlook, series=series)


class _Trade:
    """Adds to a party's cost: price * amount + stiffness / 2 * (amount - anchor)^2."""

    def __init__(self, program: Program, amounts: Any, energy: float) -> None:
        count = amounts.shape[0]
        self._price, self._stiffness, self._anchor = (program.parameter(count) for _ in range(3))
        away = amounts - self._anchor.symbol
        if program.style is Style.CONIC:  # as a variable, so that a great stiffness costs no digits
            variable = program.variable(count).symbol
            program.constraint(away - variable).bound(0.0, 0.0)
            away = variable
        program.objective += energy * ca.dot(self._price.symbol + self._stiffness.symbol * away / 2, away)
        program.outputs["trade"] = amounts

    def set(self, price: Any, stiffness: Any, anchor: Any) -> None:
        for rows, values in ((self._price, price), (self._stiffness, stiffness), (self._anchor, anchor)):
            rows.value[:] = np.broadcast_to(values, np.shape(price)).reshape(rows.value.shape)


@dataclasses.dataclass
class Answer:
    amounts: Floats
    cost: float  # $, of the party's own units; it goes to the bounds and never to another party
    solution: Solution


class Community:
    def __init__(self, network: Network, outlook: Outlook, terms: Terms, price_scale: float) -> None:
        self.network, program = network, Program(outlook.periods, Style.CONIC)
        self.devices = devices = Devices(program, network, outlook, terms)
        program.objective_scale = price_scale * devices.energy
        if devices.holders:
            devices.requirement.bound(-np.inf, np.inf)  # that is the utility's to keep
        pairs = (devices.p.symbol, devices.load_p), (devices.q.symbol, devices.load_q)
        exports = [total(own) - total(used) for own, used in pairs]
        self._trade = _Trade(program, ca.vertcat(*exports, devices.total_reserve), devices.energy)
        self._solver = Clarabel(program)
        self.reactive_has_cost = any(has_circle(network, unit) for unit in network.units) or devices.sheds_reactive

    def update(self, outlook: Outlook) -> Floats:
        """Returns the least and the most that it can export."""
        devices = self.devices
        devices.update(known_to(self.network, outlook))
        demands, reserve = np.array(devices.load_range()), devices.reserve.upper.sum(0)
        low = [devices.p.lower.sum(0), devices.q.lower.sum(0)] - demands.max(0)
        high = [devices.p.upper.sum(0), devices.q.upper.sum(0)] - demands.min(0)
        return np.array([[*low, 0 * reserve], [*high, reserve]])

    def offer(self, price: Floats, stiffness: Any = 0.0, anchor: Any = 0.0) -> Answer:
        self._trade.set(-price, stiffness, anchor)
        solution = self._solver.solve()
        if not solution.solved:
            name = self.network.buses[self.network.units[0].bus].name
            raise Fault(
                f"the community at {name} has no plan ({solution.status}); check that its batteries can keep to "
                "soc_min and soc_max and return to soc_initial."
            )
        return Answer(solution.outputs["trade"], solution.outputs["cost"].item(), solution)


class Utility:
    def __init__(self, network: Network, count: int, outlook: Outlook, terms: Terms) -> None:
        """The last `count` units are its imports."""
        self.network, self._count = network, count
        self.opf = Opf(network, known_to(network, outlook), terms)
        devices = self.opf.devices
        reserve = devices.reserve.symbol[-count:, :] if terms.reserve else ca.SX.zeros(count, outlook.periods)
        imports = ca.vertcat(devices.p.symbol[-count:, :], devices.q.symbol[-count:, :], reserve)
        self._trade = _Trade(self.opf.program, imports, devices.energy)

    def update(self, outlook: Outlook, limits: Floats) -> None:
        """`limits` has the least and the most of each good."""
        outlook, devices = known_to(self.network, outlook), self.opf.devices
        for k, unit in enumerate(self.network.units[-self._count :]):
            sides = limits[:, :RESERVE, k].reshape(4, -1) * devices.base
            keys = (f"{unit.name}.{key}" for key in ("p_min", "q_min", "p_max", "q_max"))
            outlook.series |= dict(zip(keys, sides, strict=True))
        self.opf.update(outlook)
        self._limit(limits)
        self._limits = limits

    def _limit(self, limits: Floats) -> None:
        devices, count = self.opf.devices, self._count
        for good, rows in enumerate((devices.p, devices.q, devices.reserve)[: 3 if devices.holders else 2]):
            rows.lower[-count:], rows.upper[-count:] = limits[:, good]

    def demand(self, price: Floats, stiffness: Any, anchor: Any) -> Answer:
        self._trade.set(price, stiffness, anchor)
        return self._answer(self.opf.require(self.opf.solver.solve()))

    def accept(self, limits: Floats) -> Answer | None:
        """Its best plan within narrower limits, if it has one."""
        self._trade.set(np.zeros_like(limits[0]), 0.0, 0.0)
        self._limit(limits)
        solution = self.opf.solver.solve(aside=True)
        self._limit(self._limits)
        return self._answer(solution) if solution.solved else None

    def _answer(self, solution: Solution) -> Answer:
        return Answer(solution.outputs["trade"].reshape(3, self._count, -1), solution.outputs["cost"].item(), solution)
