"""Units, batteries, reserve and loads, with their costs. Every network model is built on these."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from controller.dispatch.case_constraints import CaseConstraints
from controller.dispatch.costs import cost_lines
from controller.dispatch.forecast import Forecast, Requirements
from controller.dispatch.libraries import ca
from controller.dispatch.program import Limit, Program, Solution, column, names_of, selection, total
from controller.dispatch.storage import Storage
from gridstep_core.fields import Floats
from plant.network.element import System
from plant.network.limits import is_limited
from plant.network.model import Network
from plant.network.passive import Load
from plant.network.units import Battery, Converter, Generator, Unit

_USUAL_PRICE = 50 / 3.6e9  # $/J, where no unit has a cost


def typical_price(network: Network, forecast: Forecast) -> float:
    """The median marginal cost of the units at half their range, in $/J."""
    prices = [load.value_linear for load in network.loads]
    for unit, linear in zip(network.units, forecast.table(network.units, "cost_linear"), strict=True):
        middle = (unit.p_min + unit.p_max) / 2 if is_limited(unit.p_max - unit.p_min) else 0.0
        slopes = [slope for slope, _ in cost_lines(unit) or [(0.0, 0.0)]] if unit.cost_points else linear
        prices.append(np.mean(slopes) + 2 * unit.cost_quadratic * middle)
    return float(np.median([abs(price) for price in prices if price] or [_USUAL_PRICE]))


def can_hold_reserve(network: Network, unit: Unit) -> bool:
    return isinstance(unit, Generator | Battery) and not network.case.is_dc_terminal(unit.name)


def is_flexible(load: Load) -> bool:
    return not (math.isnan(load.power_min) or load.vital)


def limits_apparent_power(network: Network, unit: Unit) -> bool:
    """Whether the unit's rating is a constraint. One derived from p_max, as in a case file, is not."""
    reach = math.hypot(max(-unit.p_min, unit.p_max), max(-unit.q_min, unit.q_max))
    is_reactive = network.system(unit) == System.AC and (unit.q_min, unit.q_max) != (0, 0)
    return is_reactive and "rating" in unit.given and reach > unit.rating


class Devices:
    """The variables, limits and costs of all units and loads.

    Powers are per unit of `base`. `load_p` and `load_q` are at nominal voltage, and `cost` is in $.
    """

    def __init__(self, program: Program, network: Network, forecast: Forecast, requirements: Requirements) -> None:
        self._program, self._network, self._requirements = program, network, requirements
        self.base = base = network.base_power
        self.price_scale = typical_price(network, forecast)
        self.energy = base * forecast.interval_s  # J in one per unit for one period
        program.objective_scale = self.price_scale * self.energy
        units, names = network.units, names_of(network.units)
        self.p = program.variable(len(units), Limit(names, "p_min", "p_max", "W", base))
        self.q = program.variable(len(units), Limit(names, "q_min", "q_max", "var", base))
        rated = [row for row, unit in enumerate(units) if limits_apparent_power(network, unit)]
        if rated:
            chosen, ratings = selection(rated, len(units)), column(units, "rating")[rated]
            limit = Limit([names[row] for row in rated], "rating", "rating", "VA", base)
            program.circle(chosen @ self.p.symbol, chosen @ self.q.symbol, limit).bound(-ratings, ratings)
        self.storage = Storage(program, units, self.p.symbol * self.energy, requirements)
        self.case = CaseConstraints(program, network, self.p, self.q)
        self._add_reserve()
        self._add_loads()
        self._weights = program.parameter(1)
        self.cost = self.energy * ca.dot(self._weights.symbol, self._unit_cost() - self._benefit())
        program.objective += self.cost
        program.outputs |= {"cost": self.cost, "units.p": base * self.p.symbol, "units.q": base * self.q.symbol}

    def _add_reserve(self) -> None:
        """Add each unit's reserve and the requirement on their sum [Disfani 2015, eqs. 5.8l-5.8o]."""
        program, units, requirements = self._program, self._network.units, self._requirements
        self.reserve_units = [
            k for k, unit in enumerate(units) if requirements.reserve and can_hold_reserve(self._network, unit)
        ]
        names = [units[row].name for row in self.reserve_units]
        self.reserve = program.variable(len(names))
        self._reserve_max = np.array([requirements.reserve_max.get(name, np.inf) for name in names]).reshape(-1, 1)
        raised = selection(self.reserve_units, len(units)) @ self.p.symbol + self.reserve.symbol
        self._headroom = program.constraint(raised, Limit(names, "p_max", "p_max", "W", self.base))
        self.total_reserve = total(self.reserve.symbol)
        if requirements.reserve:
            limit = Limit(["study"], "reserve", "reserve", "W", self.base, weight=0.5)
            self.requirement = program.constraint(self.total_reserve, limit).bound(requirements.reserve, np.inf)

    def _add_loads(self) -> None:
        program, loads = self._program, self._network.loads
        self._demand_p, self._demand_q = program.parameter(len(loads)), program.parameter(len(loads))
        self.flexible = [row for row, load in enumerate(loads) if is_flexible(load)]
        self.sheds_reactive = any(loads[row].reactive_power for row in self.flexible)
        self.shed = program.variable(len(self.flexible))
        served = 1 - selection(self.flexible, len(loads)).T @ self.shed.symbol
        self.load_p, self.load_q = served * self._demand_p.symbol, served * self._demand_q.symbol
        program.outputs["loads.served"] = served

    def _unit_cost(self) -> Any:
        """The units' cost in each period, in $/J times per-unit power."""
        program, units, p = self._program, self._network.units, self.p.symbol
        self._linear, self._quadratic = program.parameter(len(units)), program.parameter(len(units))
        self._fixed = program.parameter(1)
        cost = self._fixed.symbol + total((self._linear.symbol + self._quadratic.symbol * p) * p)
        self._piecewise = [row for row, unit in enumerate(units) if unit.cost_points]
        pieces = [
            (k, row, *line) for k, row in enumerate(self._piecewise) for line in cost_lines(units[row]) or [(0.0, 0.0)]
        ]
        self._has_piecewise_cost = program.parameter(len(self._piecewise))
        if pieces:
            heights, rows, slopes, intercepts = zip(*pieces, strict=True)
            height = program.variable(len(self._piecewise)).symbol
            above = (
                selection(heights, height.shape[0]) @ height
                - selection(rows, len(units), slopes) @ p / self.price_scale
            )
            program.constraint(above).bound(np.reshape(intercepts, (-1, 1)) / (self.price_scale * self.base), np.inf)
            cost += self.price_scale * total(self._has_piecewise_cost.symbol * height)
        return cost

    def _benefit(self) -> Any:
        loads = [self._network.loads[row] for row in self.flexible]
        p, per_period = selection(self.flexible, len(self._network.loads)) @ self.load_p, self._program.per_period
        return total(
            (per_period(column(loads, "value_linear")) - per_period(column(loads, "value_quadratic")) * self.base * p)
            * p
        )

    def update(self, forecast: Forecast) -> None:
        network, base, units = self._network, self.base, self._network.units
        online = self.case.in_service(forecast)
        self.case.update(forecast, online)
        low, high = (np.where(online, side, 0.0) for side in forecast.power_range(units))
        reactive = online & np.array([network.system(unit) == System.AC for unit in units], bool).reshape(-1, 1)
        self.p.bound(low, high)
        self.q.bound(*(np.where(reactive, forecast.table(units, key), 0.0) for key in ("q_min", "q_max")))
        for rows in (self.p, self.q):
            rows.value[:] = np.clip(0.0, rows.lower, rows.upper)
            rows.is_firm[:] = ~online
        self.reserve.bound(0.0, np.minimum(self._reserve_max, (high - low)[self.reserve_units]) / base)
        self._headroom.bound(-np.inf, np.where(self.reserve.upper > 0, high[self.reserve_units], np.inf))
        self.storage.update(forecast)

        polynomial = online.copy()
        polynomial[self._piecewise] = False
        self._has_piecewise_cost.value[:] = online[self._piecewise]
        self._linear.value[:] = forecast.table(units, "cost_linear") * polynomial
        self._quadratic.value[:] = column(units, "cost_quadratic") * base * polynomial
        self._fixed.value[:] = np.sum(column(units, "cost_fixed") * polynomial, axis=0) / base
        self._weights.value[:] = forecast.weights

        demand = forecast.demand(network.loads, "power")
        self._demand_p.value[:] = demand / base
        self._demand_q.value[:] = forecast.demand(network.loads, "reactive_power") / base
        wanted, minimum = demand[self.flexible], column(network.loads, "power_min")[self.flexible]
        self.shed.bound(0.0, np.maximum(wanted - minimum, 0.0) / np.where(wanted > 0, wanted, 1.0))

    def gap(self, lower: float, upper: float) -> float:
        """The gap between two bounds as a share of the cost, or of a small reference cost if that is near zero."""
        return (upper - lower) / max(abs(lower), 1e-3 * self.price_scale * self.energy)

    def load_range(self) -> tuple[Floats, Floats]:
        """The total p and q of the loads in per unit, first without shedding and then with all that may be shed."""
        full = np.array([self._demand_p.value, self._demand_q.value])
        return full.sum(1), full.sum(1) - (full[:, self.flexible] * self.shed.upper).sum(1)

    def held_reserve(self, solution: Solution) -> Floats:
        """The headroom of each of `reserve_units` that counts as reserve, in W. It may exceed the requirement."""
        headroom = np.maximum((self.p.upper - solution[self.p])[self.reserve_units], 0.0)
        return self.base * np.minimum(self.reserve.upper, headroom)

    def converter_draw(self, unit_voltages: Any) -> Any:
        """The power that each converter takes from its DC side [Said 2016, eq. 5.25], at per-unit voltages."""
        network, per_period = self._network, self._program.per_period
        rows = [row for row, unit in enumerate(network.units) if isinstance(unit, Converter)]
        converters, chosen = [network.units[row] for row in rows], selection(rows, len(network.units))
        p, q = chosen @ self.p.symbol, chosen @ self.q.symbol
        amperes = per_period([self.base / (math.sqrt(3) * network.nominal_voltage(unit)) for unit in converters])
        current = amperes * ca.sqrt(p * p + q * q + 1e-10) / (chosen @ unit_voltages)  # smooth at no load
        fixed, linear, quadratic = (
            per_period(column(converters, f"loss_{key}")) for key in ("fixed", "linear", "quadratic")
        )
        return p + (fixed + (linear + quadratic * current) * current) / self.base
