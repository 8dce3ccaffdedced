"""Fits a scenario to boards and recordings of an earlier release, whose agents had other messages."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gridstep.scenario.build import Scenario, build_scenario, load_scenario, override_all
from gridstep.scenario.document import Source
from gridstep_core.errors import InputError

if TYPE_CHECKING:
    from gridstep.results.result import Result
    from gridstep.scenario.links.base import Link


def load_for_run(
    scenario: Source, overrides: Mapping[str, Any] | None = None, realtime: bool | None = None
) -> Scenario:
    """Load a scenario that is about to run. Unlike `load_scenario`, this may ask its boards what they hold."""
    return fit_to_boards(load_scenario(scenario, overrides, realtime))


def fit_to_boards(scenario: Scenario) -> Scenario:
    """Return the scenario, built again with `revision = 1` in each table of agents whose board needs that."""
    if not {"links", "controls"} <= scenario.document.tables.keys():
        return scenario
    from gridstep.scenario.links_section import links_of
    from gridstep.scenario.network.revisions import FIRST
    from hil.serial.host import SerialEnd

    notes = []
    for name in links_of(scenario):
        link, end = links_of(scenario)[name], scenario.assembly.tasks[name].record.block
        tables = _revised_tables(scenario, link)
        if not (tables and isinstance(end, SerialEnd) and link.names_hardware):
            continue
        hashes = end.identify()
        if hashes is None or hashes[0] == link.part.map_hash:
            continue
        earlier = _built_with(scenario, {f"controls.{table}.revision": FIRST for table in tables})
        if earlier and hashes[0] == links_of(earlier)[name].part.map_hash:
            scenario = earlier
            notes.append(
                f"links.{name}: the board holds revision {FIRST} of the agents, so {' and '.join(tables)} will run in "
                "that revision. Build and flash it again for agents that follow their measurements."
            )
    scenario.warnings[:0] = notes
    return scenario


def fit_to_recording(scenario: Scenario, result: Result) -> Scenario:
    """Return the scenario, with `revision = 1` in each table whose agents were recorded without today's fields."""
    from gridstep.scenario.network.revisions import FIRST, REVISED_KINDS

    recorded, overrides = result.summary["scenario"]["blocks"], {}
    for name, table in scenario.document.tables.get("controls", {}).items():
        if table["kind"] in REVISED_KINDS and not table.keys() & {"file", "revision"}:
            agents = (each for key, each in recorded.items() if key.startswith(f"{name}_"))
            if any(each["kind"] == table["kind"] and "filter_time" not in each["fields"] for each in agents):
                overrides[f"controls.{name}.revision"] = FIRST
    return (_built_with(scenario, overrides) if overrides else None) or scenario


def _revised_tables(scenario: Scenario, link: Link[Any]) -> list[str]:
    """List the tables that state no `revision`, and whose agents or messages are behind the link."""
    from gridstep.scenario.network.revisions import REVISED_KINDS

    found = []
    for name, table in scenario.document.tables["controls"].items():
        if table["kind"] in REVISED_KINDS and not table.keys() & {"file", "revision"}:
            carrier = table.get("communication", f"{name}_messages")
            if any(
                task.name == carrier or (task.name.startswith(f"{name}_") and task.record.block.kind == table["kind"])
                for task in link.part.tasks
            ):
                found.append(name)
    return found


def _built_with(scenario: Scenario, overrides: dict[str, Any]) -> Scenario | None:
    old = scenario.document
    document = dataclasses.replace(old, tables=copy.deepcopy(old.tables), overrides=dict(old.overrides))
    try:
        return build_scenario(document, override_all(document, overrides), scenario.realtime)
    except InputError:  # it uses what that revision lacks, so no such board was built from it
        return None
