"""Warnings of relays and synchronisers that cannot do what they are set to."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from controller.protection.synchroniser import ANGLE_SHARE, Synchroniser
from gridstep_core.assembly import Assembly, Task
from gridstep_core.signals import Signal
from plant.network.element import Element
from plant.network.genset import Genset
from plant.network.model import Network, components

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
_ACTING_KEYS = ("close", "open", "starts_closed", "closes_onto_dead")  # a relay that only monitors needs none


def protection_warnings(assembly: Assembly, network: Network) -> Iterator[str]:
    """Call it when all wires, events and profiles exist."""
    for task in assembly.tasks.values():
        if _is_relay(task):
            yield from _idle_relay_settings(assembly, network, task)
        elif isinstance(task.record.block, Synchroniser):
            if not _is_acted_on(assembly, task, "f_shift", "v_shift"):
                yield (
                    f"blocks.{task.name}: it moves no unit, so this has no effect. Give the island's droop units "
                    f'f_shift = "{task.name}.f_shift" and v_shift = "{task.name}.v_shift".'
                )
            yield from _swapped_sides(assembly, network, task)
            yield from _hunting_synchroniser(assembly, network, task)


def synchroniser_notes(assembly: Assembly) -> Iterator[str]:
    """Warnings about the run that has ended."""
    for name, task in assembly.tasks.items():
        if isinstance(task.record.block, Synchroniser) and not task.remote:
            shift, limit = (float(assembly.signals[f"{name}.{key}"].data) for key in ("f_shift", "max_f_shift"))
            if abs(shift) >= limit:
                yield (
                    f"{name}: At the end f_shift is at its limit, {shift:g} Hz, and the breaker is still open. Check "
                    "that the relay's v_abc is the island's, that the island's units follow f_shift, and max_f_shift."
                )


def _is_relay(task: Task) -> bool:
    return getattr(task.record.block, "kind", "") == "relay" and "i_pickup" in task.record.block.fields


def _is_acted_on(assembly: Assembly, task: Task, *outlets: str) -> bool:
    """Whether an event waits for one of them, or a block reads it. A synchroniser operates no breaker."""
    readers = (other for other in assembly.tasks.values() if not isinstance(other.record.block, Synchroniser))
    read = {wire.source.name for other in readers for wire in other.wires}
    read |= {change.trigger.condition.signal.name for change in assembly.schedule.changes if change.trigger}
    return any(f"{task.name}.{key}" in read for key in outlets)


def _source_of(task: Task, inlet: str) -> Signal | None:
    return next((wire.source for wire in task.wires if wire.target.field.name == inlet), None)


def _followers(assembly: Assembly, network: Network, signal: str) -> list[Element]:
    wires = (wire for wire in assembly.tasks["network"].wires if wire.source.name == signal)
    return [network.elements[wire.target.name.partition(".")[0]] for wire in wires]


def _swapped_sides(assembly: Assembly, network: Network, task: Task) -> Iterator[str]:
    slip = _source_of(task, "slip")
    if not slip or not _is_relay(relay := assembly.tasks[slip.block]):
        return
    sources = (_source_of(relay, inlet) for inlet in ("v_abc", "v_other_abc"))
    own, other = (network.elements.get(source.name.partition(".")[0]) if source else None for source in sources)
    units = _followers(assembly, network, f"{task.name}.f_shift")
    if not (own and other and units):
        return
    breakers = _followers(assembly, network, f"{relay.name}.closed")
    joins = (line.buses for line in network.lines if line.closed and line not in breakers)
    far_side = next(buses for buses in components(len(network.buses), joins) if other.bus in buses)
    if own.bus not in far_side and all(unit.bus in far_side for unit in units):
        yield (
            f"blocks.{relay.name}: v_abc: {task.name} moves {units[0].where}, which is on the side of v_other_abc, so "
            "it will drive the island away from the grid. Swap v_abc and v_other_abc."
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
    if (acting := next(filter(is_set, _ACTING_KEYS), "")) and not _is_acted_on(assembly, task, "closed", "cause"):
        yield f'{where}: {acting}: the relay operates no breaker; give one closed = "{task.name}.closed".'
    own = float(assembly.signals[f"{task.name}.f_nominal"].data)
    if own != network.frequency and any(wire.source.block == "network" for wire in task.wires):
        yield (
            f"{where}: f_nominal: it is {own:g} Hz and the network's is {network.frequency:g} Hz, so the relay "
            f"measures wrongly. Give f_nominal = {network.frequency:g}."
        )


def _hunting_synchroniser(assembly: Assembly, network: Network, task: Task) -> Iterator[str]:
    """Only if it moves gensets alone: an inverter follows at once."""
    units = _followers(assembly, network, f"{task.name}.f_shift")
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
