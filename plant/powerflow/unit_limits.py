"""Finds which units are at a limit: solve, move units onto or off their limits, and solve again until none moves.

A unit's `p_mode` and `q_mode` are 1 at its upper limit, -1 at its lower one, and else 0.
"""

from __future__ import annotations

import math
from typing import Any

from gridstep_core.memory import F64, view
from plant.network.control_modes import Control, forms_dc_side, forms_grid, holds_frequency, regulates_voltage
from plant.nodal.tables import BUS, CODE_STEP, NODE, UNIT, Failure
from plant.powerflow import dc
from plant.powerflow.newton import MAX_ITERATIONS, iterate, lowest_voltage_pu, stamp

_MARGIN_PU = 1e-8
_RESIDUAL_MARGIN_PU = 1e-9  # above Newton's tolerance, so that rounding releases no unit
_ROUNDS_ALL_AT_ONCE = 8
_STEPS_AHEAD = 10


def settle_limits(net: Any, sequential: bool, look_ahead: bool) -> int:
    """Returns a fault code. `look_ahead` also applies limits on the way, for a grid that has no solution without."""
    units = view(net.units, net.units_count, UNIT)
    limited = newest = newest_reactive = moved = -1
    for round_number in range(60 + 12 * len(units)):
        if look_ahead and (worst := _first_to_pass_a_limit(net, units)) >= 0:
            _limit_active(units[worst])
            limited = newest = moved = worst
            continue
        failure = iterate(net, sequential, MAX_ITERATIONS)
        if newest >= 0 and (failure or _leaves_active_limit(units[newest])):
            if not _hand_over(net, units, newest, sequential):
                return Failure.OVERLOAD.value * CODE_STEP + newest
        elif failure and limited >= 0:
            return Failure.OVERLOAD.value * CODE_STEP + limited
        elif failure:
            return failure * CODE_STEP + _weakest_bus(net)
        elif newest_reactive >= 0 and _leaves_reactive_limit(units[newest_reactive]):
            return Failure.COLLAPSE.value * CODE_STEP + _weakest_bus(net)  # less reactive power raised its voltage
        newest = newest_reactive = -1
        # Changing only the first unit that is out of place is slower, and breaks the cycles of bolder rules.
        in_order = round_number >= 30 + 4 * len(units)
        worst = _beyond_most(net, units, in_order, False)
        if (moved := _release(units, (worst if worst >= 0 else len(units)) if in_order else -1)) >= 0:
            continue
        if worst >= 0:  # one at a time, or nothing might be left to form the grid
            _copy(net, net.x, net.earlier)
            _limit_active(units[worst])
            limited = newest = moved = worst
        elif (moved := _limit_reactive(net, units, round_number < _ROUNDS_ALL_AT_ONCE)) < 0:
            worst = _beyond_most(net, units, False, True)  # last, as the others' limits change what is left to it
            return Failure.OVERLOAD.value * CODE_STEP + worst if worst >= 0 else 0
        elif round_number >= _ROUNDS_ALL_AT_ONCE:
            newest_reactive = moved
    return Failure.UNSETTLED.value * CODE_STEP + moved


def _copy(net: Any, source: int, target: int) -> None:
    values, copy = view(source, net.x_count, F64), view(target, net.x_count, F64)
    for k in range(len(values)):
        copy[k] = values[k]


def _weakest_bus(net: Any) -> int:
    buses, nodes = view(net.buses, net.buses_count, BUS), view(net.nodes, net.nodes_count, NODE)
    x, weakest = view(net.x, net.x_count, F64), 0
    for k in range(len(buses)):
        if lowest_voltage_pu(buses[k], nodes, x) < lowest_voltage_pu(buses[weakest], nodes, x):
            weakest = k
    return weakest


def _first_to_pass_a_limit(net: Any, units: Any) -> int:
    """If there is no solution as the limits stand, the unit that Newton's first steps take beyond one, or -1."""
    _copy(net, net.x, net.earlier)
    if not iterate(net, False, MAX_ITERATIONS):
        return -1
    _copy(net, net.earlier, net.x)
    for _ in range(_STEPS_AHEAD):
        iterate(net, False, 1)
        stamp(net)
        if (worst := _beyond_most(net, units, False, False)) >= 0:
            _copy(net, net.earlier, net.x)
            return worst
    _copy(net, net.earlier, net.x)
    return -1


def _hand_over(net: Any, units: Any, newest: int, sequential: bool) -> bool:
    """Free a unit that can form the grid in place of `newest`, and solve. Returns whether there is one.

    As the voltage or the frequency drifts, the unit that is nearest to leaving the opposite limit does so first.
    """
    tried, tried_distance = -1, -math.inf
    for _ in range(len(units)):
        _copy(net, net.earlier, net.x)
        stamp(net)
        nearest, least = -1, math.inf
        for k in range(len(units)):
            unit = units[k]
            crosses = forms_dc_side(unit) or forms_dc_side(units[newest])  # what it gives one side, the other loses
            if k != newest and unit.p_mode != 0 and (crosses or unit.p_mode != units[newest].p_mode):
                distance = unit.p_mode * unit.p_residual
                if distance < least and (distance > tried_distance or (distance == tried_distance and k > tried)):
                    nearest, least = k, distance
        if nearest < 0:
            break
        tried, tried_distance, mode = nearest, least, units[nearest].p_mode
        units[nearest].p_mode = 0
        is_solved = not iterate(net, sequential, MAX_ITERATIONS) and not _leaves_active_limit(units[newest])
        if is_solved and mode * _beyond_active_limit(units[nearest]) <= _MARGIN_PU * net.base_power:
            return True
        units[nearest].p_mode = mode
    return False


def _leaves_active_limit(unit: Any) -> bool:
    scale = unit.v_dc if forms_dc_side(unit) else unit.frequency if unit.is_ac else unit.v
    return bool(unit.p_mode * unit.p_residual < -_RESIDUAL_MARGIN_PU * abs(scale))


def _leaves_reactive_limit(unit: Any) -> bool:
    return bool(unit.q_mode * unit.q_residual < -_MARGIN_PU * unit.v_nominal)


def _release(units: Any, first_before: int) -> int:
    """Free all units whose control asks for less than their limit, or only the first one before an index."""
    released = -1
    for k in range(len(units) if first_before < 0 else first_before):
        unit = units[k]
        if unit.p_mode != 0 and _leaves_active_limit(unit):
            unit.p_mode, released = 0, k
        if _leaves_reactive_limit(unit):
            unit.q_mode, released = 0, k
        if released >= 0 and first_before >= 0:
            break
    return released


def _beyond_most(net: Any, units: Any, first: bool, isochronous: bool) -> int:
    """Among the isochronous units or the others, that furthest beyond a limit of power, or the first one, or -1."""
    worst, excess = -1, _MARGIN_PU * net.base_power
    for k in range(len(units)):
        if holds_frequency(units[k]) == isochronous and (beyond := abs(_beyond_active_limit(units[k]))) > excess:
            worst, excess = k, math.inf if first else beyond
    return worst


def _limit_active(unit: Any) -> None:
    unit.p_mode = 1 if _beyond_active_limit(unit) > 0.0 else -1


def _beyond_active_limit(unit: Any) -> float:
    """How far its power is beyond a limit, in W: positive above the upper one, negative below the lower."""
    if (
        not (forms_grid(unit) or forms_dc_side(unit))
        or unit.control == Control.SLACK
        or unit.p_mode != 0
        or not unit.live
    ):
        return 0.0
    low, high = unit.p_floor, unit.p_available
    if not unit.is_ac:
        low, high = dc.current_range(unit)
        low, high = low * unit.v, high * unit.v
    return float(unit.p - min(max(unit.p, low), high))


def _limit_reactive(net: Any, units: Any, all_at_once: bool) -> int:
    """Returns the last unit that it put on a limit, or -1."""
    limited = -1
    for k in range(len(units)):
        unit = units[k]
        is_bound = unit.control != Control.VOLTAGE or net.enforce_limits
        regulates = regulates_voltage(unit) or unit.q_droop > 0.0
        if unit.live and unit.is_ac and unit.q_mode == 0 and is_bound and regulates and not holds_frequency(unit):
            beyond = unit.q - min(max(unit.q, unit.q_floor), unit.q_ceiling)
            if abs(beyond) > _MARGIN_PU * net.base_power and (all_at_once or limited < 0):
                unit.q_mode, limited = 1 if beyond > 0.0 else -1, k
    return limited
