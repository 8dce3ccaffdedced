"""Which parts of a network hang together as its switches stand, and which of them something forms."""

from __future__ import annotations

from typing import Any

from gridstep_core.memory import view
from plant.network.availability import Energy
from plant.network.control_modes import (
    Control,
    forms_dc_side,
    forms_grid,
    holds_frequency,
)
from plant.network.element import System
from plant.nodal.tables import BUS, CODE_STEP, LINE, LOAD, NODE, UNIT, Failure


def root(nodes: Any, node: int) -> int:
    while nodes[node].parent != node:
        nodes[node].parent = nodes[nodes[node].parent].parent
        node = nodes[node].parent
    return node


def join(nodes: Any, first: int, second: int) -> bool:
    """The higher number becomes the root. So earth stays one, and another root is eliminated last of its island."""
    first, second = root(nodes, first), root(nodes, second)
    nodes[min(first, second)].parent = max(first, second)
    return first != second


def find_islands(net: Any) -> None:
    """Set each bus's `island`, `slack` and `datum`, and `live` on nodes, loads and units.

    A node is live if lines and forming units tie it to earth. It is a fault if no bus of a subgrid is.
    """
    buses, nodes = view(net.buses, net.buses_count, BUS), view(net.nodes, net.nodes_count, NODE)
    lines, units = view(net.lines, net.lines_count, LINE), view(net.units, net.units_count, UNIT)
    loads = view(net.loads, net.loads_count, LOAD)
    earth = len(nodes) - 1
    for k in range(len(nodes)):
        nodes[k].parent, nodes[k].pinned = k, 0
    for k in range(len(lines)):
        start, end = buses[lines[k].start], buses[lines[k].end]
        if lines[k].closed:
            for conductor in range(3 if start.type == System.BIPOLAR else 1):
                join(nodes, start.node + conductor, end.node + conductor)
    for k in range(len(buses)):
        buses[k].island, buses[k].slack, buses[k].datum = nodes[root(nodes, buses[k].node)].bus, -1, -1
    for by_default in range(2):  # a neutral that has lost its earth is measured from its first bus
        for k in range(len(buses)):
            if buses[k].type == System.BIPOLAR and (buses[k].grounded or by_default == 1):
                joined = join(nodes, buses[k].node + 1, earth)
                nodes[buses[k].node + 1].pinned |= int(joined or buses[k].grounded)
    while _form(buses, nodes, units):
        pass
    for k in range(len(nodes)):
        nodes[k].live = int(root(nodes, k) == earth)
    for k in range(len(loads)):
        loads[k].live = nodes[loads[k].plus].live & nodes[loads[k].minus].live
    for k in range(len(units)):
        unit = units[k]
        unit.live = int(unit.online) & nodes[unit.plus].live & nodes[unit.minus].live
        if unit.is_ac:
            unit.live &= nodes[buses[unit.bus].node].live
            island = buses[buses[unit.bus].island]
            if unit.live and holds_frequency(unit) and island.slack < 0:
                island.slack, island.datum = k, unit.bus
        elif unit.energy == Energy.DC_BUS:
            unit.live &= nodes[buses[unit.dc_bus].node].live
        unit.connected = unit.live != 0
    for k in range(len(buses)):
        island = buses[buses[k].island]
        if island.datum < 0:
            island.datum = k
        buses[k].slack, buses[k].datum, buses[k].fed = island.slack, island.datum, 0
    net.dead_buses = 0
    for k in range(len(buses)):
        bus = buses[k]
        live_poles = nodes[bus.node].live + (2 * nodes[bus.node + 2].live if bus.type == System.BIPOLAR else 0)
        if bus.live_poles & ~live_poles:
            bus.lost = net.lost = 1
        bus.live_poles = live_poles
        if live_poles:
            buses[bus.subgrid].fed = 1
        else:
            net.dead_buses += 1
    for k in range(len(buses)):
        if buses[k].subgrid == k and not buses[k].fed:
            net.fault = Failure.UNFORMED.value * CODE_STEP + k


def _form(buses: Any, nodes: Any, units: Any) -> bool:
    """Tie what each forming unit forms. A converter forms one side only when its other side is live."""
    earth, changed = len(nodes) - 1, False
    for k in range(len(units)):
        unit, ac_node = units[k], buses[units[k].bus].node
        control = unit.control
        if not unit.online:
            continue
        if unit.energy == Energy.CONVERTER:
            if control == Control.AC_SLACK and root(nodes, unit.plus) == root(nodes, unit.minus) == earth:
                changed |= join(nodes, ac_node, earth)
            elif forms_dc_side(unit) and root(nodes, ac_node) == earth:
                changed |= join(nodes, unit.plus, unit.minus)
        elif forms_grid(unit) and (unit.energy != Energy.DC_BUS or root(nodes, buses[unit.dc_bus].node) == earth):
            changed |= join(nodes, unit.plus, unit.minus)
    return changed
