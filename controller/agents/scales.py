"""The bases of the agents' per-unit values, from which their gains and tolerances follow."""

from __future__ import annotations

from collections.abc import Iterable

from controller.group import Group
from gridstep_core.errors import InputError
from plant.network.element import System
from plant.network.limits import is_limited
from plant.network.units import Unit

_RESERVE = 1.6  # ratings over demand in the networks on which the gains were tuned
_LIGHT_LOAD = 0.1  # of the ratings
_UTILITY_SHARE = 5.0  # an unrated unit raises the base by at most this factor
_VOLTAGE_DROP = 0.05  # pu
_OVERSIZE = 30.0  # a rating or a line that exceeds the rest of the grid by more says nothing about it


def _grid_buses(group: Group) -> set[int]:
    return set(group.network.subgrid_of(group.members[0].bus))


def _line_capacity(group: Group, buses: set[int]) -> float:
    """Estimate the power that the lines carry, in W, as if they were one evenly loaded feeder."""
    network, impedance = group.network, 0.0
    for line in network.lines:
        if line.bus in buses:
            frequency = network.frequency if network.system(line) == System.AC else 0.0
            impedance += 1.0 / abs(line.admittances(frequency)[0]) / network.buses[line.buses[1]].voltage ** 2
    return 2.0 * _VOLTAGE_DROP / impedance if impedance else network.base_power


def rated_power(group: Group) -> float:
    """Return the demand that the grid is built for, in W. A unit without a rating counts as what the lines carry."""
    if "rated_power" in group.values:
        return float(group.values["rated_power"])
    buses = _grid_buses(group)
    ratings = [unit.rating for unit in group.network.units if unit.bus in buses]
    capacity = _line_capacity(group, buses)
    rated = sum(rating for rating in ratings if is_limited(rating)) / _RESERVE
    if rated and all(map(is_limited, ratings)):
        return min(rated, _OVERSIZE * capacity)
    most = _UTILITY_SHARE * rated or _OVERSIZE * group.network.base_power  # a busbar carries almost anything
    return max(rated, min(capacity, most))


def typical_demand(group: Group, buses: set[int]) -> float:
    """Return the demand at `buses` at the start, in W, but no less than a light load for the units there."""
    network = group.network
    demand = sum(abs(load.power) for load in sorted(network.loads, key=lambda load: load.bus) if load.bus in buses)
    ratings = sum(unit.rating for unit in network.units if unit.bus in buses and is_limited(unit.rating))
    return float(
        max(demand, _LIGHT_LOAD * min(ratings, _OVERSIZE * _line_capacity(group, buses))) or network.base_power
    )


def price_scale(units: Iterable[Unit], demand: float) -> float:
    """Return the units' mean incremental cost at half load, in $/J. `demand` bounds each unit's range."""
    prices = []
    for unit in units:
        if unit.cost_points:
            raise InputError(f"{unit.name} has a piecewise-linear cost; give it cost_linear and cost_quadratic.")
        prices.append(abs(unit.cost_linear) + unit.cost_quadratic * min(abs(unit.p_max), demand))
    priced = [price for price in prices if price]
    return sum(priced) / len(priced) if priced else 0.0


def require_costs(scale: float) -> float:
    if not scale:
        raise InputError("no unit has a cost, so there is nothing to optimise; give them a cost_linear.")
    return scale


def refuse_unequal_bases(group: Group) -> None:
    """Refuse a base that differs between the agents or from the network's, as messages would change their meaning."""
    for member, values in group.each.items():
        for key in sorted(values.keys() & {"power_scale", "price_scale", "rated_power", "v_nominal"}):
            raise InputError(f"each.{member}.{key}: all agents must share their bases; remove it here.")
    for member in group.members if "v_nominal" in group.values else ():
        if group.values["v_nominal"] != group.network.buses[member.bus].voltage:
            raise InputError(f"v_nominal: this comes from the `voltage` of {member.name}; remove it.")
