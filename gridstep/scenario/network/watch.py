"""Gives each table of agents that can converge a monitor of its own name, a check and a plot."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from controller.agents.convergence import IterativeAgent
from controller.agents.limits import GridLimits
from controller.agents.monitor import GroupMonitor
from gridstep.scenario.catalogue import is_shipped
from gridstep.scenario.draft import Draft
from gridstep_core.assembly import Assembly
from gridstep_core.fields import Role

if TYPE_CHECKING:
    from gridstep.scenario.network.controls import Attached

_LEAST_ROOM = 256  # so that most groups share one compiled step
_TOTALS = ("cost", "revenue", "power", "shed")
_VERDICTS = ("converged", "alone", "residual")


def add_watches(draft: Draft, attached: list[Attached]) -> None:
    groups: dict[str, list[Attached]] = {}
    for agent in attached:
        if isinstance(draft.assembly.tasks[agent.name].record.block, IterativeAgent):
            groups.setdefault(agent.where, []).append(agent)
    for where, agents in groups.items():
        with draft.problems.at(where):
            _add_watch(draft, where.removeprefix("controls."), agents)


def _add_watch(draft: Draft, name: str, group: list[Attached]) -> None:
    agents = [agent.name for agent in group]
    assembly, first = draft.assembly, draft.assembly.tasks[agents[0]]
    fields = first.record.block.fields
    room = max(_LEAST_ROOM, 1 << (len(agents) - 1).bit_length())
    monitor = GroupMonitor(count=len(agents), room=room)
    assembly.add(name, monitor, first.every_steps)
    monitor.connect(GridLimits(assembly, group[0].element))
    watched = [key for key in (*_VERDICTS, *_TOTALS) if key in fields]
    tables = [key for key, field in fields.items() if field.role is Role.OUTLET and field.shape]
    for index, agent in enumerate(agents):
        _spare_empty_slots(assembly, agent)
        for key in watched:
            assembly.wire(assembly.signal(f"{agent}.{key}"), assembly.signal(f"{name}.each_{key}[{index}]"))
        draft.unrecorded |= {f"{agent}.{key}" for key in (*watched, *tables)}
    draft.unrecorded |= {f"{name}.{key}" for key in _TOTALS if key not in fields}

    # So no run passes with an answer that the agents never agreed on.
    check = {"kind": "final", "signal": f"{name}.converged", "target": 1, "tolerance": 0}
    _suggest(draft.document.tables, ("checks", f"{name}_converged"), check)
    plot = [f"{name}.log_residual", f"{name}.converged", f"{name}.alone"]
    _suggest(draft.document.tables, ("report", "plots", f"Convergence of {name}"), plot)


def _spare_empty_slots(assembly: Assembly, agent: str) -> None:
    """The outbox's slots without a neighbour are a fifth of the memory that a round would touch."""
    task, outbox = assembly.tasks[agent], assembly.signal(f"{agent}.outbox")
    block: Any = task.record.block
    if is_shipped(block) and block.degree < block.slots:
        task.idle = replace(outbox, data=outbox.data[block.degree :])


def _suggest(table: Any, path: tuple[str, ...], value: object) -> None:
    """The scenario's own entry wins, and one of the wrong type is left for its reader to report."""
    for key in path[:-1]:
        table = table.setdefault(key, {}) if isinstance(table, dict) else None
    if isinstance(table, dict):
        table.setdefault(path[-1], value)
