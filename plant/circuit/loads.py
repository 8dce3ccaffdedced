"""Loads in the time domain: admittances that follow the voltage, so that they draw their power.

The reactive part is an inductor or a capacitor of unit admittance, with a small series resistance, whose current
is scaled. The matrix holds the conductance that was last `stamped`; a small difference from it is injected.

A negative conductance would be unstable behind any inductance. So a load that exports is a positive one, beside a
source of twice its current at the fundamental of the voltage.

An ideal DC load is instead its own tangent at the last voltage: a conductance, negative under constant power, beside
a source. It then has no lag, which would damp the very instability that it should show.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gridstep_core.block import unchecked
from gridstep_core.memory import F64, view
from plant.circuit.branches import BRANCH, stamp_conductance
from plant.nodal.devices import raised
from plant.nodal.islands import join, root
from plant.nodal.tables import BUS, CODE_STEP, LINE, LOAD, NODE, Failure

LOWEST_PU = 0.7  # below this, every load is a constant impedance
RIDE_THROUGH_S = 0.3
_SERIES_RESISTANCE = 0.1  # of the reactance: an offset in the current dies out within a few cycles
_RESTAMP = 0.02
_JUMP = 0.1
_EXPORT_RATE = 400.0  # 1/s, at which an exporting load follows the voltage's waveform


@unchecked
def adapt(net: Any, load: Any, frequency: float) -> None:
    """Set its admittance for the coming step, and ask for a new matrix if that has moved far."""
    square = max(load.v_squared, LOWEST_PU * LOWEST_PU)
    level, deviation = math.sqrt(square), frequency / net.frequency - 1.0
    scale = load.served * load.online / (square * load.v_nominal * load.v_nominal)
    load.conductance = total = scale * load.power * raised(level, load.p_exponent)
    if load.is_ac:
        load.conductance *= 1.0 + load.p_frequency * deviation
        reactive = scale * load.reactive_power * raised(level, load.q_exponent) * (1.0 + load.q_frequency * deviation)
        if reactive * load.sense < 0.0:
            load.sense = -load.sense
            for phase in range(3):
                load.stored[phase] = -load.stored[phase]
        size = abs(reactive)
        load.series = _SERIES_RESISTANCE
        if 0.0 <= load.conductance < 2.0 * _SERIES_RESISTANCE * size:
            load.series = 0.5 * load.conductance / size
        load.conductance -= load.series * size
        load.susceptance = size * (1.0 + load.series * load.series)
        load.companion = math.pi * frequency * net.dt  # of a unit capacitor
        if load.sense > 0.0:
            load.companion = 1.0 / load.companion
        load.gain = 1.0 / (load.series + load.companion)
        total = load.conductance + load.susceptance * load.gain
    load.export = 0.0
    if load.is_ideal and _take_tangent(net, load):
        return
    if load.conductance < 0.0:
        total -= (1 + load.live) * load.conductance  # cut off, it gives nothing and takes nothing
        load.export = -2.0 * load.conductance * load.live
    load.total = total
    if abs(total - load.stamped) > _RESTAMP * load.stamped:
        net.stale = 1
        net.damping |= int(abs(total - load.stamped) > _JUMP * load.stamped)


def _take_tangent(net: Any, load: Any) -> bool:
    """Linearise an ideal DC load, unless it has no capacitor that outweighs a negative conductance in one step."""
    slope = load.conductance
    if load.v_squared > LOWEST_PU * LOWEST_PU:
        slope *= load.p_exponent - 1.0
    if not (load.live and (load.buffer > abs(slope) or load.conductance < 0.0 < slope)):
        return False
    load.total, load.export = slope, slope - load.conductance
    net.stale |= int(abs(slope - load.stamped) > _RESTAMP * abs(load.stamped))
    demand = load.power * load.served * load.online  # a swing of the voltage is no jump, and must not be damped
    is_jump = abs(demand - load.demand_seen) > _JUMP * abs(load.demand_seen)
    net.stale, net.damping, load.demand_seen = net.stale | is_jump, net.damping | is_jump, demand
    return True


def find_buffers(net: Any) -> None:
    """Give each load C / dt of the capacitors that both its terminals now reach through no inductance."""
    nodes, branches = view(net.nodes, net.nodes_count, NODE), view(net.branches, net.branches_count, BRANCH)
    lines, loads = view(net.lines, net.lines_count, LINE), view(net.loads, net.loads_count, LOAD)
    buffers = view(net.right, net.right_count, F64)  # free until the step fills it
    for k in range(len(nodes)):
        nodes[k].parent, buffers[k] = k, 0.0
    for k in range(len(lines)):
        for index in range(lines[k].branch, lines[k].branch + lines[k].branch_count):
            if branches[index].closed and branches[index].by_u == 0.0:  # a resistor
                join(nodes, np.int64(branches[index].a), np.int64(branches[index].b))  # type: ignore[arg-type]
    for k in range(len(branches)):
        if branches[k].closed and branches[k].by_i == -1.0:  # a capacitor
            for node in (branches[k].a, branches[k].b):
                buffers[root(nodes, np.int64(node))] += 0.5 * branches[k].g  # type: ignore[arg-type]
    buffers[len(nodes) - 1] = math.inf  # earth
    for k in range(len(loads)):
        loads[k].buffer = min(buffers[root(nodes, loads[k].plus)], buffers[root(nodes, loads[k].minus)])


@unchecked
def follow_voltage(load: Any) -> None:
    """Update the square of the voltage, in per unit, to which it adapts in the next step."""
    square = (load.v / load.v_nominal) ** 2
    if load.by_phase:  # each phase counts by its share, so that the whole load draws its power
        square = 0.0
        for phase in range(3):
            square += 1.5 * load.shares[phase] * (load.wave[phase] ** 2 + load.lag[phase] ** 2) / load.v_nominal**2
    load.v_squared += load.smoothing * (square - load.v_squared)


@unchecked
def _watch(net: Any, load: Any, index: int) -> None:
    is_low = load.v_squared < LOWEST_PU * LOWEST_PU and load.total > 0.0 and load.p_exponent < 2.0
    # A load that is cut off stays on its bus, and drains the capacitors there. That is no collapse.
    load.low_for = load.low_for + net.dt if is_low and load.live and not net.shorted else 0.0
    if load.low_for > RIDE_THROUGH_S:
        net.fault = Failure.LOW_VOLTAGE.value * CODE_STEP + index


@unchecked
def _track_fundamental(net: Any, load: Any, frequency: float) -> None:
    """Foresee each phase's fundamental at the end of the step, by an oscillator that is pulled towards the voltage."""
    x = view(net.x, net.x_count, F64)
    angle = math.tau * frequency * net.dt
    cosine, sine = math.cos(angle), math.sin(angle)
    for phase in range(3 if load.is_ac else 1):
        v, wave, lag = x[load.plus + phase] - x[load.minus], load.wave[phase], load.lag[phase]
        if not load.is_ac:
            filtered = wave + _EXPORT_RATE * net.dt / (1.0 + _EXPORT_RATE * net.dt) * (v - wave)
            load.wave[0] = filtered if load.tracking and not load.is_ideal else v
            continue
        if not load.tracking:  # take the voltages as balanced
            wave, lag = v, (x[load.plus + (phase + 1) % 3] - x[load.plus + (phase + 2) % 3]) / math.sqrt(3.0)
        wave += _EXPORT_RATE * net.dt * (v - wave)
        load.wave[phase], load.lag[phase] = wave * cosine - lag * sine, wave * sine + lag * cosine


def stamp_loads(net: Any) -> None:
    loads = view(net.loads, net.loads_count, LOAD)
    for k in range(len(loads)):
        load = loads[k]
        load.stamped = load.total
        for phase in range(3 if load.is_ac else 1):
            share = 3.0 * load.shares[phase] if load.is_ac else 1.0
            stamp_conductance(net, load.plus + phase, load.minus, share * load.total)


@unchecked
def inject_loads(net: Any, half: bool, adapting: bool) -> None:
    """May be repeated within a step. If `adapting`, each load is first adapted, while its row is in the cache."""
    loads, right = view(net.loads, net.loads_count, LOAD), view(net.right, net.right_count, F64)
    x, earlier = view(net.x, net.x_count, F64), view(net.earlier, net.earlier_count, F64)
    buses = view(net.buses, net.buses_count, BUS)
    for k in range(len(loads)):
        load = loads[k]
        if adapting:
            adapt(net, load, buses[load.bus].frequency)
            _watch(net, load, k)
            tracks = load.export != 0.0 or load.by_phase != 0
            if tracks:
                _track_fundamental(net, load, buses[load.bus].frequency)
            load.tracking = tracks
        excess = load.total - load.stamped
        if not load.is_ac:
            v = x[load.plus] - x[load.minus]
            foreseen = v if half else 2.0 * v - earlier[load.plus] + earlier[load.minus]
            load.injected[0] = current = excess * foreseen - load.export * load.wave[0]
            right[load.plus] -= current
            right[load.minus] += current
            continue
        if load.sense > 0.0:
            by_v, by_stored = (0.0, load.companion) if half else (1.0, load.companion - load.series)
        else:
            by_v, by_stored = -1.0, load.series if half else load.series - load.companion
        for phase in range(3):
            node = load.plus + phase
            load.history[phase] = history = load.gain * (by_v * x[node] + by_stored * load.stored[phase])
            foreseen = x[node] if half else 2.0 * net.turn_cosine * x[node] - earlier[node]
            load.injected[phase] = current = (
                load.susceptance * history + excess * foreseen - load.export * load.wave[phase]
            )
            right[node] -= 3.0 * load.shares[phase] * current
