"""A whole network, and what can be read off its graph."""

from __future__ import annotations

import cmath
import copy
import importlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from gridstep_core.errors import InputError
from gridstep_core.fields import Role
from plant.network import SECTIONS
from plant.network.availability import Energy
from plant.network.case_data import CaseData
from plant.network.element import Element, Pole, System
from plant.network.passive import Bus, Line, Load, Shunt, Transformer
from plant.network.units import WAVEFORM_KEYS, Unit


def _element_class(place: str) -> type[Element]:
    module, _, name = place.partition(":")
    element_class: type[Element] = getattr(importlib.import_module(f"{__package__}.{module}"), name)
    return element_class


ELEMENTS = tuple(map(_element_class, SECTIONS.values()))
MAX_BUSES = 100_000

OpenSwitches = frozenset[Element]  # the lines and shunts that are open, and the units that are offline
_Element = TypeVar("_Element", bound=Element)


@dataclass
class Network:
    """Fill it with `add`, then call `plant.network.completion.complete`, which checks it and fills in defaults."""

    frequency: float = 50.0  # Hz, nominal
    f_min: float = math.nan
    f_max: float = math.nan
    base_power: float = math.nan  # W; it scales tolerances and per-unit values
    enforce_limits: bool = True  # if not, generators keep p_set, q_set and v_set whatever their limits
    buses: list[Bus] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)  # with transformers and breakers
    shunts: list[Shunt] = field(default_factory=list)  # with short circuits
    loads: list[Load] = field(default_factory=list)
    units: list[Unit] = field(default_factory=list)  # every element that supplies power, and converters
    elements: dict[str, Any] = field(default_factory=dict)  # all of them, by name
    case: CaseData = field(default_factory=CaseData)
    sources: dict[str, str] = field(default_factory=dict)  # the signal that a setting follows, by NAME.FIELD

    def add(self, element: _Element) -> _Element:
        homes: Any = {Bus: self.buses, Line: self.lines, Shunt: self.shunts, Load: self.loads, Unit: self.units}
        home = next(home for family, home in homes.items() if isinstance(element, family))
        if isinstance(element, Bus):
            element.buses = (len(home),)
        home.append(element)
        self.elements[element.name] = element
        return element

    def copy(self) -> Network:
        return copy.deepcopy(self)

    def all(self, element_class: type[_Element]) -> list[_Element]:
        return [element for element in self.elements.values() if isinstance(element, element_class)]

    def follow(self) -> None:
        """Give each setting that follows another setting its value."""
        for target, source in self.leaders().items():
            (name, key), (other, followed) = target.split("."), source.split(".")
            setattr(self.elements[name], key, getattr(self.elements[other], followed))

    def leaders(self) -> dict[str, str]:
        """For each setting that follows settings alone, the first of its chain."""
        leaders = {}
        for target in self.sources:
            source, seen = target, set()
            while source in self.sources and source not in seen:
                seen.add(source)
                source = self.sources[source]
            (name, key), (other, _, followed) = target.split("."), source.partition(".")
            own = self.elements[name].fields[key]
            theirs = self.elements[other].fields.get(followed) if other in self.elements else None
            if (
                theirs
                and theirs.role is Role.INLET
                and (theirs.unit, theirs.dtype, theirs.shape) == (own.unit, own.dtype, own.shape)
            ):
                leaders[target] = source
        return leaders

    @property
    def unbalanced_loads(self) -> list[str]:
        return [load.name for load in self.loads if load.shares.max() > load.shares.min()]

    def balance_notes(self) -> list[str]:
        names = self.unbalanced_loads + [unit.name for unit in self.units if unit.is_single_phase]
        if programmed := [unit.name for unit in self.units if unit.given & set(WAVEFORM_KEYS)]:
            return [
                f"The power flow takes {', '.join((programmed + names)[:4])} as balanced, and each grid at its v_set."
            ]
        return [f"The power flow takes {', '.join(names[:4])} as balanced."] if names else []

    def require_no_dc_converters(self, user: str) -> None:
        """Optimisers and agents would take a DC-DC converter for a generator, whose energy is free."""
        if unit := next((unit for unit in self.units if unit.energy == Energy.DC_BUS), None):
            raise InputError(
                f"{unit.where}: {user} has no model of a DC-DC converter; replace it by a generator and a load."
            )

    def system(self, element: Element) -> System:
        """The type of the element's first bus. So an interlinking converter counts as AC."""
        return self.buses[element.bus].type

    def switches(self) -> dict[str, Element]:
        """The lines, shunts and units, each by the signal that connects it."""
        closed: dict[str, Element] = {f"{element.name}.closed": element for element in (*self.lines, *self.shunts)}
        return closed | {f"{unit.name}.online": unit for unit in self.units}

    def poles(self, element: Any, terminal: int = 0) -> int:
        """2 for an element across both poles of a bipolar bus, else 1."""
        return 2 if self.buses[element.buses[terminal]].type == System.BIPOLAR and element.pole == Pole.BOTH else 1

    def nominal_voltage(self, element: Any, terminal: int = 0) -> float:
        """The nominal voltage across a load, shunt or unit."""
        return float(self.buses[element.buses[terminal]].voltage * self.poles(element, terminal))

    def turns_ratio(self, line: Line) -> complex:
        """The voltage at `from`, over that at the start of the line's impedance."""
        if not isinstance(line, Transformer):
            return 1.0
        start, end = (self.buses[bus].voltage for bus in line.buses)
        return cmath.rect(line.tap * start / end, line.shift)

    def two_port(self, line: Line, frequency_hz: float | None = None) -> tuple[complex, complex, complex, complex]:
        """y_ff, y_ft, y_tf and y_tt in S, so that the power into `from` is v_f conj(y_ff v_f + y_ft v_t)."""
        if frequency_hz is None:
            frequency_hz = self.frequency if self.system(line) == System.AC else 0.0
        (series, end), ratio = line.admittances(frequency_hz), self.turns_ratio(line)
        return (series + end) / abs(ratio) ** 2, -series / ratio.conjugate(), -series / ratio, series + end

    def subgrids(self, closed_only: bool = False) -> list[list[int]]:
        """The groups of buses that lines join. Converters join none."""
        return components(len(self.buses), (line.buses for line in self.lines if line.closed or not closed_only))

    def subgrid_of(self, bus: int) -> list[int]:
        """Return the buses that lines join to this one, itself included, in ascending order."""
        return next(buses for buses in self.subgrids() if bus in buses)

    def name_buses(self, buses: list[int]) -> str:
        """The first few names, for a message."""
        more = f" and {len(buses) - 4} more" if len(buses) > 4 else ""
        return ", ".join(self.buses[bus].name for bus in buses[:4]) + more


def components(count: int, edges: Iterable[tuple[int, ...]]) -> list[list[int]]:
    """The connected parts of a graph, each in ascending order."""
    parents = list(range(count))

    def root(vertex: int) -> int:
        while parents[vertex] != vertex:
            parents[vertex] = vertex = parents[parents[vertex]]
        return vertex

    for first, second in edges:
        parents[root(first)] = root(second)
    groups: dict[int, list[int]] = {}
    for vertex in range(count):
        groups.setdefault(root(vertex), []).append(vertex)
    return list(groups.values())
