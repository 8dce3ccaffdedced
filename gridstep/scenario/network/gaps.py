"""Warnings of recordings that end too soon, and of relays that cannot do what they are set to."""

from __future__ import annotations

import math
from collections.abc import Iterator

from gridstep_core.assembly import Assembly, Task
from gridstep_core.signals import split_reference
from gridstep_core.units import format_quantity
from plant.network.model import Network

# The settings of a relay that do nothing without a threshold, and the inlets that a setting needs.
_THRESHOLDS = {
    **{f"{key}_delay": key for key in ("under_voltage", "over_voltage", "under_frequency", "over_frequency")},
    "time_multiplier": "i_pickup",
}
_NEEDED_INLETS = {"i_pickup": "i_abc", "i_instantaneous": "i_abc"}


def gap_warnings(assembly: Assembly, network: Network, step_count: int) -> Iterator[str]:
    """Call it when all wires, events and profiles exist."""
    yield from _short_recordings(assembly, network, step_count)
    for task in assembly.tasks.values():
        if getattr(task.record.block, "kind", "") == "relay" and "i_pickup" in task.record.block.fields:
            yield from _idle_relay_settings(assembly, network, task)


def _short_recordings(assembly: Assembly, network: Network, step_count: int) -> Iterator[str]:
    ends: dict[str, float] = {}  # by inlet, in steps
    for track in assembly.schedule.tracks:
        name = split_reference(track.target.name)[0]
        if track.from_profile and track.target.block == "network" and name.endswith((".e_abc", ".duty_abc")):
            ends[name] = min(ends.get(name, math.inf), track.positions[-1])
    for name, last in ends.items():
        if (step_count - 1 - last) * assembly.timebase.step_s > 0.05 / network.frequency:
            element, _, key = name.partition(".")
            yield (
                f"{network.elements[element].where}: {key}: its profile ends at "
                f"{format_quantity(last * assembly.timebase.step_s, 's')}, before the run does. The last sample then "
                "holds, which is a DC voltage. Shorten run.duration."
            )


def _idle_relay_settings(assembly: Assembly, network: Network, task: Task) -> Iterator[str]:
    block, where = task.record.block, f"blocks.{task.name}"
    targets = (*(wire.target for wire in task.wires), *(track.target for track in assembly.schedule.tracks))
    driven = {target.field.name for target in targets if target.block == task.name}

    def is_set(key: str) -> bool:
        return key in driven or bool((assembly.signals[f"{task.name}.{key}"].data != block.fields[key].default).any())

    for key, needed in (_THRESHOLDS | _NEEDED_INLETS).items():
        if is_set(key) and not is_set(needed):
            yield f"{where}: {key}: this has no effect without {needed}; give that too."
    own = float(assembly.signals[f"{task.name}.f_nominal"].data)
    if own != network.frequency and any(wire.source.block == "network" for wire in task.wires):
        yield (
            f"{where}: f_nominal: it is {own:g} Hz and the network's is {network.frequency:g} Hz, so the relay "
            f"measures wrongly. Give f_nominal = {network.frequency:g}."
        )
