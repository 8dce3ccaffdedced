"""Voltages, duty ratios and an MMC's commands that a scenario sets only from some time on, or only in part."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np

from gridstep.scenario.document import Document, flatten
from gridstep.scenario.draft import Draft
from gridstep.scenario.network.entries import table_at
from gridstep_core.errors import InputError
from gridstep_core.fields import Bools
from gridstep_core.signals import split_reference
from gridstep_core.units import parse_quantity
from plant.network.dc_converter import DcConverter
from plant.network.model import Network
from plant.network.units import BRIDGE_COMMANDS, Unit

_MMC_CURES = {
    "p_ref": "To change its power, set p_set",
    "q_ref": "To change its reactive power, set q_set",
    "gates": "To fail a submodule, set bypassed; to turn all off, set blocked",
}


def partial_commands(document: Document, network: Network) -> set[str]:
    """Those, as NAME.FIELD, that leave a part of the run or of the array to the unit's own source or controller."""
    unset: dict[str, Bools] = {}  # the elements of each that nothing sets from the start
    for reference, is_from_start in _changes(document, network):
        if command := _command(network, reference):
            (unit, key), (name, index) = command, split_reference(reference)
            remaining = unset.setdefault(name, _elements_in_use(unit, key))
            if key in unit.given or name in network.sources:
                remaining[...] = False
            elif is_from_start:
                with suppress(IndexError):  # its reader reports that
                    remaining[index] = False
    return {name for name, remaining in unset.items() if remaining.any()}


def tunable_warnings(document: Document, network: Network) -> Iterator[str]:
    """Making a controller's inlet tunable leaves the controller out, even if no script ever sets it."""
    from_start = {
        split_reference(ref)[0] for ref, is_first in _scheduled(document) if is_first and _command(network, ref)
    }
    commands = (_command(network, reference) for reference in tunables(document))
    for unit, key in dict.fromkeys(filter(None, commands)):
        if _is_controllers_inlet(unit, key) and key not in unit.given and f"{unit.name}.{key}" not in from_start:
            yield (
                f"{unit.where}: {key}: it is in run.tunable, so the unit runs without the controller that drives it, "
                f"and it stands still until a script sets it. If that is meant, give it a first value by an event "
                "at 0 s; else tune a set-point."
            )


def refuse_partial_commands(draft: Draft, network: Network, controlled: Collection[str]) -> None:
    """A controller and an event cannot share the inlet that the controller drives. `controlled` has those inlets."""
    for name in sorted(partial_commands(draft.document, network).intersection(controlled)):
        command = _command(network, name)
        assert command
        unit, key = command
        if _is_controllers_inlet(unit, key):
            in_part = {"gates": "in part or ", "e_abc": "in some phases or "}.get(key, "")
            draft.problems.add(
                f"{unit.where}: {key}",
                f"it is set only {in_part}after the start, but the unit's controller drives it, and does so for the "
                f"whole run or not at all. {_cure(unit, key)}.",
            )
            draft.broken[unit.name] = None


def _cure(unit: Unit, key: str) -> str:
    if key in _MMC_CURES:
        return f"{_MMC_CURES[key]}. To run without that controller, give {key} a first value"
    if isinstance(unit, DcConverter):
        return 'Give duty a first value, to run without that controller, or set "blocked" or a set-point'
    duty, rails = key.replace("e", "duty", 1), "" if unit.has_modulator else ", on a bridge with DC rails"
    return (
        f"Set {key} from 0 s on, to run without that controller. "
        f"To take over from it at some time or in one phase, set {duty}{rails}"
    )


def _is_controllers_inlet(unit: Unit, key: str) -> bool:
    return key in _MMC_CURES or (unit.has_bridge and (key in ("e", "e_abc") or isinstance(unit, DcConverter)))


def _elements_in_use(unit: Unit, key: str) -> Bools:
    if unit.is_single_phase:
        return np.array([phase == unit.phases for phase in range(3)])
    return np.ones(np.shape(getattr(unit, key)), bool)


def _command(network: Network, reference: str) -> tuple[Unit, str] | None:
    """A reference that is malformed is left for its reader to report."""
    with suppress(InputError):
        name, _, key = split_reference(reference)[0].partition(".")
        unit = network.elements.get(name)
        if isinstance(unit, Unit) and key in unit.fields and key in (*BRIDGE_COMMANDS, *_MMC_CURES):
            return unit, key
    return None


def _changes(document: Document, network: Network) -> list[tuple[str, bool]]:
    """What profiles, events and scripts set, and whether from the start. A script may stand in for a controller."""
    changes = _scheduled(document)
    for reference in tunables(document):
        command = _command(network, reference)
        changes.append((reference, command is not None and _is_controllers_inlet(*command)))
    return changes


def _scheduled(document: Document) -> list[tuple[str, bool]]:
    tables = document.tables
    changes = [(str(table_at(tables, "profiles", name).get("signal")), True) for name in table_at(tables, "profiles")]
    for name in table_at(tables, "events"):
        event, is_first = table_at(tables, "events", name), True
        with suppress(InputError):
            is_first = "when" not in event and parse_quantity(event.get("at", 0), "s") == 0
        changes += [(reference, is_first) for reference in flatten(table_at(event, "set"))]
    return changes


def tunables(document: Document) -> list[str]:
    """The references in `run.tunable`."""
    tunable = table_at(document.tables, "run").get("tunable")
    return list(map(str, tunable if isinstance(tunable, list) else [tunable] if tunable else []))
