"""The units that need no model of their own: ideal DC sources, and averaged bridges behind an LC filter.

A unit's branches are its inductors, then its capacitors, then a converter's DC capacitor.
"""

from __future__ import annotations

import math
from typing import Any

from gridstep_core.block import unchecked
from gridstep_core.memory import F64, view
from plant.circuit.branches import BRANCH
from plant.circuit.saturation import mark_saturated
from plant.circuit.takeover import ALL_PHASES, shown
from plant.network.availability import Energy
from plant.network.control_modes import Control
from plant.network.element import System
from plant.nodal.tables import BUS, UNIT

PEAK = math.sqrt(2 / 3)  # of a phase voltage, over the rms voltage between lines
JUMP_PU = 1e-3
_AC_HEADROOM, _DC_HEADROOM = 1.5, 2.0  # the most that a bridge can make, in pu


@unchecked
def watch_sources(net: Any) -> None:
    """A jump of an ideal source needs damping, as a switch does."""
    units = view(net.units, net.units_count, UNIT)
    net.sagging, net.time = 0, net.time + net.period
    for k in range(len(units)):
        unit = units[k]
        if unit.control == Control.SLACK:
            voltage = unit.v_set + unit.v_shift
            if unit.follows_e:
                _watch_for_zeros(net, unit)
                if not unit.is_ac:
                    unit.follows_e |= unit.e != unit.v_seen and net.time > unit.given_from[0]
                    unit.e = voltage = unit.e if unit.follows_e & ALL_PHASES else shown(voltage, unit.v_seen)
                net.sagging |= unit.live and unit.follows_e & ALL_PHASES != 0
            net.damping |= int(abs(voltage - unit.v_seen) > JUMP_PU * unit.v_nominal)
            unit.v_seen = voltage
    if net.injecting:
        _watch_injections(net)


@unchecked
def _watch_injections(net: Any) -> None:
    """Damp where injected currents begin or cease to change, as a bus with only inductors would ring for good."""
    buses, before = view(net.buses, net.buses_count, BUS), view(net.change, net.change_count, F64)
    is_changing = 0
    for k in range(len(buses)):
        for conductor in range(1 if buses[k].type == System.DC else 3):
            is_changing |= int(buses[k].i_injected[conductor] != before[buses[k].node + conductor])
    net.damping |= int(is_changing != net.injection_changing)
    net.injection_changing = is_changing


@unchecked
def _inject_currents(net: Any) -> None:
    """Each goes in a straight line from its value at the end of the last period, which the table `change` keeps."""
    buses, before = view(net.buses, net.buses_count, BUS), view(net.change, net.change_count, F64)
    right, to_go = view(net.right, net.right_count, F64), 1.0 - net.elapsed / net.period
    is_last = to_go * net.period < 0.5 * net.span
    for k in range(len(buses)):
        for conductor in range(1 if buses[k].type == System.DC else 3):
            node, current = buses[k].node + conductor, buses[k].i_injected[conductor]
            if is_last:
                before[node] = current
            right[node] += current + to_go * (before[node] - current)


@unchecked
def _watch_for_zeros(net: Any, unit: Any) -> None:
    """Keep the time up to which a source has been given nothing but 0 V."""
    e = abs(unit.e_abc[0]) + abs(unit.e_abc[1]) + abs(unit.e_abc[2]) if unit.is_ac else unit.e
    if e == 0.0 and net.time < max(unit.zero_until, unit.given_from[0]) + 1.5 * net.period:
        unit.zero_until = net.time


@unchecked
def drive_sources(net: Any, half: bool) -> None:
    units, branches = view(net.units, net.units_count, UNIT), view(net.branches, net.branches_count, BRANCH)
    right = view(net.right, net.right_count, F64)
    if net.injecting:
        _inject_currents(net)
    for k in range(len(units)):
        unit = units[k]
        if unit.is_modelled:
            continue
        if unit.control == Control.SLACK:
            branches[unit.branch].source = unit.v_seen * branches[unit.branch].g
        elif unit.live:
            highest, lowest, limit = _DC_HEADROOM * unit.v_nominal, 0.0, unit.current_limit
            if unit.is_ac:
                highest, limit = _AC_HEADROOM * PEAK * unit.v_nominal, math.sqrt(2.0) * limit
                if unit.energy == Energy.CONVERTER:
                    highest *= max(unit.v_dc, 0.0) / unit.v_dc_nominal
                    drawn = unit.p_dc / max(unit.v_dc, 0.1 * unit.v_dc_nominal)
                    right[unit.plus] -= drawn
                    right[unit.minus] += drawn
                lowest = -highest
            # Without a neutral the common mode drives no current. Left in, it would ring at the star point.
            common = (unit.e_abc[0] + unit.e_abc[1] + unit.e_abc[2]) * (1.0 / 3.0) if unit.wires == 3 else 0.0
            slope, total = unit.filter_inductance / net.dt, 0.0
            for phase in range(3 if unit.is_ac else 1):
                branch = branches[unit.branch + phase]
                # The bridge's own protection: no more voltage than takes the current to its limit in one step.
                holding = unit.filter_resistance * branch.i - branch.u
                e = unit.e_abc[phase] - common if unit.is_ac else unit.e
                e = min(max(e, holding - slope * (limit + branch.i)), holding + slope * (limit - branch.i))
                if not lowest <= e <= highest:
                    e = min(max(e, lowest), highest)
                    mark_saturated(net, unit)
                branch.source = branch.g * e * (1.0 if half else 2.0)
                total += branch.source
            for phase in range(3 if unit.wires == 3 else 0):
                branches[unit.branch + phase].source -= total * (1.0 / 3.0)
