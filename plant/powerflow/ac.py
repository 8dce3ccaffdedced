"""The AC equations and their derivatives [Said 2016, eq. 5.1-5.10 and 5.26-5.37].

A bus has two rows, the power that leaves it, and two unknowns, its angle and its magnitude. One bus of each
island, the reference, has the angle zero, and its first unknown is the island's frequency instead.
`right` collects minus the residuals.
"""

from __future__ import annotations

import cmath
import math
from typing import Any

from gridstep_core.memory import F64, view
from plant.network.availability import Energy
from plant.network.control_modes import (
    Control,
    forms_dc_side,
    forms_grid,
    holds_frequency,
    regulates_voltage,
)
from plant.network.element import System
from plant.nodal.devices import SUPPORT_SLOPE, raised
from plant.nodal.sparse import add
from plant.nodal.tables import BUS, LINE, LOAD, NODE, SHUNT, UNIT

SQRT3 = math.sqrt(3)
_LARGE_ADMITTANCE_PU = 1e3  # a breaker has 1e6


def reference_of(buses: Any, bus: Any) -> int:
    """The node that holds its island's frequency. Without a slack, its column is dense, so it comes last."""
    return int(buses[bus.datum if bus.slack >= 0 else bus.island].node)


def angle_of(buses: Any, bus: Any, x: Any) -> float:
    return 0.0 if bus.node == reference_of(buses, bus) else float(x[bus.node])


def _add_power(net: Any, node: int, column: int, derivative: complex) -> None:
    add(net, node, column, derivative.real)
    add(net, node + 1, column, derivative.imag)


def _draw(net: Any, bus: Any, power: complex, by_voltage: complex, by_frequency: complex) -> None:
    """A power that leaves a bus, with its derivatives."""
    right = view(net.right, net.right_count, F64)
    right[bus.node] -= power.real
    right[bus.node + 1] -= power.imag
    _add_power(net, bus.node, bus.node + 1, by_voltage)
    if bus.slack < 0:
        _add_power(net, bus.node, reference_of(view(net.buses, net.buses_count, BUS), bus), by_frequency)


def stamp_passive(net: Any) -> None:
    buses, x = view(net.buses, net.buses_count, BUS), view(net.x, net.x_count, F64)
    nodes, lines = view(net.nodes, net.nodes_count, NODE), view(net.lines, net.lines_count, LINE)
    shunts, loads = view(net.shunts, net.shunts_count, SHUNT), view(net.loads, net.loads_count, LOAD)
    for k in range(len(lines)):
        bus = buses[lines[k].start]
        if bus.type == System.AC and lines[k].closed and nodes[bus.node].live:
            _stamp_line(net, lines[k], buses, x)
    for k in range(len(shunts)):
        shunt, bus = shunts[k], buses[shunts[k].bus]
        if bus.type == System.AC and shunt.closed and nodes[bus.node].live:
            v, frequency = x[bus.node + 1], x[reference_of(buses, bus)]
            inductive, capacitive = 1.0 / (math.tau * frequency * shunt.inductance), math.tau * frequency
            capacitive *= shunt.capacitance
            power = v * v * complex(1.0 / shunt.resistance, inductive - capacitive)
            _draw(net, bus, power, 2.0 * power / v, complex(0.0, -v * v * (inductive + capacitive) / frequency))
            if not shunt.is_short:
                net.loss += power.real
    for k in range(len(loads)):
        load, bus = loads[k], buses[loads[k].bus]
        if load.is_ac and load.online and load.live:
            v, deviation = x[bus.node + 1], x[reference_of(buses, bus)] / net.frequency - 1.0
            p = net.load_scale * load.served * load.power * raised(v / load.v_nominal, load.p_exponent)
            q = net.load_scale * load.served * load.reactive_power * raised(v / load.v_nominal, load.q_exponent)
            load.p, load.q = p * (1.0 + load.p_frequency * deviation), q * (1.0 + load.q_frequency * deviation)
            load.v, load.i = v, math.hypot(load.p, load.q) / (SQRT3 * v)
            by_voltage = complex(load.p * load.p_exponent / v, load.q * load.q_exponent / v)
            by_frequency = complex(p * load.p_frequency, q * load.q_frequency) / net.frequency
            _draw(net, bus, complex(load.p, load.q), by_voltage, by_frequency)


def _stamp_line(net: Any, line: Any, buses: Any, x: Any) -> None:
    start, end = buses[line.start], buses[line.end]
    reference = reference_of(buses, start)
    omega = math.tau * x[reference]
    # Conjugates of the admittances, and their derivatives by the frequency.
    series = 1.0 / complex(line.resistance, -omega * line.inductance)
    series_slope = complex(0.0, math.tau * line.inductance) * series * series
    total = series - complex(0.0, 0.5 * omega * line.capacitance)
    total_slope = series_slope - complex(0.0, math.pi * line.capacitance)
    v_start, v_end = x[start.node + 1] / line.ratio, x[end.node + 1]
    across = cmath.rect(v_start * v_end, angle_of(buses, start, x) - angle_of(buses, end, x) - line.shift)
    is_stiff = abs(series.real) + abs(series.imag) > _LARGE_ADMITTANCE_PU * net.base_power / (v_start * v_end)
    line.loss = 0.0
    for side in range(2):
        near, far = (start, end) if side == 0 else (end, start)
        square, product = (v_start * v_start, across) if side == 0 else (v_end * v_end, across.conjugate())
        own, cross = square * total, -product * series
        power, by_frequency = own + cross, square * total_slope - product * series_slope
        if is_stiff and product.real > 0.0:  # the rounding of that sum would exceed Newton's tolerance
            v_near, v_far = (v_start, v_end) if side == 0 else (v_end, v_start)
            power = _square_less_product(v_near, v_far, product) * series + square * (total - series)
        _draw(net, near, power, (2.0 * own + cross) / x[near.node + 1], by_frequency)
        _add_power(net, near.node, far.node + 1, cross / x[far.node + 1])
        if near.node != reference:
            _add_power(net, near.node, near.node, 1j * cross)
        if far.node != reference:
            _add_power(net, near.node, far.node, -1j * cross)
        line.loss += power.real
        if side == 0:
            line.p, line.q = power.real, power.imag
            line.i = abs(power) / (SQRT3 * x[start.node + 1])
    net.loss += line.loss


def _square_less_product(v_near: float, v_far: float, product: complex) -> complex:
    """Return v_near^2 - `product` without cancellation. `product` has the magnitude v_near v_far."""
    sag = product.imag * product.imag / (v_near * v_far + product.real)
    return complex(v_near * (v_near - v_far) + sag, -product.imag)


def holds_voltage(unit: Any) -> bool:
    """Whether it regulates the voltage without droop."""
    return bool(regulates_voltage(unit) and (unit.control != Control.DROOP or unit.q_droop == 0))


def stamp_unit(net: Any, index: int) -> None:
    """The equations of an AC unit, for its p and q. A residual is positive when its control asks for more."""
    units, buses = view(net.units, net.units_count, UNIT), view(net.buses, net.buses_count, BUS)
    x, right = view(net.x, net.x_count, F64), view(net.right, net.right_count, F64)
    unit = units[index]
    bus, row = buses[unit.bus], unit.column
    reference = reference_of(buses, bus)
    unit.p, unit.q, unit.v, unit.frequency = x[row], x[row + 1], x[bus.node + 1], x[reference]
    unit.i = math.hypot(unit.p, unit.q) / (SQRT3 * unit.v)
    right[bus.node] += unit.p
    right[bus.node + 1] += unit.q
    add(net, bus.node, row, -1.0)
    add(net, bus.node + 1, row + 1, -1.0)
    unit.p_residual = unit.f_set + unit.f_shift - unit.f_droop * (unit.p - unit.p_set) - unit.frequency
    if unit.p_mode != 0:
        right[row] = (unit.p_available if unit.p_mode > 0 else unit.p_floor) - unit.p
        add(net, row, row, 1.0)
    elif holds_frequency(unit) and bus.slack != index:  # a second slack holds its angle to the first
        right[row] = unit.angle - units[bus.slack].angle - angle_of(buses, bus, x)
        add(net, row, bus.node, 0.0 if bus.node == reference else 1.0)
    elif forms_grid(unit):
        right[row] = unit.p_residual
        add(net, row, reference, 1.0)
        add(net, row, row, unit.f_droop)
    elif not forms_dc_side(unit):  # the DC side has the equation of the other two modes
        is_bound = net.enforce_limits or unit.energy != Energy.FUEL
        right[row] = (min(max(unit.p_set, unit.p_floor), unit.p_available) if is_bound else unit.p_set) - unit.p
        add(net, row, row, 1.0)
    _stamp_reactive(net, unit, bus, units[bus.holder], bus.holder >= 0 and bus.holder != index)


def _stamp_reactive(net: Any, unit: Any, bus: Any, holder: Any, follows: bool) -> None:
    right, row = view(net.right, net.right_count, F64), unit.column + 1
    p, q, v = unit.p, unit.q, unit.v
    reactance = math.tau * net.frequency * unit.virtual_inductance
    along, across = (unit.virtual_resistance * p + reactance * q) / v, (reactance * p - unit.virtual_resistance * q) / v
    inner = math.hypot(v + along, across)  # the voltage behind the virtual impedance
    unit.q_residual = unit.v_set + unit.v_shift - unit.q_droop * (q - unit.q_set) - inner
    unit.q_floor, unit.q_ceiling, slope = unit.q_min, unit.q_max, 0.0
    if unit.energy == Energy.CONVERTER and unit.control != Control.AC_SLACK:
        room = math.sqrt(max(0.0, unit.rating * unit.rating - p * p))  # [Said 2016, eq. 5.24]
        slope = -p / room if room > 1e-3 * unit.rating else 0.0
        if unit.control == Control.SHARING and room > SUPPORT_SLOPE * p:
            room, slope = max(0.0, SUPPORT_SLOPE * p), SUPPORT_SLOPE if p > 0.0 else 0.0
        unit.q_floor, unit.q_ceiling = max(unit.q_min, -room), min(unit.q_max, room)
    target = unit.q_set
    if unit.q_mode != 0:
        target = math.copysign(math.inf, unit.q_mode)
    elif holds_voltage(unit) and follows:  # units that hold one bus share by their ranges
        ratio = (unit.q_max - unit.q_min) / (holder.q_max - holder.q_min)
        q_holder = view(net.x, net.x_count, F64)[holder.column + 1]
        is_ranged = math.isfinite(ratio * holder.q_min * unit.q_min)
        right[row] = (unit.q_min + ratio * (q_holder - holder.q_min) if is_ranged else q_holder) - q
        add(net, row, row, 1.0)
        add(net, row, holder.column + 1, -ratio if is_ranged else -1.0)
        return
    elif holds_voltage(unit) or unit.q_droop > 0.0:
        right[row] = unit.q_residual
        add(net, row, bus.node + 1, ((v + along) * (v - along) - across * across) / (v * inner))
        add(net, row, row - 1, ((v + along) * unit.virtual_resistance + across * reactance) / (v * inner))
        add(net, row, row, unit.q_droop + ((v + along) * reactance - across * unit.virtual_resistance) / (v * inner))
        return
    if net.enforce_limits or unit.q_mode != 0 or unit.energy == Energy.CONVERTER:
        if target > unit.q_ceiling and unit.q_ceiling < unit.q_max:
            add(net, row, row - 1, -slope)
        elif target < unit.q_floor and unit.q_floor > unit.q_min:
            add(net, row, row - 1, slope)
        target = min(max(target, unit.q_floor), unit.q_ceiling)
    right[row] = target - q
    add(net, row, row, 1.0)
