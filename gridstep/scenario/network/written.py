"""The fields of a network's elements that a scenario writes itself, and what to say if one has no effect."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from gridstep.scenario.document import Document, flatten
from gridstep.scenario.draft import Draft
from gridstep.scenario.network.commands import partial_commands, tunables
from gridstep.scenario.network.drivers import late_sources
from gridstep.scenario.network.entries import table_at
from gridstep_core.fields import Role
from plant.network.mmc import MmcStation
from plant.network.model import Network
from plant.network.passive import Line
from plant.network.unused import FOR_SUPERVISORS, IN_A_RUN, ON_STEADY_PLANT, why_absent, why_change_unused, why_unused

_MOST_NAMED = 4


def stated_fields(document: Document, network: Network) -> list[str]:
    """Those in its tables and overrides, as NAME.FIELD. A MATPOWER case is full of values that nothing uses."""
    stated = [
        f"{name}.{key}"
        for name, element in network.elements.items()
        for key in table_at(document.tables, element.section, name)
    ]
    return _known([*stated, *document.late_overrides], network)


def scheduled_fields(document: Document, network: Network) -> list[str]:
    """Those that its events and profiles change, or that a script may."""
    events, profiles = (table_at(document.tables, section) for section in ("events", "profiles"))
    references = [reference for name in events for reference in flatten(table_at(events, name, "set"))]
    references += tunables(document)
    return _known(references + [str(table_at(profiles, name).get("signal")) for name in profiles], network)


def refuse_absent_inlets(draft: Draft, network: Network, references: list[str], on_circuit: bool) -> None:
    """An inlet that this plant or this bridge does not have gets its reason, and not only "no such signal"."""
    for reference in references:
        name, key = reference.split(".")
        element = network.elements[name]
        if element.fields[key].role is not Role.INLET or reference in draft.assembly.signals:
            continue
        if element.applies(key, system := network.system(element)):
            reason = why_absent(element, on_circuit)
        elif key not in element.lacks:
            reason = element.why_foreign(key, system)
        else:
            continue
        draft.problems.add(f"{element.where}: {key}", reason)
        draft.broken[name] = None


def why_no_waveform(network: Network, signal: str) -> str:
    """Say why the quasi-static plant lacks a signal, or return "" if the circuit has no such signal either."""
    name, _, key = signal.partition(".")
    element = network.elements.get(name)
    if element and key in (*element.circuit_only, *element.model_fields) and key in element.fields:
        return why_absent(element, False) if element.applies(key, network.system(element)) else ""
    return ""


def run_warnings(draft: Draft, network: Network, references: list[str], on_circuit: bool) -> list[str]:
    """Warn of those `references` that neither the plant nor a block uses. Call it when all wires exist."""
    tasks = draft.assembly.tasks
    has_supervisors = any(draft.document.tables.get(section) for section in ("controls", "dispatch", "study"))
    driven = set(references) - partial_commands(draft.document, network)
    driven |= {wire.target.name.partition("[")[0] for wire in tasks["network"].wires}
    driven -= {name.partition("[")[0] for name in late_sources(draft.assembly, network)}
    users_blocks = (task for name, task in tasks.items() if not name.startswith(("primary_", "outer_")))
    read = {wire.source.name.partition("[")[0] for task in users_blocks for wire in task.wires}
    unread = [reference for reference in references if reference not in read]
    idle = _idle_changes(draft, network, unread, driven) if on_circuit else {}
    return list(_warnings(network, unread, on_circuit, driven, FOR_SUPERVISORS if has_supervisors else (), idle))


def _idle_changes(draft: Draft, network: Network, references: list[str], driven: Collection[str]) -> dict[str, str]:
    """The reason for each set-point that the circuit starts from, but whose later values nothing follows."""
    assembly = draft.assembly
    targets = [wire.target for wire in assembly.tasks["network"].wires] + [t.target for t in assembly.schedule.tracks]
    read = {wire.source.name.partition("[")[0] for task in assembly.tasks.values() for wire in task.wires}
    for mmc in network.all(MmcStation):  # its outer loop acts only through the controller of its gates
        if not read & {f"{mmc.name}.p_ref", f"{mmc.name}.q_ref"}:
            read -= {f"{mmc.name}.{key}" for key in mmc.fields}
    changed = {target.name for target in targets}.intersection(references) - read
    parts = (reference.split(".") for reference in changed)
    return {f"{name}.{key}": why_change_unused(network.elements[name], key, driven) for name, key in parts}


def study_warnings(document: Document, network: Network) -> list[str]:
    """A scenario's dynamics and costs are there for its runs and its other studies, so they get none."""
    references = list(dict.fromkeys((*stated_fields(document, network), *scheduled_fields(document, network))))
    ignored = (ON_STEADY_PLANT, *(FOR_SUPERVISORS if document.tables.get("controls") else (IN_A_RUN,)))
    return [*network.case.warnings, *_warnings(network, references, False, (), ignored, {})]


def _warnings(
    network: Network,
    references: list[str],
    on_circuit: bool,
    driven: Collection[str],
    ignored: tuple[str, ...],
    idle: dict[str, str],
) -> Iterator[str]:
    """One for each reason, unless it begins with one of `ignored`. `idle` has further reasons, by reference."""
    unused: dict[str, list[str]] = {}
    for reference in references:
        name, key = reference.split(".")
        element = network.elements[name]
        if isinstance(element, Line) and key == "resistance" and element.resistance < 0:
            yield f"{element.where}: resistance: it is negative, so the line makes power; check its sign."
            continue
        reason = why_unused(network, element, key, on_circuit, driven) or idle.get(reference, "")
        if reason and not reason.startswith(ignored):
            unused.setdefault(reason, []).append(f"{element.where}: {key}")
    for reason, places in unused.items():
        more = f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)
        yield f"{', '.join(places[:_MOST_NAMED])}{more}: this has no effect {reason}."


def _known(references: list[str], network: Network) -> list[str]:
    parts = (reference.partition("[")[0].strip().split(".") for reference in references)
    pairs = (part[:2] for part in parts if len(part) > 1 and part[0] in network.elements)
    return list(dict.fromkeys(f"{name}.{key}" for name, key in pairs if key in network.elements[name].fields))
