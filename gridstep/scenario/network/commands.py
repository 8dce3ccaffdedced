"""Voltages and duty ratios that a scenario sets only from some time on, or only in some phases."""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress

from gridstep.scenario.document import Document, flatten
from gridstep.scenario.draft import Draft
from gridstep.scenario.network.entries import table_at
from gridstep_core.errors import InputError
from gridstep_core.signals import split_reference
from gridstep_core.units import parse_quantity
from plant.network.dc_converter import DcConverter
from plant.network.model import Network
from plant.network.units import BRIDGE_COMMANDS, Unit


def partial_commands(document: Document, network: Network) -> set[str]:
    """Those, as NAME.FIELD, that leave a part of the run or a phase to the unit's own source or controller."""
    from_start: dict[str, set[int]] = defaultdict(set)  # the phases of each
    for reference, is_from_start in _changes(document, network):
        if command := _command(network, reference):
            name, index = split_reference(reference)
            from_start[name].update((index or range(3)) if is_from_start else ())
            unit, key = command
            if key in unit.given or name in network.sources:
                from_start[name].update(range(3))
    return {name for name, phases in from_start.items() if not _phases(network, name) <= phases}


def refuse_partial_commands(draft: Draft, network: Network) -> None:
    """A primary controller and an event cannot share the one inlet that the controller drives."""
    for name in sorted(partial_commands(draft.document, network) & draft.assembly.signals.keys()):
        command = _command(network, name)
        assert command
        unit, key = command
        if not _is_controllers_inlet(unit, key):
            continue
        cure = f"Set {key} from 0 s on, to run without that controller"
        if isinstance(unit, DcConverter):
            cure = 'Give duty a first value, to run without that controller, or set "blocked" or a set-point'
        elif unit.has_bridge:
            duty, rails = key.replace("e", "duty", 1), "" if unit.has_modulator else ", on a bridge with DC rails"
            cure += f". To take over from it at some time or in one phase, set {duty}{rails}"
        draft.problems.add(
            f"{unit.where}: {key}",
            f"it is set only {'in some phases or ' * unit.is_ac}after the start, but the unit's primary controller "
            f"drives the bridge, and does so for the whole run or not at all. {cure}.",
        )
        draft.broken[unit.name] = None


def _is_controllers_inlet(unit: Unit, key: str) -> bool:
    return unit.has_bridge and (key in ("e", "e_abc") or isinstance(unit, DcConverter))


def _phases(network: Network, name: str) -> set[int]:
    unit = network.elements[name.partition(".")[0]]
    assert isinstance(unit, Unit)
    return {int(unit.phases)} if unit.is_single_phase else set(range(3 if unit.is_ac else 1))


def _command(network: Network, reference: str) -> tuple[Unit, str] | None:
    """A reference that is malformed is left for its reader to report."""
    with suppress(InputError):
        name, _, key = split_reference(reference)[0].partition(".")
        if isinstance(unit := network.elements.get(name), Unit) and key in BRIDGE_COMMANDS:
            return unit, key
    return None


def _changes(document: Document, network: Network) -> list[tuple[str, bool]]:
    """What profiles, events and scripts set, and whether from the start. A script may stand in for a controller."""
    tables = document.tables
    changes = [(str(table_at(tables, "profiles", name).get("signal")), True) for name in table_at(tables, "profiles")]
    for name in table_at(tables, "events"):
        event, is_first = table_at(tables, "events", name), True
        with suppress(InputError):
            is_first = "when" not in event and parse_quantity(event.get("at", 0), "s") == 0
        changes += [(reference, is_first) for reference in flatten(table_at(event, "set"))]
    for reference in tunables(document):
        command = _command(network, reference)
        changes.append((reference, command is not None and _is_controllers_inlet(*command)))
    return changes


def tunables(document: Document) -> list[str]:
    """The references in `run.tunable`."""
    tunable = table_at(document.tables, "run").get("tunable")
    return list(map(str, tunable if isinstance(tunable, list) else [tunable] if tunable else []))
