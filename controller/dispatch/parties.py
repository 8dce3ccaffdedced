"""The utility and the communities, each with only its own elements [Disfani 2015, eqs. 4.8-4.9 and 5.12-5.13].

They trade three products: active power, reactive power and reserve. An array of them has the shape (3, communities,
periods), or (3, periods) for one community. Amounts are per unit, from a community to the utility; prices are in $/J.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from controller.dispatch.devices import Devices, limits_apparent_power
from controller.dispatch.forecast import Forecast, Requirements
from controller.dispatch.libraries import ca
from controller.dispatch.opf import Opf
from controller.dispatch.program import Formulation, Program, Solution, total
from controller.dispatch.solvers import Clarabel
from gridstep_core.errors import Fault, Problems, suggest
from gridstep_core.fields import Floats
from plant.network.element import System
from plant.network.limits import is_limited
from plant.network.model import Network
from plant.network.passive import Bus
from plant.network.units import Converter, Generator, Grid

ACTIVE, REACTIVE, RESERVE = range(3)


def split(network: Network, bus_names: list[str]) -> tuple[Network, list[Network]]:
    """The utility's network and each community's, which has the units and constant-power loads at its bus.

    The utility sees each community as a source without a cost.
    """
    problems, owned = Problems(), []
    buses = {bus.name: bus for bus in network.buses}
    for number, name in enumerate(bus_names):
        if name not in buses:
            problems.add("communities", f"there is no bus '{name}'. {suggest(name, buses)}")
            continue
        units = [u for u in network.units if u.bus == buses[name].bus and not isinstance(u, Grid | Converter)]
        units = [unit for unit in units if not network.case.is_dc_terminal(unit.name)]
        loads = [e for e in network.loads if e.bus == buses[name].bus and not (e.p_exponent or e.q_exponent)]
        owned.append(_with(network, units, loads))
        if name in bus_names[:number]:
            problems.add("communities", f"{name} is listed twice; remove one.")
        elif buses[name].type != System.AC or not units:
            problems.add("communities", f"{name} must be an AC bus with a generator, battery, solar or wind unit.")
        for unit in units:
            if not is_limited(unit.p_max - unit.p_min) or "current_limit" in unit.given:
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


def restricted_to(network: Network, forecast: Forecast) -> Forecast:
    series = {name: values for name, values in forecast.series.items() if name.split(".")[0] in network.elements}
    return dataclasses.replace(forecast, series=series)


class _ExchangeCost:
    """The term price * amount + penalty / 2 * (amount - centre)^2 in a party's cost."""

    def __init__(self, program: Program, amounts: Any, energy: float) -> None:
        count = amounts.shape[0]
        self._price, self._penalty, self._centre = (program.parameter(count) for _ in range(3))
        away = amounts - self._centre.symbol
        if program.formulation is Formulation.CONIC:  # as a variable, so that a great penalty costs no digits
            variable = program.variable(count).symbol
            program.constraint(away - variable).bound(0.0, 0.0)
            away = variable
        program.objective += energy * ca.dot(self._price.symbol + self._penalty.symbol * away / 2, away)
        program.outputs["exchange"] = amounts

    def set(self, price: Any, penalty: Any, centre: Any) -> None:
        for rows, values in ((self._price, price), (self._penalty, penalty), (self._centre, centre)):
            rows.value[:] = np.broadcast_to(values, np.shape(price)).reshape(rows.value.shape)


@dataclasses.dataclass
class Response:
    amounts: Floats
    cost: float  # $, of the party's own units; it goes to the bounds and never to another party
    solution: Solution


class Community:
    def __init__(self, network: Network, forecast: Forecast, requirements: Requirements, price_scale: float) -> None:
        self.network, program = network, Program(forecast.periods, Formulation.CONIC)
        self.devices = devices = Devices(program, network, forecast, requirements)
        program.objective_scale = price_scale * devices.energy
        if devices.reserve_units:
            devices.requirement.bound(-np.inf, np.inf)  # that is the utility's to keep
        pairs = (devices.p.symbol, devices.load_p), (devices.q.symbol, devices.load_q)
        exports = [total(own) - total(used) for own, used in pairs]
        self._exchange_cost = _ExchangeCost(program, ca.vertcat(*exports, devices.total_reserve), devices.energy)
        self._solver = Clarabel(program)
        self.reactive_has_cost = (
            any(limits_apparent_power(network, unit) for unit in network.units)
            or devices.sheds_reactive
            or devices.case.couples_reactive_power
        )

    def update(self, forecast: Forecast) -> Floats:
        """Take a new forecast, and return the lowest and the highest export of each product."""
        devices = self.devices
        devices.update(restricted_to(self.network, forecast))
        demands, reserve = np.array(devices.load_range()), devices.reserve.upper.sum(0)
        low = [devices.p.lower.sum(0), devices.q.lower.sum(0)] - demands.max(0)
        high = [devices.p.upper.sum(0), devices.q.upper.sum(0)] - demands.min(0)
        return np.array([[*low, 0 * reserve], [*high, reserve]])

    def offer(self, price: Floats, penalty: Any = 0.0, centre: Any = 0.0) -> Response:
        self._exchange_cost.set(-price, penalty, centre)
        solution = self._solver.solve()
        if not solution.solved:
            name = self.network.buses[self.network.units[0].bus].name
            raise Fault(
                f"the community at {name} has no plan ({solution.status}); check that its batteries can keep to "
                'soc_min and soc_max and return to soc_initial; final_soc = "free" drops the last.'
            )
        return Response(solution.outputs["exchange"], solution.outputs["cost"].item(), solution)


class Utility:
    def __init__(self, network: Network, count: int, forecast: Forecast, requirements: Requirements) -> None:
        """The last `count` units of the network stand for the imports from the communities."""
        self.network, self._count = network, count
        self.opf = Opf(network, restricted_to(network, forecast), requirements)
        devices = self.opf.devices
        reserve = devices.reserve.symbol[-count:, :] if requirements.reserve else ca.SX.zeros(count, forecast.periods)
        imports = ca.vertcat(devices.p.symbol[-count:, :], devices.q.symbol[-count:, :], reserve)
        self._exchange_cost = _ExchangeCost(self.opf.program, imports, devices.energy)

    def update(self, forecast: Forecast, limits: Floats) -> None:
        """Take a new forecast. `limits` has the lowest and the highest import of each product."""
        forecast, devices = restricted_to(self.network, forecast), self.opf.devices
        for k, unit in enumerate(self.network.units[-self._count :]):
            sides = limits[:, :RESERVE, k].reshape(4, -1) * devices.base
            keys = (f"{unit.name}.{key}" for key in ("p_min", "q_min", "p_max", "q_max"))
            forecast.series |= dict(zip(keys, sides, strict=True))
        self.opf.update(forecast)
        self._limit(limits)
        self._limits = limits

    def _limit(self, limits: Floats) -> None:
        devices, count = self.opf.devices, self._count
        for product, rows in enumerate((devices.p, devices.q, devices.reserve)[: 3 if devices.reserve_units else 2]):
            rows.lower[-count:], rows.upper[-count:] = limits[:, product]

    def demand(self, price: Floats, penalty: Any, centre: Any) -> Response:
        self._exchange_cost.set(price, penalty, centre)
        return self._answer(self.opf.require(self.opf.solver.solve()))

    def accept(self, limits: Floats) -> Response | None:
        """The utility's best plan within narrower limits, or None if it has none."""
        self._exchange_cost.set(np.zeros_like(limits[0]), 0.0, 0.0)
        self._limit(limits)
        solution = self.opf.solver.solve(trial=True)
        self._limit(self._limits)
        return self._answer(solution) if solution.solved else None

    def _answer(self, solution: Solution) -> Response:
        return Response(
            solution.outputs["exchange"].reshape(3, self._count, -1), solution.outputs["cost"].item(), solution
        )
