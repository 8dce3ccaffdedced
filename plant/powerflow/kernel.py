"""One power flow: start, iterate, move units onto and off their limits, and report."""

from __future__ import annotations

import math
from typing import Any

from gridstep_core.memory import F64, view
from plant.network.availability import Energy, discharge, update_limits
from plant.network.element import System
from plant.nodal.devices import normalised
from plant.nodal.islands import find_islands
from plant.nodal.tables import BUS, CODE_STEP, FREQUENCY_RANGE_PU, LINE, NODE, UNIT, Failure
from plant.powerflow import ac
from plant.powerflow.newton import lowest_voltage_pu
from plant.powerflow.unit_limits import settle_limits


def solve_flow(net: Any) -> None:
    """Starts from the last solution if the switches are as they were. Batteries then run down for `dt`."""
    lines, units = view(net.lines, net.lines_count, LINE), view(net.units, net.units_count, UNIT)
    net.fault = net.iterations = 0
    warm = net.started != 0
    for k in range(len(lines)):
        warm = warm and lines[k].closed_seen == lines[k].closed
        lines[k].closed_seen = lines[k].closed
    for k in range(len(units)):
        warm = warm and units[k].online_seen == units[k].online
        units[k].online_seen = units[k].online
        update_limits(units[k], net.dt)
    if not warm:
        find_islands(net)
        if net.fault:
            return
    # A failure is believed only after flat starts, with all equations solved together. The last looks ahead.
    for attempt in range(0 if warm else 1, 4):
        if attempt > 0:
            _start_flat(net)
        if attempt != 1 or net.sequential:
            fault = settle_limits(net, attempt == 1, attempt == 3)
            if not fault:
                net.fault, net.sequential = 0, int(attempt == 1)
                break
            if attempt < 3:
                net.fault = fault
    net.started = int(net.fault == 0)
    if net.started:
        _report(net)


def _start_flat(net: Any) -> None:
    buses, nodes = view(net.buses, net.buses_count, BUS), view(net.nodes, net.nodes_count, NODE)
    units, x = view(net.units, net.units_count, UNIT), view(net.x, net.x_count, F64)
    for k in range(len(x)):
        x[k], nodes[k].scale = 0.0, buses[nodes[k].bus].voltage
    for k in range(len(buses)):
        bus, node = buses[k], buses[k].node
        bus.holder = -1
        if bus.type != System.AC:
            x[node] = bus.voltage * nodes[node].live
            if bus.type == System.BIPOLAR:
                x[node + 2] = -bus.voltage * nodes[node + 2].live
        elif nodes[node].live:
            reference = ac.reference_of(buses, bus)
            x[node], nodes[node].scale = bus.angle_start - buses[nodes[reference].bus].angle_start, 1.0
            x[node + 1] = bus.v_start
            if node == reference:
                x[node], nodes[node].scale = net.frequency, net.frequency
    for k in range(len(units)):
        unit, bus = units[k], buses[units[k].bus]
        unit.p_mode = unit.q_mode = 0
        nodes[unit.column].scale = net.base_power if unit.is_ac else net.base_power / bus.voltage
        if unit.is_ac:
            nodes[unit.column + 1].scale = net.base_power
            if unit.live and ac.holds_voltage(unit):
                x[bus.node + 1] = unit.v_set + unit.v_shift
                is_narrow = bus.holder >= 0 and units[bus.holder].q_max == units[bus.holder].q_min
                if bus.holder < 0 or bus.slack == k or is_narrow:
                    bus.holder = k
            if bus.slack == k:
                x[bus.node] = unit.f_set + unit.f_shift


def _report(net: Any) -> None:
    buses, nodes = view(net.buses, net.buses_count, BUS), view(net.nodes, net.nodes_count, NODE)
    units, x = view(net.units, net.units_count, UNIT), view(net.x, net.x_count, F64)
    net.v_min_pu, net.v_max_pu = math.inf, 0.0
    for k in range(len(buses)):
        bus, node = buses[k], buses[k].node
        bus.v = highest = x[node + 1] if bus.type == System.AC else x[node]
        if bus.type == System.BIPOLAR:
            bus.v_positive, bus.v_neutral = (x[node] - x[node + 1]) * nodes[node].live, x[node + 1]
            bus.v_negative = (x[node + 1] - x[node + 2]) * nodes[node + 2].live
            bus.v, highest = 0.5 * (bus.v_positive + bus.v_negative), max(bus.v_positive, bus.v_negative)
        elif bus.type == System.AC:
            bus.frequency = x[ac.reference_of(buses, bus)]
            bus.angle = ac.angle_of(buses, bus, x) - ac.angle_of(buses, buses[bus.datum], x)
            if bus.slack >= 0:
                bus.angle += units[bus.slack].angle
            is_far = abs(bus.frequency - net.frequency) > FREQUENCY_RANGE_PU * net.frequency
            if is_far and nodes[node].live and not net.f_min <= bus.frequency <= net.f_max:
                net.fault = Failure.OFF_FREQUENCY.value * CODE_STEP + k  # a droop line goes on, even below 0 Hz
        net.v_min_pu = min(net.v_min_pu, lowest_voltage_pu(bus, nodes, x))
        net.v_max_pu = max(net.v_max_pu, highest / bus.voltage)
    for k in range(len(units)):
        unit, bus = units[k], buses[units[k].bus]
        if not unit.live:
            unit.v, unit.frequency = bus.v if unit.is_ac else x[unit.plus] - x[unit.minus], bus.frequency
            if unit.energy == Energy.DC_BUS:
                unit.v_dc = x[buses[unit.dc_bus].node]
            elif unit.energy == Energy.CONVERTER:
                unit.v_dc = x[unit.plus] - x[unit.minus]
                unit.frequency_norm = normalised(unit.frequency, net.f_min, net.f_max)
                unit.voltage_norm = normalised(unit.v_dc, unit.v_dc_min, unit.v_dc_max)
        discharge(unit, net.dt)
