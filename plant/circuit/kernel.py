"""One period of the circuit, in one or more substeps."""

from __future__ import annotations

from typing import Any

from gridstep_core.block import unchecked
from gridstep_core.memory import F64, view
from plant.circuit import branches, loads, meters, sources
from plant.circuit.models.base import Stage, call_models
from plant.circuit.switches import operate_switches
from plant.nodal import sparse
from plant.nodal.tables import CODE_STEP, NODE, Failure


@unchecked
def advance(net: Any) -> None:
    """A large network's tables outgrow the cache, so the usual step walks each as seldom as it can."""
    x, earlier = view(net.x, net.x_count, F64), view(net.earlier, net.earlier_count, F64)
    sources.watch_sources(net)
    call_models(net, Stage.BEGIN.value)
    net.elapsed = 0.0
    for substep in range(net.substeps):
        net.substep = substep
        if substep == 0 or net.arcing:
            operate_switches(net)
            if net.stale and net.has_ideal_loads:
                loads.find_buffers(net)
        _begin_with_loads(net, net.damping != 0, True)  # this stands unless the matrix or the rule changes
        if net.stale and not net.fault:
            _factorise(net)
        if net.fault:
            return
        half = net.damping != 0
        parts = 2 if half else 1
        net.half, net.span = half, net.dt / parts
        for part in range(parts):
            if half or net.stale:
                _begin_with_loads(net, half, False)
            net.elapsed += net.span
            sources.drive_sources(net, half)
            call_models(net, Stage.DRIVE.value)
            branches.inject_histories(net, half)
            for k in range(len(x) if part == 0 else 0):
                earlier[k] = x[k]
            sparse.solve(net, net.x)
            meters.measure_loads(net, part == parts - 1)
            branches.update_currents(net)
            if net.pulsed:
                meters.average_currents(net)
            call_models(net, Stage.UPDATE.value)
        net.started, net.stale, net.damping = 1, 0, 0
    meters.measure_passive(net)
    meters.measure_buses(net)
    meters.measure_units(net)
    call_models(net, Stage.MEASURE.value)
    meters.account_for_energy(net)


@unchecked
def _begin_with_loads(net: Any, half: bool, adapting: bool) -> None:
    right = view(net.right, net.right_count, F64)
    for k in range(len(right)):
        right[k] = 0.0
    loads.inject_loads(net, half, adapting)


def _factorise(net: Any) -> None:
    nodes = view(net.nodes, net.nodes_count, NODE)
    sparse.clear(net)
    for k in range(len(nodes)):
        sparse.add(net, k, k, nodes[k].scale)
    branches.stamp_branches(net)
    loads.stamp_loads(net)
    net.iterations += 1
    if not sparse.factorise(net):
        net.fault = Failure.SINGULAR.value * CODE_STEP
