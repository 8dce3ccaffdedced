"""The DC equations and their derivatives [Said 2016, eq. 5.13-5.28], as a balance of currents at each node."""

from __future__ import annotations

import math
from typing import Any

from gridstep_core.memory import F64, view
from plant.network.availability import Energy
from plant.network.control_modes import (
    Control,
    forms_dc_side,
    forms_grid,
)
from plant.network.element import System
from plant.nodal.devices import converter_loss, normalised, raised
from plant.nodal.sparse import add
from plant.nodal.tables import BUS, LINE, LOAD, NODE, SHUNT
from plant.powerflow.ac import reference_of


def _row(net: Any, node: int) -> int:
    """The balance of an earthed or dead node gives way to v = 0, so it goes to earth's unused row."""
    nodes = view(net.nodes, net.nodes_count, NODE)
    return node if nodes[node].live and not nodes[node].pinned else len(nodes) - 1


def _add_current(net: Any, plus: int, minus: int, column: int, derivative: float) -> None:
    add(net, _row(net, plus), column, derivative)
    add(net, _row(net, minus), column, -derivative)


def _conduct(net: Any, plus: int, minus: int, current: float, conductance: float) -> None:
    """A current from `plus` to `minus`, and its derivative by the voltage between them."""
    right = view(net.right, net.right_count, F64)
    right[_row(net, plus)] -= current
    right[_row(net, minus)] += current
    _add_current(net, plus, minus, plus, conductance)
    _add_current(net, plus, minus, minus, -conductance)


def stamp_passive(net: Any) -> None:
    buses, x = view(net.buses, net.buses_count, BUS), view(net.x, net.x_count, F64)
    nodes, lines = view(net.nodes, net.nodes_count, NODE), view(net.lines, net.lines_count, LINE)
    shunts, loads = view(net.shunts, net.shunts_count, SHUNT), view(net.loads, net.loads_count, LOAD)
    for k in range(len(lines)):
        line, start, end = lines[k], buses[lines[k].start], buses[lines[k].end]
        if start.type == System.AC or not line.closed:
            continue
        line.p = line.loss = 0.0
        for conductor in range(3 if start.type == System.BIPOLAR else 1):
            plus, minus = start.node + conductor, end.node + conductor
            conductance = 1.0 / (line.neutral_resistance if conductor == 1 else line.resistance)
            current = conductance * (x[plus] - x[minus])
            _conduct(net, plus, minus, current, conductance)
            line.p += current * x[plus]
            line.loss += current * (x[plus] - x[minus])
            if conductor == 0:
                line.i = current
            elif conductor == 1:
                line.i_neutral = current
            else:
                line.i_negative = current
        net.loss += line.loss
    for k in range(len(shunts)):
        shunt = shunts[k]
        is_live = nodes[shunt.plus].live and nodes[shunt.minus].live
        if buses[shunt.bus].type != System.AC and shunt.closed and is_live:
            v = x[shunt.plus] - x[shunt.minus]
            _conduct(net, shunt.plus, shunt.minus, v / shunt.resistance, 1.0 / shunt.resistance)
            if not shunt.is_short:
                net.loss += v * v / shunt.resistance
    for k in range(len(loads)):
        load = loads[k]
        if not load.is_ac and load.online and load.live:
            load.v = x[load.plus] - x[load.minus]
            load.p = net.load_scale * load.served * load.power * raised(load.v / load.v_nominal, load.p_exponent)
            load.i = load.p / load.v
            _conduct(net, load.plus, load.minus, load.i, (load.p_exponent - 1.0) * load.i / load.v)


def current_range(unit: Any) -> tuple[float, float]:
    return max(unit.p_floor / unit.v, -unit.current_limit), min(unit.p_available / unit.v, unit.current_limit)


def stamp_unit(net: Any, unit: Any) -> None:
    """The equation of a DC unit, whose unknown is its current."""
    x, right, row = view(net.x, net.x_count, F64), view(net.right, net.right_count, F64), unit.column
    v, i = x[unit.plus] - x[unit.minus], x[row]
    unit.v, unit.i, unit.p = v, i, v * i
    _conduct(net, unit.plus, unit.minus, -i, 0.0)
    _add_current(net, unit.plus, unit.minus, row, -1.0)
    unit.p_residual = (
        unit.v_set + unit.v_shift - unit.droop * (i - unit.i_set) - unit.p_droop * (unit.p - unit.p_set) - v
    )
    if unit.p_mode == 0 and forms_grid(unit):
        right[row], by_voltage = unit.p_residual, 1.0 + unit.p_droop * i
        add(net, row, row, unit.droop + unit.p_droop * v)
    else:
        low, high = current_range(unit)
        wanted = unit.i_set if unit.control == Control.CURRENT else unit.p_set / v
        if unit.p_mode != 0:
            wanted = math.copysign(math.inf, unit.p_mode)
        target = min(max(wanted, low), high)
        is_constant = abs(target) == unit.current_limit or (unit.control == Control.CURRENT and target == wanted)
        right[row], by_voltage = target - i, 0.0 if is_constant else target / v
        add(net, row, row, 1.0)
    add(net, row, unit.plus, by_voltage)
    add(net, row, unit.minus, -by_voltage)
    if unit.energy == Energy.DC_BUS:  # the derivatives leave out the small loss
        source = view(net.buses, net.buses_count, BUS)[unit.dc_bus]
        unit.v_dc = v_dc = x[source.node]
        inductor = i
        if source.voltage < unit.v_nominal:
            inductor = 2.0 * unit.p / (v_dc + math.sqrt(max(0.0, v_dc * v_dc - 4.0 * unit.filter_resistance * unit.p)))
        unit.loss = unit.filter_resistance * inductor * inductor
        unit.p_dc = unit.p + unit.loss
        net.loss += unit.loss
        _conduct(net, source.node, unit.minus, unit.p_dc / v_dc, -unit.p_dc / (v_dc * v_dc))
        _add_current(net, source.node, unit.minus, row, v / v_dc)
        _add_current(net, source.node, unit.minus, unit.plus, i / v_dc)


def _stamp_mmc_resistors(net: Any, unit: Any, v_column: int) -> None:
    """Add an MMC's loss in its damper, and in its arms from the AC and the DC current. None circulates."""
    v, v_dc, squared = unit.v, unit.v_dc, unit.v * unit.v
    p, q = unit.p + unit.damper_conductance * squared, unit.q - unit.damper_susceptance * squared  # of the arms
    per_square = unit.filter_resistance / squared
    ac_loss = per_square * (p * p + q * q)
    # The arms pass p + ac_loss = v_dc i - dc_side_resistance i^2, whose derivative by i is `slope`.
    slope = math.sqrt(max(v_dc * v_dc - 4.0 * unit.dc_side_resistance * (p + ac_loss), 1e-6 * v_dc * v_dc))
    i = 2.0 * (p + ac_loss) / (v_dc + slope)
    loss = v_dc * i - unit.p
    unit.loss, unit.p_dc, net.loss = unit.loss + loss, unit.p_dc + loss, net.loss + loss
    _conduct(net, unit.plus, unit.minus, loss / v_dc, unit.p / (v_dc * v_dc) - i / slope)
    by_p, by_q = (1.0 + 2.0 * per_square * p) / slope, 2.0 * per_square * q / slope
    by_v = 2.0 * v * (unit.damper_conductance * by_p - unit.damper_susceptance * by_q) - 2.0 * ac_loss / (v * slope)
    _add_current(net, unit.plus, unit.minus, unit.column, by_p - 1.0 / v_dc)
    _add_current(net, unit.plus, unit.minus, unit.column + 1, by_q)
    _add_current(net, unit.plus, unit.minus, v_column, by_v)


def stamp_converter(net: Any, unit: Any) -> None:
    """The DC side of an interlinking converter. Stamp its AC side first."""
    buses, x = view(net.buses, net.buses_count, BUS), view(net.x, net.x_count, F64)
    right, row, bus = view(net.right, net.right_count, F64), unit.column, buses[unit.bus]
    v = x[unit.plus] - x[unit.minus]
    unit.v_dc, unit.loss = v, converter_loss(unit, unit.i)
    unit.p_dc, unit.s = unit.p + unit.loss, math.hypot(unit.p, unit.q)
    net.loss += unit.loss
    _conduct(net, unit.plus, unit.minus, unit.p_dc / v, -unit.p_dc / (v * v))
    by_log_current = (unit.loss_linear + 2.0 * unit.loss_quadratic * unit.i) * unit.i / v
    square = max(unit.p * unit.p + unit.q * unit.q, 1e-30)
    _add_current(net, unit.plus, unit.minus, row, 1.0 / v + by_log_current * unit.p / square)
    _add_current(net, unit.plus, unit.minus, row + 1, by_log_current * unit.q / square)
    _add_current(net, unit.plus, unit.minus, bus.node + 1, -by_log_current / unit.v)
    if unit.damper_conductance:
        _stamp_mmc_resistors(net, unit, bus.node + 1)
    unit.frequency_norm = normalised(unit.frequency, net.f_min, net.f_max)
    unit.voltage_norm = normalised(v, unit.v_dc_min, unit.v_dc_max)
    if not forms_dc_side(unit):
        return
    is_sharing = unit.control == Control.SHARING
    unit.p_residual = unit.voltage_norm - unit.frequency_norm if is_sharing else v - unit.v_dc_set
    if unit.p_mode == 0:
        by_voltage = 2.0 / (unit.v_dc_max - unit.v_dc_min) if is_sharing else 1.0
        right[row] = -unit.p_residual
        add(net, row, unit.plus, by_voltage)
        add(net, row, unit.minus, -by_voltage)
        if is_sharing:
            add(net, row, reference_of(buses, bus), -2.0 / (net.f_max - net.f_min))
