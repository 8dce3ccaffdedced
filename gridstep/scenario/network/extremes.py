"""What a run's events, profiles and wires will do to a network, as far as that is known before it starts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gridstep_core.assembly import Assembly
from gridstep_core.fields import Floats
from gridstep_core.signals import split_reference
from plant.circuit.dc_stability import Worst
from plant.network.element import Element, System
from plant.network.model import Network, OpenSwitches

_MOST_STATES = 8  # each costs a power flow and some eigenvalues


def worst_settings(assembly: Assembly, network: Network) -> Worst:
    """Return a function that gives the largest magnitudes of an element's setting, also after a condition.

    For a load whose current rises with the voltage it gives the least, since such a load damps the grid.
    """
    schedule, damping = assembly.schedule, {load.name for load in network.loads if load.p_exponent > 1}
    peaks: dict[str, Floats] = {}
    tracks = [(track.target, np.abs(track.values)) for track in schedule.tracks if track.values.size]
    values = [(target, value) for target, course in tracks for value in (course.min(), course.max())]
    values += [(change.target, np.abs(change.value)) for change in schedule.changes if change.trigger]
    for target, value in values:
        if target.block != "network":
            continue
        name, index = split_reference(target.name)
        if name not in peaks:
            peaks[name] = np.array(np.abs(assembly.signals[name].data), float)
        worse = np.minimum if name.partition(".")[0] in damping else np.maximum
        peaks[name][index] = worse(peaks[name][index], value)

    def worst(element: Element, key: str) -> Floats:
        name = f"{element.name}.{key}"
        return peaks[name] if name in peaks else np.abs(assembly.signals[name].data)

    return worst


def cuts_ac_currents(assembly: Assembly, network: Network) -> bool:
    """Whether an AC load may change or an AC unit may trip. Unlike a breaker, neither waits for a current zero."""
    targets = [track.target for track in assembly.schedule.tracks] + [w.target for w in assembly.tasks["network"].wires]
    changed = {target.name for target in targets}
    keys = ("power", "reactive_power", "served", "online")
    cutting: list[tuple[Element, str]] = [(load, key) for load in network.loads for key in keys]
    cutting += [(unit, "online") for unit in network.units]
    return any(f"{element.name}.{key}" in changed and network.system(element) == System.AC for element, key in cutting)


def switch_states(assembly: Assembly, network: Network) -> list[OpenSwitches]:
    """Return the first few different states of the lines, shunts and units, beginning with that of the start."""
    states: dict[OpenSwitches, None] = {}
    for state in _states(assembly, network):
        states[state] = None
        if len(states) == _MOST_STATES:
            break
    return list(states)


def _states(assembly: Assembly, network: Network) -> Iterator[OpenSwitches]:
    """A switch that a block, a script or a condition operates is tried alone in its other position."""
    switches = network.switches()
    tracks = [track for track in assembly.schedule.tracks if track.target.name in switches]
    start = frozenset(element for name, element in switches.items() if not assembly.signals[name].data)
    yield start
    yield start - {switches[track.target.name] for track in tracks if track.is_open or track.values.any()}
    moves: dict[float, dict[Element, bool]] = {}
    for track in tracks:
        for k in np.flatnonzero(np.diff(track.values != 0, prepend=bool(track.target.data))):
            moves.setdefault(track.positions[k], {})[switches[track.target.name]] = bool(track.values[k])
    state = start
    for _, moved in sorted(moves.items()):
        yield (state := state.difference(moved) | {element for element, closed in moved.items() if not closed})
    unforeseen = [track.target for track in tracks if track.is_open]
    unforeseen += [wire.target for wire in assembly.tasks["network"].wires if wire.target.name in switches]
    yield from (base ^ {switches[target.name]} for base in (start, state) for target in unforeseen)
