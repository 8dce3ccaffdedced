"""Warnings of recordings that end too soon, and of relays and synchronisers that cannot do what they are set to."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from controller.protection.synchroniser import ANGLE_SHARE, Synchroniser
from gridstep_core.assembly import Assembly, Task
from gridstep_core.signals import split_reference
from gridstep_core.units import format_quantity
from plant.network.genset import Genset
from plant.network.model import Network

_HUNTING, _WELL_DAMPED = 0.1, 0.3  # damping ratios
# The settings of a relay that do nothing without a threshold, and the inlets that a setting needs.
_THRESHOLDS = {
    **{f"{key}_delay": key for key in ("under_voltage", "over_voltage", "under_frequency", "over_frequency")},
    "time_multiplier": "i_pickup",
}
_NEEDED_INLETS = {
    **dict.fromkeys(("i_pickup", "i_instantaneous"), "i_abc"),
    **dict.fromkeys(("sync_voltage", "sync_slip", "sync_angle"), "v_other_abc"),
}


def gap_warnings(assembly: Assembly, network: Network, step_count: int) -> Iterator[str]:
    """Call it when all wires, events and profiles exist."""
    yield from _short_recordings(assembly, network, step_count)
    for task in assembly.tasks.values():
        if getattr(task.record.block, "kind", "") == "relay" and "i_pickup" in task.record.block.fields:
            yield from _idle_relay_settings(assembly, network, task)
        elif isinstance(task.record.block, Synchroniser):
            yield from _hunting_synchroniser(assembly, network, task)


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
    if is_set("close") and not is_set("v_other_abc"):
        outcome = "closes whatever is there" if is_set("closes_onto_dead") else "never closes"
        yield f"{where}: close: without v_other_abc the other side looks dead, so it {outcome}; give that too."
    own = float(assembly.signals[f"{task.name}.f_nominal"].data)
    if own != network.frequency and any(wire.source.block == "network" for wire in task.wires):
        yield (
            f"{where}: f_nominal: it is {own:g} Hz and the network's is {network.frequency:g} Hz, so the relay "
            f"measures wrongly. Give f_nominal = {network.frequency:g}."
        )


def _hunting_synchroniser(assembly: Assembly, network: Network, task: Task) -> Iterator[str]:
    """Only if it moves gensets alone: an inverter follows at once."""
    wires = (wire for wire in assembly.tasks["network"].wires if wire.source.name == f"{task.name}.f_shift")
    units = [network.elements[wire.target.name.partition(".")[0]] for wire in wires]
    gensets = [unit for unit in units if isinstance(unit, Genset) and unit.governor_gain]
    rate = float(assembly.signals[f"{task.name}.rate"].data)
    if gensets and len(gensets) == len(units) and max(_damping(network, g, rate) for g in gensets) < _HUNTING:
        trials = (float(f"{rate * 0.8**k:.2g}") for k in range(1, 30))
        slower = next((r for r in trials if min(_damping(network, g, r) for g in gensets) > _WELL_DAMPED), None)
        cure = f"Give rate = {slower:g}" if slower else "Damp the governor"
        yield (
            f"blocks.{task.name}: rate: the governor of {gensets[0].where} is too slow for it, so the frequency will "
            f"hunt and the breaker may never close. {cure}."
        )


def _damping(network: Network, genset: Genset, rate: float) -> float:
    """The least damping ratio of the loop: synchroniser, governor, engine, rotor, and a cycle of lag in the relay."""
    s, governor = np.poly1d([1.0, 0.0]), np.poly1d([genset.governor_gain, genset.governor_integral])
    droop = genset.f_droop * genset.rating / network.frequency
    speed_loop = 2 * genset.inertia * s * (s + governor * droop) * (genset.engine_lag * s + 1) + governor
    poles = (speed_loop * s * s * (s / network.frequency + 1) + governor * rate * (s + ANGLE_SHARE * rate)).roots
    poles = poles[poles != 0]
    return float((-poles.real / np.abs(poles)).min())
