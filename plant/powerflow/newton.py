"""Newton's method on the equations, with every unit's limits as they stand."""

from __future__ import annotations

import math
from typing import Any

from gridstep_core.memory import F64, view
from plant.network.control_modes import forms_dc_side
from plant.network.element import System
from plant.network.units import Control
from plant.nodal import sparse
from plant.nodal.sparse import ENTRY, SLOT, add
from plant.nodal.tables import BUS, LINE, LOAD, NODE, UNIT, Energy, Failure
from plant.powerflow import ac, dc

MAX_ITERATIONS = 60
_TOLERANCE_PU = 1e-10
_LARGEST_VOLTAGE_STEP_PU = 0.15
_LARGEST_ANGLE_STEP = 0.8
_LOWEST_VOLTAGE_PU = 1e-4


def stamp(net: Any) -> None:
    """The Jacobian and the residuals at `x`, and on the way every element's outputs."""
    buses, nodes = view(net.buses, net.buses_count, BUS), view(net.nodes, net.nodes_count, NODE)
    lines, loads = view(net.lines, net.lines_count, LINE), view(net.loads, net.loads_count, LOAD)
    units, right = view(net.units, net.units_count, UNIT), view(net.right, net.right_count, F64)
    sparse.clear(net)
    net.loss = 0.0
    for k in range(len(right)):
        right[k] = 0.0
    for k in range(len(lines)):
        line = lines[k]
        line.p = line.q = line.loss = line.i = line.i_neutral = line.i_negative = 0.0
    for k in range(len(loads)):
        loads[k].p = loads[k].q = loads[k].v = loads[k].i = 0.0
    ac.stamp_passive(net)
    dc.stamp_passive(net)
    for k in range(len(units)):
        unit = units[k]
        if not unit.live:
            unit.p = unit.q = unit.i = unit.s = unit.p_dc = unit.loss = 0.0
            for column in range(unit.column, unit.column + 1 + unit.is_ac):
                add(net, column, column, 1.0)
        elif unit.is_ac:
            ac.stamp_unit(net, k)
            if unit.energy == Energy.CONVERTER:
                dc.stamp_converter(net, unit)
        else:
            dc.stamp_unit(net, unit)
    for k in range(len(buses)):
        bus = buses[k]
        for conductor in range(2 if bus.type == System.AC else 3 if bus.type == System.BIPOLAR else 1):
            node = nodes[bus.node if bus.type == System.AC else bus.node + conductor]
            if node.pinned or not node.live:
                add(net, bus.node + conductor, bus.node + conductor, 1.0)


def iterate(net: Any, sequential: bool, iterations: int) -> int:
    """Returns a `Failure`. After success, the outputs are those of the solution."""
    for _ in range(iterations):
        largest = 0.0
        for stage in range(2 if sequential else 1):
            stamp(net)
            if sequential:
                _keep_one_side(net, stage == 1)
            size = _step(net)
            if not size < math.inf:
                return Failure.SINGULAR.value if size > 0.0 else Failure.COLLAPSE.value
            largest = max(largest, size)
        if largest < _TOLERANCE_PU:
            return Failure.NONE.value
        net.iterations += 1
    return Failure.COLLAPSE.value


def _step(net: Any) -> float:
    """One damped step, and its full size in pu: infinite if the Jacobian is singular, NaN if a voltage is lost."""
    buses, nodes = view(net.buses, net.buses_count, BUS), view(net.nodes, net.nodes_count, NODE)
    x, change = view(net.x, net.x_count, F64), view(net.change, net.change_count, F64)
    slots, entries = view(net.slots, net.slots_count, SLOT), view(net.entries, net.entries_count, ENTRY)
    for k in range(len(slots)):  # in per unit, so that pivots can be compared
        index = slots[k].head
        while index >= 0:
            entries[index].value *= nodes[k].scale
            index = entries[index].next
    if not sparse.factorise(net):
        return math.inf
    sparse.solve(net, net.change)
    size, excess = 0.0, 1.0
    for k in range(len(slots)):
        bus, step = buses[nodes[k].bus], abs(change[k])
        if not step < math.inf:
            return math.nan
        if k >= bus.node:
            is_angle = bus.type == System.AC and k == bus.node and k != ac.reference_of(buses, bus)
            excess = max(excess, step / (_LARGEST_ANGLE_STEP if is_angle else _LARGEST_VOLTAGE_STEP_PU))
        # A unit's power is a difference of voltages over what may be a breaker's resistance, so it has fewer digits.
        size = max(size, step if k >= bus.node else 1e-3 * step)
    if size < _TOLERANCE_PU:
        return size
    for k in range(len(slots)):
        x[k] += change[k] * nodes[k].scale / excess
    for k in range(len(buses)):
        if lowest_voltage_pu(buses[k], nodes, x) < _LOWEST_VOLTAGE_PU:
            return math.nan
    return size


def lowest_voltage_pu(bus: Any, nodes: Any, x: Any) -> float:
    """Infinite for a dead bus."""
    node, lowest = bus.node, math.inf
    if bus.type == System.BIPOLAR:
        if nodes[node].live:
            lowest = x[node] - x[node + 1]
        if nodes[node + 2].live:
            lowest = min(lowest, x[node + 1] - x[node + 2])
    elif nodes[node].live:
        lowest = x[node + 1] if bus.type == System.AC else x[node]
    return float(lowest / bus.voltage)


def _keep_one_side(net: Any, dc_side: bool) -> None:
    """Solve one side with the other's unknowns held [Said 2016, sec. 5.6].

    The converters' powers belong to the DC side, which sees each AC island as one droop source (eq. 5.41).
    """
    buses, nodes = view(net.buses, net.buses_count, BUS), view(net.nodes, net.nodes_count, NODE)
    units, loads = view(net.units, net.units_count, UNIT), view(net.loads, net.loads_count, LOAD)
    slots, entries = view(net.slots, net.slots_count, SLOT), view(net.entries, net.entries_count, ENTRY)
    right = view(net.right, net.right_count, F64)
    for k in range(len(slots)):  # `mark` is free between factorisations: 1 is solved, 2 is an island's frequency
        bus = buses[nodes[k].bus]
        slots[k].mark = int((bus.type != System.AC) == dc_side)
        if dc_side and bus.type == System.AC and bus.slack < 0 and k == ac.reference_of(buses, bus) and nodes[k].live:
            slots[k].mark = 2
    for k in range(len(units)):
        if forms_dc_side(units[k]):
            slots[units[k].column].mark = int(dc_side)
    for k in range(len(slots)):
        index = slots[k].head
        while index >= 0:
            if slots[k].mark == 0 or slots[entries[index].row].mark != 1:
                entries[index].value = 0.0
            index = entries[index].next
        if slots[k].mark != 1:
            right[k] = 0.0
        if slots[k].mark == 0:
            add(net, k, k, 1.0)
    for k in range(len(units)):
        unit, row = units[k], ac.reference_of(buses, buses[units[k].bus])
        if unit.live and slots[row].mark == 2:
            if forms_dc_side(unit):
                add(net, row, unit.column, -1.0)
            elif unit.control == Control.DROOP and unit.p_mode == 0:
                add(net, row, row, 1.0 / unit.f_droop)
    for k in range(len(loads)):
        row = ac.reference_of(buses, buses[loads[k].bus])
        if slots[row].mark == 2:
            add(net, row, row, loads[k].p * loads[k].p_frequency / net.frequency)
