"""The plant block that runs a network's kernel, and gives each element's fields their own names."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from gridstep_core.assembly import Assembly, Task
from gridstep_core.block import Plant
from gridstep_core.fields import Field, Ints, Role, added, outlet, scratch, state
from gridstep_core.memory import address_of, call_kernel, view
from gridstep_core.signals import Signal
from gridstep_core.units import format_quantity
from plant.network.element import Element, System
from plant.network.model import Network
from plant.network.units import Control
from plant.nodal.failures import explain
from plant.nodal.layout import Layout
from plant.nodal.tables import CODE_STEP, HEADER, Failure

_LEAST_WORDS, _COARSE_WORDS = 1 << 14, 1 << 17
_SLACK_MARGIN_PU = 0.005


class _Messages(dict[int, str]):
    def __init__(self, network: Network, is_proven: bool) -> None:
        self._network, self._is_proven = network, is_proven

    def get(self, code: int, default: Any = None) -> Any:
        if 0 < code < CODE_STEP or code // CODE_STEP > max(Failure):  # a real plant has codes of its own
            return default
        try:
            return explain(self._network, code, self._is_proven)
        except (IndexError, StopIteration):
            return default


class NetworkPlant(Plant):
    """A subclass's `setup` calls `hold`. Then `install` it, in place of `Assembly.add`."""

    has_waveforms = False
    has_no_start = False  # `setup` failed for want of a steady state, which is a fault and no mistake

    loss: float = outlet("W", "Power lost in lines, shunts and converters")
    v_min_pu: float = outlet("", "Lowest voltage of a live bus")
    v_max_pu: float = outlet("", "Highest voltage of a bus")
    dead_buses: int = outlet("", "Number of buses that are cut off from every unit that forms a grid")
    lost_at: float = state("s", "Time at which a live bus was first cut off; 0 if never")
    kernel: int = state("", "Address of the solver")
    memory: Ints = scratch("", "The header and the tables", shape=(None,))

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network
        self.warnings: list[str] = []
        vars(self)["faults"] = _Messages(network, is_proven=self.has_waveforms)

    def hold(self, layout: Layout, kernel: int) -> None:
        self.layout, self.kernel = layout, kernel
        header = layout.header
        header.period, header.dt = self.dt, self.dt / header.substeps
        self.loss, self.v_min_pu, self.v_max_pu = header.loss, header.v_min_pu, header.v_max_pu
        self.dead_buses = header.dead_buses
        self.memory = np.zeros(_rounded_up(layout.word_count), np.int64)

    def step(self) -> None:
        address = address_of(self.memory)
        header = view(address, 1, HEADER)[0]
        call_kernel(self.kernel, address)
        self.fault, self.loss = header.fault, header.loss
        self.v_min_pu, self.v_max_pu, self.dead_buses = header.v_min_pu, header.v_max_pu, header.dead_buses
        if header.lost and self.lost_at == 0.0:
            self.lost_at = self.t

    def notes(self) -> list[str]:
        """Warnings about the run that has ended."""
        return [] if self.fault else self._cut_off() + list(self._slacks_beyond_limits())

    def _shows_power(self, row: Any) -> bool:
        return bool(row["live"])

    def _slacks_beyond_limits(self) -> Iterator[str]:
        """The plant holds every other unit to its limits."""
        for unit, row in zip(self.network.units, self.layout["units"], strict=True):
            if unit.control != Control.SLACK or not self._shows_power(row):
                continue
            ranges = {"W": (row["p"], row["p_floor"], row["p_available"])}
            if row["is_ac"] and self.network.enforce_limits:
                ranges["var"] = row["q"], unit.q_min, unit.q_max
            margin = _SLACK_MARGIN_PU * min(unit.rating, self.network.base_power)
            for symbol, (given, low, high) in ranges.items():
                if not low - margin <= given <= high + margin:
                    value, limit = (format_quantity(x + 0.0, symbol) for x in (given, low if given < low else high))
                    side = "below its lower" if given < low else "above its upper"
                    yield f"At the end {unit.name} gives {value}, {side} limit of {limit}, which a slack ignores."

    def _cut_off(self) -> list[str]:
        if not self.lost_at:
            return []
        buses = self.network.name_buses(np.flatnonzero(self.layout["buses"]["lost"]).tolist())
        return [f"A switch or a trip left nothing to form the grid at {buses}, first at t = {self.lost_at:.6g} s."]

    def install(self, assembly: Assembly, name: str = "network", every_steps: int = 1) -> Task:
        task = assembly.add(name, self, every_steps)
        self.layout.pack(task.record.view("memory"))
        task.fields_in_step = set()
        for element in self.network.elements.values():
            for key, declared in visible_fields(self.network, element, self.has_waveforms, self.layout):
                assembly.expose(Signal(f"{element.name}.{key}", name, declared, self.layout.value(element.name, key)))
                if declared.role is Role.INLET:
                    task.fields_in_step.add(key)
        return task


def _rounded_up(words: int) -> int:
    """Networks of like size share one compiled step. Large ones waste at most an eighth."""
    if words <= _COARSE_WORDS:
        return _LEAST_WORDS if words <= _LEAST_WORDS else _COARSE_WORDS
    return words + -words % (1 << (words.bit_length() - 4))


_FIXED: dict[Field, Field] = {}


def visible_fields(
    network: Network, element: Element, waveforms: bool, layout: Layout | None = None
) -> Iterator[tuple[str, Field]]:
    """An element's signals. Its parameters shape the tables, so no event may change them."""
    system = network.system(element)
    for key, field in element.fields.items():
        if field.role is Role.BUILT_IN or not element.applies(key, system):
            continue
        if key in element.model_fields and not (layout and layout.has(element.name, key)):
            continue
        if field.role is Role.PARAM:
            yield key, _FIXED.get(field) or _FIXED.setdefault(field, dataclasses.replace(field, fixed=True))
        elif waveforms or key not in element.circuit_only:
            yield key, added(field) if system == System.AC and key in element.added_on_ac else field
