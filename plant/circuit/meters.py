"""Every element's outputs, from the node voltages and the branch currents. All are instantaneous but the frequency."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gridstep_core.block import unchecked
from gridstep_core.memory import F64, view
from plant.circuit.branches import BRANCH, WINDING
from plant.circuit.loads import RIDE_THROUGH_S, follow_voltage
from plant.circuit.overload import watch_overload
from plant.network.availability import Energy, discharge, update_limits
from plant.network.control_modes import (
    Control,
    forms_grid,
)
from plant.network.element import System
from plant.nodal.devices import converter_loss, normalised
from plant.nodal.tables import BUS, CODE_STEP, FREQUENCY_RANGE_PU, LINE, LOAD, SHUNT, UNIT, Failure

_PER_SQRT3 = 1 / math.sqrt(3)
FREQUENCY_FILTER_CYCLES = 0.5  # the time constant of each of three poles
_LEAST_FOR_FREQUENCY_PU = 0.1
_RUNAWAY_PU = 1e4
_SERIES_TANGENT, _SERIES_PAIRS = 0.25, 6  # up to here, twelve terms of the arctangent are exact to rounding


@unchecked
def _flow(x: Any, node: int, a: float, b: float, c: float) -> tuple[float, float, float]:
    """p, q and the rms value of three phase currents at a bus."""
    v_a, v_b, v_c = x[np.uint64(node)], x[np.uint64(node + 1)], x[np.uint64(node + 2)]  # no test for a negative index
    q = ((v_b - v_c) * a + (v_c - v_a) * b + (v_a - v_b) * c) * _PER_SQRT3
    return v_a * a + v_b * b + v_c * c, q, math.sqrt(a * a + b * b + c * c) * _PER_SQRT3


@unchecked
def _space_vector(x: Any, node: int) -> complex:
    return complex((2.0 * x[node] - x[node + 1] - x[node + 2]) * (1.0 / 3.0), (x[node + 1] - x[node + 2]) * _PER_SQRT3)


def angle_between(voltage: complex, reference: complex) -> float:
    """Return the angle by which `voltage` leads. Up to 28° it comes from a series, as atan2 takes a fifth of a step."""
    turn = voltage * reference.conjugate()
    base = turn.real + math.sqrt(turn.real * turn.real + turn.imag * turn.imag)
    if abs(turn.imag) < _SERIES_TANGENT * base:
        tangent = turn.imag / base  # of half the angle
        square = tangent * tangent
        fourth, even, odd = square * square, 0.0, 0.0
        for pair in range(_SERIES_PAIRS - 1, -1, -1):
            even, odd = even * fourth + 2.0 / (4 * pair + 1), odd * fourth + 2.0 / (4 * pair + 3)
        return tangent * (even - square * odd)
    angle = math.atan2(voltage.imag, voltage.real) - math.atan2(reference.imag, reference.real)
    return angle - math.tau * ((angle > math.pi) - (angle < -math.pi))


def _track_frequency(net: Any, bus: Any, voltage: complex) -> None:
    """From the turning of the positive sequence, picked out by a filter that turns at the nominal frequency."""
    smoothing = net.period * net.frequency * (1.0 / FREQUENCY_FILTER_CYCLES)
    foreseen = complex(bus.positive_x, bus.positive_y) * complex(net.period_cosine, net.period_sine)
    positive = foreseen + smoothing * (voltage - foreseen)
    bus.positive_x, bus.positive_y = positive.real, positive.imag
    turn = positive * foreseen.conjugate()
    if turn.real > (_LEAST_FOR_FREQUENCY_PU * bus.voltage) ** 2:
        bus.turning += smoothing * (net.frequency + turn.imag / (turn.real * math.tau * net.period) - bus.turning)
        bus.frequency += smoothing * (bus.turning - bus.frequency)


@unchecked
def measure_buses(net: Any) -> None:
    buses = view(net.buses, net.buses_count, BUS)
    units, x = view(net.units, net.units_count, UNIT), view(net.x, net.x_count, F64)
    nominal = net.frequency
    v_min_pu, v_max_pu = math.inf, 0.0
    datum, reference, injecting = -1, 0j, False
    for k in range(len(buses)):
        bus, node = buses[k], buses[k].node
        bus.v = lowest = highest = x[node]
        injecting |= (bus.i_injected[0] != 0.0) | (bus.i_injected[1] != 0.0) | (bus.i_injected[2] != 0.0)
        if bus.type == System.AC:
            a, b, c = x[node], x[node + 1], x[node + 2]
            bus.v_abc[0], bus.v_abc[1], bus.v_abc[2] = a, b, c
            bus.v = lowest = highest = math.sqrt(a * a + b * b + c * c)
            voltage = _space_vector(x, node)
            if bus.datum != datum:
                datum = bus.datum
                reference = _space_vector(x, buses[datum].node)
            bus.angle = 0.0 if k == datum else angle_between(voltage, reference)
            bus.angle += units[bus.slack].angle if bus.slack >= 0 else 0.0
            _track_frequency(net, bus, voltage)
            is_off = abs(bus.frequency - nominal) > FREQUENCY_RANGE_PU * nominal and bus.live_poles and not net.shorted
            bus.off_for = bus.off_for + net.period if is_off else 0.0
            if bus.off_for > RIDE_THROUGH_S:
                net.fault = Failure.OFF_FREQUENCY.value * CODE_STEP + k
        elif bus.type == System.BIPOLAR:
            bus.v_positive, bus.v_neutral, bus.v_negative = (
                x[node] - x[node + 1],
                x[node + 1],
                x[node + 1] - x[node + 2],
            )
            bus.v = 0.5 * (bus.v_positive + bus.v_negative)
            lowest, highest = min(bus.v_positive, bus.v_negative), max(bus.v_positive, bus.v_negative)
        highest_pu = highest / bus.voltage
        if bus.live_poles & 1:
            v_min_pu = min(v_min_pu, lowest / bus.voltage if bus.type == System.BIPOLAR else highest_pu)
        v_max_pu = max(v_max_pu, highest_pu)
        if not abs(bus.v) < _RUNAWAY_PU * bus.voltage:
            net.fault = Failure.DIVERGED.value * CODE_STEP + k
    net.injecting |= injecting
    net.v_min_pu, net.v_max_pu = min(v_min_pu, v_max_pu), v_max_pu


@unchecked
def _power_into(branches: Any, first: int, count: int, total: float) -> float:
    """`total`, plus the power that a run of branches takes."""
    if count == 3:  # the usual case, without a loop's overhead
        a, b, c = branches[np.uint64(first)], branches[np.uint64(first + 1)], branches[np.uint64(first + 2)]
        return float(total + a.u * a.i + b.u * b.i + c.u * c.i)
    for index in range(first, first + count):
        total += branches[index].u * branches[index].i
    return total


@unchecked
def _current_into(net: Any, line: Any, conductor: int, count: int) -> float:
    """The current into one of a line's `count` conductors at `from`, with that of its capacitor there."""
    branches, windings = view(net.branches, net.branches_count, BRANCH), view(net.windings, net.windings_count, WINDING)
    first = line.branch
    current = branches[first + conductor].i
    if branches[first].winding >= 0:
        current = 0.0
        for index in range(first, first + 3):
            current += windings[branches[index].winding].turns[conductor] * branches[index].i
    return float(current + branches[first + count + conductor].i if line.branch_count > count else current)


@unchecked
def measure_passive(net: Any) -> None:
    lines, x = view(net.lines, net.lines_count, LINE), view(net.x, net.x_count, F64)
    branches, shunts = view(net.branches, net.branches_count, BRANCH), view(net.shunts, net.shunts_count, SHUNT)
    loss = 0.0
    for k in range(len(lines)):
        line, first = lines[k], lines[k].branch
        taken = _power_into(branches, first, line.branch_count, 0.0)
        if line.neutral >= 0:
            taken += branches[line.neutral].u * branches[line.neutral].i
        line.loss, loss = taken, loss + taken
        if line.system == System.DC:
            line.i = _current_into(net, line, 0, 1)
            line.p = line.i * x[line.start_node]
            continue
        if line.branch_count == 3 and branches[np.uint64(first)].winding < 0:
            a, b, c = branches[np.uint64(first)].i, branches[np.uint64(first + 1)].i, branches[np.uint64(first + 2)].i
        else:
            for conductor in range(3):
                line.i_abc[conductor] = _current_into(net, line, conductor, 3)
            a, b, c = line.i_abc[0], line.i_abc[1], line.i_abc[2]
        line.i_abc[0], line.i_abc[1], line.i_abc[2], line.i_neutral = a, b, c, -(a + b + c)
        line.p, line.q, line.i = _flow(x, line.start_node, a, b, c)
        if line.system == System.BIPOLAR:
            line.i, line.i_neutral, line.i_negative = a, b, c
    for k in range(len(shunts)):
        if not shunts[k].is_short:
            loss = _power_into(branches, shunts[k].branch, shunts[k].branch_count, loss)
    net.loss = loss


@unchecked
def measure_loads(net: Any, ends_step: bool) -> None:
    """The loads' outputs, and the currents that their reactive parts remember."""
    loads, x = view(net.loads, net.loads_count, LOAD), view(net.x, net.x_count, F64)
    for k in range(len(loads)):
        load = loads[k]
        if load.is_ac:
            square = 0.0
            for phase in range(3):
                v = x[load.plus + phase]
                square += v * v
                load.stored[phase] = load.gain * v + load.history[phase]
                load.i_abc[phase] = 3.0 * load.shares[phase] * (load.stamped * v + load.injected[phase])
            load.v = math.sqrt(square)
            load.p, load.q, load.i = _flow(x, load.plus, load.i_abc[0], load.i_abc[1], load.i_abc[2])
        else:
            load.v = x[load.plus] - x[load.minus]
            load.i = load.stamped * load.v + load.injected[0]
            load.p = load.v * load.i
        if ends_step:
            follow_voltage(load)


@unchecked
def average_currents(net: Any) -> None:
    """Add the last solution to the means, over this period, of the current and power in each DC unit's first branch."""
    x, is_jump = view(net.x, net.x_count, F64), net.half or not net.started
    share, kept = net.span / net.period, 1.0 if net.elapsed > net.span else 0.0
    units, branches = view(net.units, net.units_count, UNIT), view(net.branches, net.branches_count, BRANCH)
    for k in range(len(units)):
        unit, current = units[k], branches[units[k].branch].i
        if unit.is_ac:
            continue
        # A boost's inductor ends on its source bus.
        v = -branches[unit.branch].u if unit.energy == Energy.DC_BUS else x[unit.plus] - x[unit.minus]
        i_middle, v_middle = (current, v) if is_jump else (0.5 * (current + unit.i_last), 0.5 * (v + unit.v_last))
        unit.i_mean = kept * unit.i_mean + share * i_middle
        unit.p_mean = kept * unit.p_mean + share * v_middle * i_middle
        unit.i_last, unit.v_last = current, v


@unchecked
def measure_units(net: Any) -> None:
    buses, x = view(net.buses, net.buses_count, BUS), view(net.x, net.x_count, F64)
    units, branches = view(net.units, net.units_count, UNIT), view(net.branches, net.branches_count, BRANCH)
    for k in range(len(units)):
        unit, bus, first = units[k], buses[units[k].bus], units[k].branch
        has_filter = unit.has_filter
        if unit.is_ac:
            for phase in range(3):
                unit.v_abc[phase], unit.i_bridge_abc[phase] = bus.v_abc[phase], branches[first + phase].i
                unit.i_abc[phase] = branches[first + phase].i - (branches[first + 3 + phase].i if has_filter else 0.0)
            unit.v, unit.frequency = bus.v, bus.frequency
            unit.p, unit.q, unit.i = _flow(x, bus.node, unit.i_abc[0], unit.i_abc[1], unit.i_abc[2])
        else:
            v, charging = x[unit.plus] - x[unit.minus], branches[first + 1].i if has_filter else 0.0
            if net.pulsed and has_filter:  # a sample would catch the same point of each pulse, so take the mean
                charging = unit.live * unit.filter_capacitance * (v - unit.v) / net.period
            unit.i_bridge = branches[first].i
            unit.i = (unit.i_mean if net.pulsed else unit.i_bridge) - charging
            unit.p = unit.p_mean - charging * 0.5 * (v + unit.v) if net.pulsed else v * unit.i
            unit.v = v
        if unit.energy == Energy.CONVERTER:
            unit.v_dc, unit.loss = x[unit.plus] - x[unit.minus], converter_loss(unit, unit.i) * unit.live
            unit.p_dc, unit.s = unit.p + unit.loss, math.sqrt(unit.p * unit.p + unit.q * unit.q)
            unit.frequency_norm = normalised(unit.frequency, net.f_min, net.f_max)
            unit.voltage_norm = normalised(unit.v_dc, unit.v_dc_min, unit.v_dc_max)
            net.loss += unit.loss


@unchecked
def account_for_energy(net: Any) -> None:
    units = view(net.units, net.units_count, UNIT)
    for k in range(len(units)):
        unit = units[k]
        discharge(unit, net.period)
        update_limits(unit, net.period)
        if unit.is_ac and unit.control != Control.SLACK and forms_grid(unit):
            watch_overload(net, unit, k)
