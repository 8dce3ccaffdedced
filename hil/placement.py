"""Gives links their place in the loop, so that every wire carries what it would in a software run."""

from __future__ import annotations

import graphlib
import heapq

from gridstep_core.assembly import Assembly, Task
from gridstep_core.errors import InputError
from gridstep_core.fields import Role


def place_links(assembly: Assembly, links: dict[str, list[Task]]) -> None:
    """One exchange serves all blocks of a link, so they move together, with the link right after them.

    The ends of each wire keep their order, because that decides whether it carries this step's value or the last's.
    """
    original = [task for task in assembly.ordered_tasks() if task.name not in links]
    position = {task.name: index for index, task in enumerate(original)}
    groups = {index: [task] for index, task in enumerate(original)}
    group_of = dict(position)
    for name, tasks in links.items():
        link, first = assembly.tasks[name], position[tasks[0].name]
        for task in tasks:
            task.remote, group_of[task.name] = True, first
            link.trips, task.trips = link.trips + task.trips, []
            del groups[position[task.name]]
        groups[first] = [*tasks, link]

    sorter = graphlib.TopologicalSorter[int]({group: [] for group in groups})
    sensors = [(task.name, task.measures) for task in original if task.measures]
    for reader in original:
        for wire in reader.wires:
            sources = [name for name, measured in sensors if measured.overlaps(wire.source)]
            sources += [wire.source.block] if wire.source.field.role is not Role.PARAM else []
            for source in sources:
                if source in position and group_of[source] != group_of[reader.name]:
                    earlier, later = sorted((source, reader.name), key=position.__getitem__)
                    sorter.add(group_of[later], group_of[earlier])
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        names = " → ".join(groups[group][-1].name for group in error.args[1])
        raise InputError(
            f"within one step, values would pass {names}, and a link makes one exchange a step. Put these blocks "
            "behind the same link, or list the host's blocks before or after all of the remote ones."
        ) from None

    assembly.order, ready = [], list[int]()
    while sorter.is_active():
        for group in sorter.get_ready():
            heapq.heappush(ready, group)
        group = heapq.heappop(ready)
        assembly.order += groups[group]
        sorter.done(group)
