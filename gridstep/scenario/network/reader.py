"""Gathers a network's elements from a case, then CSV tables, then the scenario. A later source overrules by key."""

from __future__ import annotations

import math
import re
from typing import Annotated, Any, Literal

from pydantic import Field

from gridstep.scenario.draft import SETTINGS, Draft
from gridstep.scenario.network.entries import Entry, table_at
from gridstep.scenario.network.matpower import Case, find_case
from gridstep.scenario.network.spreadsheets import read_rows
from gridstep.scenario.validation import Duration, Model, Names, in_unit, validate
from gridstep_core.errors import InputError, Problems, suggest
from gridstep_core.fields import Role
from gridstep_core.signals import NAME, is_reference
from plant.circuit.plant import MAX_SUBSTEPS
from plant.network.completion import complete
from plant.network.element import Element
from plant.network.model import ELEMENTS, MAX_BUSES, Network
from plant.network.passive import Bus

_CLASSES = {element_class.section: element_class for element_class in ELEMENTS}
_Frequency = Annotated[float, in_unit("Hz"), Field(gt=0, le=1e5)]


class NetworkSettings(Model):
    plant: Literal["circuit", "quasi_static"] = "circuit"
    period: Duration | None = None
    substeps: Annotated[int, Field(ge=1, le=MAX_SUBSTEPS)] | None = None
    type: Literal["ac", "dc", "bipolar"] = "ac"
    voltage: Annotated[float, in_unit("V"), Field(gt=0)] | None = None
    v_min: Annotated[float, in_unit(""), Field(ge=0, le=1)] | None = None
    v_max: Annotated[float, in_unit(""), Field(ge=1, le=10)] | None = None
    frequency: _Frequency = 50.0
    f_min: _Frequency | None = None
    f_max: _Frequency | None = None
    enforce_limits: bool | None = None
    case: str | None = None
    tables: dict[str, Names] = Field(default_factory=dict)
    remove: Names = Field(default_factory=list)


class NetworkReader:
    """`network` is None if there was a mistake. `sources` has the settings that name a signal to follow."""

    def __init__(self, draft: Draft) -> None:
        self._draft, self._problems = draft, draft.problems
        mistakes = len(self._problems.messages)
        table = draft.document.tables.get("network", {})
        self.settings = settings = validate(NetworkSettings, table, "network", self._problems) or NetworkSettings()
        self.sources: dict[str, str] = {}
        self.entries: dict[str, Entry] = {}
        self.network: Network | None = None
        self._case: Case | None = None
        limited = settings.case is None if settings.enforce_limits is None else settings.enforce_limits
        network = Network(settings.frequency, settings.f_min or math.nan, settings.f_max or math.nan, math.nan, limited)
        network.sources = self.sources
        self._read_files(network)
        self.has_all_names = len(self._problems.messages) == mistakes
        self._read_scenario()
        if self.has_all_names:
            self._apply_changes()
            self._make_elements(network)
        if len(self._problems.messages) == mistakes:
            self._complete(network)

    def _complete(self, network: Network) -> None:
        try:
            self.network = complete(network)
            if self._case:
                self._case.finish(network)
        except InputError as error:
            for message in error.problems:  # each begins with SECTION.NAME, and gains its file and line
                entry = self.entries.get(message.partition(":")[0].partition(".")[2])
                self._problems.add(entry.origin if entry else "", message)

    def _read_files(self, network: Network) -> None:
        beside = self._draft.document.beside
        if case_name := self.settings.case:
            with self._problems.at(case_name):
                self._case = case = Case(find_case(case_name, beside(case_name)), case_name, network.frequency)
                self.entries, network.base_power = case.entries, case.base_power
        for section, names in self.settings.tables.items():
            if section not in _CLASSES:
                self._problems.add(f"network: tables: {section}", f"unknown key. {suggest(section, _CLASSES)}")
                continue
            for file_name in names:
                with self._problems.at(file_name):
                    for name, entry in read_rows(beside(file_name), file_name, _CLASSES[section]):
                        self._merge(name, entry)

    def _read_scenario(self) -> None:
        for section in self._draft.document.tables:
            for name, table in self._draft.tables(section) if section in _CLASSES else ():
                self._merge(name, Entry(_CLASSES[section], dict(table)))

    def _merge(self, name: str, entry: Entry) -> None:
        known = self.entries.get(name)
        if not re.fullmatch(NAME, name) or name in SETTINGS:
            self._problems.add(entry.where(name), "choose a name of letters, digits and _, with a letter first.")
        elif known is None:
            self.entries[name] = entry
        elif known.origin and issubclass(known.element_class, entry.element_class):
            known.update(entry.table)
            known.origin = entry.origin
        else:
            self._problems.add(entry.where(name), f"the name is taken by {known.where(name)}; choose another.")

    def _apply_changes(self) -> None:
        for key, value in self._draft.document.late_overrides.items():
            name, _, field = key.partition(".")
            if name in self.entries:
                self.entries[name].update({field: value})
            else:
                self._problems.add(f"--set {key}", f"nothing is called '{name}'. {suggest(name, self.entries)}")
        for name in self.settings.remove:
            if self.entries.pop(name, None) is None:
                self._problems.add("network: remove", f"nothing is called '{name}'. {suggest(name, self.entries)}")

    def _make_elements(self, network: Network) -> None:
        bus_names = [name for name, entry in self.entries.items() if entry.element_class is Bus]
        if len(bus_names) > MAX_BUSES:
            self._problems.add("network", f"it has {len(bus_names):,} buses, and the limit is {MAX_BUSES:,}.")
            self._problems.raise_any()
        buses = {name: index for index, name in enumerate(bus_names)}
        for name, entry in sorted(self.entries.items(), key=lambda named: named[0] not in buses):
            with self._problems.at(entry.where(name)):
                network.add(self._element(name, entry, buses))

    def _element(self, name: str, entry: Entry, buses: dict[str, int]) -> Element:
        element_class, values, problems = entry.element_class, dict(entry.table), Problems()
        terminals = []
        for key in element_class.terminals:
            with problems.at(key):
                terminals.append(_bus_index(values.pop(key, None), buses))
        for key, value in list(values.items()):
            field = element_class.fields.get(key)
            if field and field.role is Role.INLET and is_reference(value):
                self.sources[f"{name}.{key}"] = values.pop(key)
                values |= {key: 0.0} if field.default is None else {}
                values |= {key: False} if field.element is bool and self._starts_open(value) else {}
        if element_class is Bus:
            values = self._bus_defaults(values)
        with problems.at(""):
            element = element_class(name, *terminals, **values)
        problems.raise_any()
        if isinstance(element, Bus):
            for key in ("v_min", "v_max"):
                if (share := getattr(self.settings, key)) is not None and (entry.origin or key not in values):
                    setattr(element, key, share * element.voltage)
        elif entry.cost_points:
            vars(element)["cost_points"] = entry.cost_points
        return element

    def _starts_open(self, source: str) -> bool:
        """Whether this is the command of a relay that starts open. The first steady state must have it so."""
        name, _, key = source.partition(".")
        relay = table_at(self._draft.document.tables, "blocks", name)
        return key == "closed" and relay.get("kind") == "relay" and relay.get("starts_closed") is False

    def _bus_defaults(self, values: dict[str, Any]) -> dict[str, Any]:
        voltage = self.settings.voltage
        return {"type": self.settings.type} | ({"voltage": voltage} if voltage else {}) | values


def _bus_index(name: object, buses: dict[str, int]) -> int:
    if name is None:
        raise InputError("missing; name a bus.")
    if not isinstance(name, str) or name not in buses:
        raise InputError(f"there is no bus {name!r}. {suggest(str(name), buses)}")
    return buses[name]
