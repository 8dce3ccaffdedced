"""One step of the circuit."""

from __future__ import annotations

from typing import Any

from gridstep_core.block import unchecked
from gridstep_core.memory import F64, view
from plant.circuit import branches, loads, meters, sources
from plant.circuit.switches import operate_switches
from plant.nodal import sparse
from plant.nodal.tables import CODE_STEP, NODE, Failure


@unchecked
def advance(net: Any) -> None:
    x, earlier = view(net.x, net.x_count, F64), view(net.earlier, net.earlier_count, F64)
    right, nodes = view(net.right, net.right_count, F64), view(net.nodes, net.nodes_count, NODE)
    operate_switches(net)
    sources.watch_sources(net)
    loads.adapt_loads(net)
    if net.stale and not net.fault:
        sparse.clear(net)
        for k in range(len(nodes)):
            sparse.add(net, k, k, nodes[k].scale)
        branches.stamp_branches(net)
        loads.stamp_loads(net)
        net.iterations += 1
        if not sparse.factorise(net):
            net.fault = Failure.SINGULAR.value * CODE_STEP
    if net.fault:
        return
    half = net.damping != 0
    for part in range(2 if half else 1):
        for k in range(len(right)):
            right[k] = 0.0
        sources.drive_sources(net, half)
        branches.inject_histories(net, half)
        loads.inject_loads(net, half)
        for k in range(len(x) if part == 0 else 0):
            earlier[k] = x[k]
        sparse.solve(net, net.x)
        branches.update_currents(net)
        loads.update_loads(net)
    net.started, net.stale, net.damping = 1, 0, 0
    meters.measure_buses(net)
    meters.measure_passive(net)
    meters.measure_units(net)
