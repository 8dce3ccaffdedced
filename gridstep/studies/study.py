"""What a study is given: a scenario's network, how it changes with time, and the `[study]` table."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gridstep.scenario import changes
from gridstep.scenario.build import check_top_level, override_all
from gridstep.scenario.document import FORMAT, Document, Source, read_document
from gridstep.scenario.draft import AlreadyReported, Draft
from gridstep.scenario.network.reader import NetworkReader
from gridstep.scenario.profiles import add_profiles
from gridstep.scenario.validation import Model, validate
from gridstep_core.assembly import Assembly
from gridstep_core.errors import InputError, Problems, located
from gridstep_core.fields import Role
from gridstep_core.schedule import Track
from gridstep_core.signals import Signal, split_reference
from gridstep_core.units import format_quantity
from plant.network.model import Network
from plant.nodal.block import visible_fields

_Model = TypeVar("_Model", bound=Model)
_MAX_NOTES = 8


@dataclass
class Study:
    document: Document
    kind: str
    network: Network  # as written, before any event or profile
    progress: Callable[[str], None] = lambda message: None  # may be called often; the terminal thins it out
    warnings: list[str] = dataclasses.field(default_factory=list)  # about its profiles, once they are read

    @property
    def title(self) -> str:
        return str(self.document.tables.get("title", self.document.path.stem))

    def options(self, model: type[_Model]) -> _Model:
        """The `[study]` table without its `kind`, checked against a model."""
        table = {key: value for key, value in self.document.tables.get("study", {}).items() if key != "kind"}
        problems = Problems()
        options = validate(model, table, "study", problems)
        problems.raise_any()
        assert options
        return options

    def series(self, times_s: Any, repeat_s: float = math.inf) -> dict[str, Any]:
        """The values at these times of each setting that a profile or an event changes, by NAME.FIELD.

        Profiles start again after `repeat_s`.
        """
        series = {
            track.target.name: np.array([track.value_at(t % repeat_s if track.from_profile else t) for t in times_s])
            for track in self._tracks
        }
        return series | {name: series[leader] for name, leader in self.network.leaders().items() if leader in series}

    def network_at(self, time_s: float, repeat_s: float = math.inf) -> Network:
        network = self.network.copy()
        for name, (value,) in self.series([time_s], repeat_s).items():
            element, key = name.split(".")
            setattr(network.elements[element], key, network.elements[element].fields[key].element(value))
        network.follow()
        return network

    def unfollowed_notes(self) -> list[str]:
        """A warning for each setting that follows a block. A study runs none, so it keeps its default.

        A setting of the waveforms gets one too.
        """
        network, notes, leaders = self.network, [], self.network.leaders()
        for target, source in network.sources.items():
            name, key = target.split(".")
            element = network.elements[name]
            if target not in leaders and key not in element.circuit_only:
                value = format_quantity(float(getattr(element, key)), element.fields[key].unit)
                notes.append(f"A study runs no blocks: {target} is {value}, and not {source}.")
        for element in network.elements.values():
            for key in (key for key in element.circuit_only if key in element.given):
                if element.fields[key].role is Role.INLET and f"{element.name}.{key}" not in network.sources:
                    notes.append(f"A study has no waveforms, so it passes over {element.name}.{key}.")
        return notes[:_MAX_NOTES]

    @cached_property
    def _tracks(self) -> list[Track]:
        draft = _NetworkAlone(self.document, Assembly(1.0), Problems())
        for element in self.network.elements.values():
            for key, field in visible_fields(self.network, element, waveforms=False):
                if field.role is Role.INLET:
                    value = np.array(getattr(element, key), field.dtype)
                    draft.assembly.expose(Signal(f"{element.name}.{key}", "network", field, value))
        draft.elements_by_name = self.network.elements
        add_profiles(draft)
        changes.add_events(draft)
        draft.problems.raise_any()
        self.warnings += draft.warnings
        return draft.assembly.schedule.tracks


class _NetworkAlone(Draft):
    """Passes over events and profiles that act on the scenario's blocks, or on the circuit alone."""

    elements_by_name: dict[str, Any]

    def changeable(self, reference: str) -> Signal:
        signal = split_reference(reference)[0]
        owner, _, key = signal.partition(".")
        element = self.elements_by_name.get(owner)
        if element and key in (*element.circuit_only, *element.model_fields) and key in element.keys():  # noqa: SIM118
            if (warning := f"A study has no waveforms, so it passes over changes of {signal}.") not in self.warnings:
                self.warnings.append(warning)
            raise AlreadyReported
        parts = ("blocks", "sensors", "controls", "communication", "dispatch", "links")
        blocks = [name for part in parts for name, _ in self.tables(part)]
        if not element and any(owner == name or owner.startswith(f"{name}_") for name in blocks):
            raise AlreadyReported
        return self.assembly.signal(reference)


def load_study(
    scenario: Source | None,
    overrides: Mapping[str, Any] | None = None,
    kind: str | None = None,
    case: str | None = None,
) -> Study:
    """The study of a scenario, or of a MATPOWER `case` alone. Another `kind` drops the scenario's options."""
    if scenario is None:
        document = Document(Path(Path(case or "").name), "", {"format": FORMAT})
    else:
        document = read_document(scenario)
    with located(document.label) if scenario else contextlib.nullcontext():
        tables = document.tables
        if not isinstance(tables.setdefault("study", {}), dict):
            raise InputError("study: this must be a table; write [study] with its keys below.")
        if kind and tables["study"].get("kind", kind) != kind:
            tables["study"] = {}
        if case and isinstance(tables.setdefault("network", {}), dict):
            tables["network"]["case"] = str(Path(case).resolve()) if scenario and Path(case).suffix else case
        if "network" not in tables and "buses" not in tables:
            raise InputError("it has no network to study; run it with `gridstep run`.")
        problems = override_all(document, overrides)
        check_top_level(tables, problems)
        network = NetworkReader(Draft(document, Assembly(1.0), problems)).network
        problems.raise_any()
        assert network
        kind = kind or str(tables["study"].get("kind", "powerflow"))
        if kind != "powerflow":
            network.require_no_dc_converters(f"the study '{kind}'")
        return Study(document, kind, network)
