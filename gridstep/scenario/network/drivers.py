"""Tells the circuit which inlets are driven, and from when a source's given voltages are real ones."""

from __future__ import annotations

import math
from collections.abc import Iterator

from gridstep_core.assembly import Assembly, Wire
from gridstep_core.fields import Role
from gridstep_core.schedule import Track
from gridstep_core.signals import Signal, split_reference
from gridstep_core.units import format_quantity
from plant.circuit.plant import Circuit
from plant.network.model import Network
from plant.network.units import Control, Unit


def declare_drivers(assembly: Assembly, plant: Circuit) -> None:
    """Call it when all wires, events and profiles exist."""
    late = late_sources(assembly, plant.network)
    drivers = [(wire.target, True) for wire in assembly.tasks["network"].wires]
    drivers += [(track.target, track.from_profile) for track in assembly.schedule.tracks]
    for target, from_start in sorted(drivers, key=lambda driver: driver[1] and driver[0].name not in late):
        if target.block == "network":
            name, index = split_reference(target.name)
            element, _, key = name.partition(".")
            phase = index[0] if index else None
            if target.name in late:  # the plant's next step is the first to see the value
                plant.drive_source_from(element, key, phase, (late[target.name] + 0.5) * assembly.timebase.step_s)
            else:
                plant.drive(element, key, phase, from_start)


def late_sources(assembly: Assembly, network: Network) -> dict[str, int]:
    """The step of the first real value, for each given voltage of an ideal source that has none at the start."""
    wires = (wire for wire in assembly.tasks["network"].wires if _source(network, wire.target))
    steps = {wire.target.name: _first_output(assembly, wire) for wire in wires}
    for track in assembly.schedule.tracks:
        if track.from_profile and track.target.field.name == "e_abc" and _source(network, track.target):
            steps[track.target.name] = first_sample(track)
    return {name: step for name, step in steps.items() if step}


def first_sample(profile: Track) -> int:
    """The step from which a profile has values of its own. A skew of less than a step counts as none."""
    position = float(profile.positions[1])  # the first knot only holds that sample from time zero
    return math.ceil(position) if position >= 1 else 0


def dead_source_notes(assembly: Assembly, plant: Circuit) -> Iterator[str]:
    """Zeros from a block that starts slowly, or from a device, cannot be told from an outage that is meant."""
    wires = assembly.tasks["network"].wires
    sources = {unit.name: wire.source.block for wire in wires if (unit := _source(plant.network, wire.target))}
    for name, block in sources.items():
        if (length := plant.given_zeros_for(name)) > 1.25 * plant.dt:
            yield (
                f"network: {name} was dead for {format_quantity(round(length / plant.dt + 0.25) * plant.dt, 's')} at "
                f"first, because {block} gave it 0 V. If that is not meant, make {block} give voltages from its first "
                "step."
            )


def _first_output(assembly: Assembly, wire: Wire) -> int:
    """A first value that a block gives its outlet is a real one on DC, and would stand still on AC."""
    has_first_value = wire.target.field.name == "e" and wire.source.data.any()
    is_computed = wire.source.field.role is Role.OUTLET and not has_first_value
    return assembly.tasks[wire.source.block].delay_steps if is_computed else 0


def _source(network: Network, target: Signal) -> Unit | None:
    """The ideal source, if `target` is its given voltage."""
    unit = network.elements.get(target.name.partition(".")[0])
    is_voltage = target.block == "network" and target.field.name in ("e", "e_abc")
    return unit if is_voltage and isinstance(unit, Unit) and unit.control == Control.SLACK else None
