"""Warnings of recorded waveforms that do not cover the run."""

from __future__ import annotations

import math
from collections.abc import Iterator

from gridstep.scenario.network.drivers import first_sample, late_sources
from gridstep_core.assembly import Assembly
from gridstep_core.signals import split_reference
from gridstep_core.units import format_quantity
from plant.network.model import Network

_LONGEST_GAP_CYCLES = 0.05


def gap_warnings(assembly: Assembly, network: Network, step_count: int) -> Iterator[str]:
    """Call it when all wires, events and profiles exist."""
    step_s, waiting = assembly.timebase.step_s, late_sources(assembly, network)
    starts: dict[str, int] = {}  # by inlet, in steps
    ends: dict[str, float] = {}
    for track in assembly.schedule.tracks:
        name = split_reference(track.target.name)[0]
        if track.from_profile and track.target.block == "network" and name.endswith((".e_abc", ".duty_abc")):
            starts[name] = max(starts.get(name, 0), 0 if track.target.name in waiting else first_sample(track))
            ends[name] = min(ends.get(name, math.inf), track.positions[-1])
    for name, last in ends.items():
        element, _, key = name.partition(".")
        where, longest = f"{network.elements[element].where}: {key}", _LONGEST_GAP_CYCLES / (network.frequency * step_s)
        if starts[name] > longest:
            yield (
                f"{where}: its profile starts at {format_quantity(starts[name] * step_s, 's')}, after the run does. "
                "Until then the first sample holds, which is a DC voltage. Make its times start at 0 s."
            )
        if step_count - 1 - last > longest:
            yield (
                f"{where}: its profile ends at {format_quantity(last * step_s, 's')}, before the run does. "
                "The last sample then holds, which is a DC voltage. Shorten run.duration."
            )
