"""Writes a network into tables, in one piece of memory behind a header."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridstep_core.compiler import compile_kernel, jit_is_disabled
from gridstep_core.fields import Ints
from gridstep_core.memory import KERNEL, address_of, view
from plant.network.element import Element, Pole, System
from plant.network.mmc import MmcStation
from plant.network.model import Network
from plant.network.passive import Short, Transformer
from plant.network.units import Converter
from plant.nodal import sparse
from plant.nodal.tables import BUS, HEADER, LINE, LOAD, NODE, SHUNT, TABLES, UNIT

_interpreted: list[object] = []  # callbacks, which must outlive their callers


@functools.cache
def _compiled(function: Callable[[Any], None]) -> int:
    """Finding a solver's place in the cache takes longer than laying a small network out."""
    return compile_kernel(function, HEADER)


def kernel_address(function: Callable[[Any], None]) -> int:
    """The address of `function`, compiled for a header."""
    if not jit_is_disabled():
        return _compiled(function)

    def interpret(address: int) -> None:
        with np.errstate(all="ignore"):
            function(view(address, 1, HEADER)[0])

    _interpreted.append(callback := KERNEL(interpret))
    return int(ctypes.cast(callback, ctypes.c_void_p).value or 0)


class Layout:
    """`layout["units"]` is a table. Add a solver's own tables, then `pack`.

    `widths` gives each bus's number of unknowns, and `unit_widths` each unit's, which come before its bus's.
    `line_widths` gives each line's, which come before both its buses'.
    """

    def __init__(
        self,
        network: Network,
        widths: Sequence[int],
        unit_widths: Sequence[int],
        coupled: bool,
        line_widths: Sequence[int] = (),
    ) -> None:
        self.network = network
        families: dict[str, tuple[np.dtype[Any], Sequence[Element]]] = {
            "buses": (BUS, network.buses),
            "lines": (LINE, network.lines),
            "shunts": (SHUNT, network.shunts),
            "loads": (LOAD, network.loads),
            "units": (UNIT, network.units),
        }
        self.tables = {name: _rows(dtype, elements) for name, (dtype, elements) in families.items()}
        self.places = {e.name: (name, k) for name, (_, elements) in families.items() for k, e in enumerate(elements)}
        self.model_places: dict[str, dict[str, int]] = {}  # each unit's row in the tables of its models
        self._pointers: list[tuple[str, int, str, str]] = []
        self.memory: Ints = np.zeros(0, np.int64)
        self.header: Any = np.zeros(1, HEADER).view(np.recarray)[0]
        for name in ("frequency", "f_min", "f_max", "base_power", "enforce_limits"):
            self.header[name] = getattr(network, name)
        self.header.load_scale, self.header.substeps = 1.0, 1

        edges = [line.buses for line in network.lines] + [
            unit.buses for unit in network.units if coupled and unit.buses[1:]
        ]
        order, self.filled_edges = sparse.minimum_degree(len(network.buses), edges)
        self._number(order, widths, unit_widths, line_widths)
        self._describe_connections()

    def __getitem__(self, table: str) -> Any:
        return self.tables[table]

    def value(self, element: str, field: str) -> NDArray[Any]:
        """One field of one element, as an array on the tables' memory."""
        if (array := self.tables.get(f"{element}.{field}")) is not None:
            return array
        table, index = self.places[element]
        if field not in (self.tables[table].dtype.names or ()):
            table, index = self._model_place(element, field) or (table, index)
        return self.tables[table][field][index, ...]

    def has(self, element: str, field: str) -> bool:
        """Whether one of the element's models holds this field."""
        return self._model_place(element, field) is not None

    def add_model_table(self, name: str, dtype: np.dtype[Any], units: Sequence[Element]) -> None:
        self.tables[name] = table = _rows(dtype, units)
        for index, unit in enumerate(units):
            table["unit"][index] = self.places[unit.name][1]
            self.model_places.setdefault(unit.name, {})[name] = index

    def add_array(self, element: str, field: str, array: NDArray[Any]) -> None:
        """A field of a variable size. The row of the element's model gets its address under the same name."""
        place = self._model_place(element, field)
        assert place
        self.tables[f"{element}.{field}"] = array
        self.point(*place, field, f"{element}.{field}")

    def point(self, table: str, index: int, field: str, target: str) -> None:
        """Have `pack` write the address of the table `target` into a row."""
        self._pointers.append((table, index, field, target))

    def _model_place(self, element: str, field: str) -> tuple[str, int] | None:
        places = self.model_places.get(element, {}).items()
        return next(
            ((table, index) for table, index in places if field in (self.tables[table].dtype.names or ())), None
        )

    def add_matrix(self, entry_count: int, factor_count: int) -> None:
        self.tables |= {
            "slots": np.zeros(self.size, sparse.SLOT),
            "entries": np.zeros(entry_count, sparse.ENTRY),
            "factors": np.zeros(factor_count, sparse.FACTOR),
        }
        self.tables |= {name: np.zeros(self.size + 1) for name in ("right", "x", "change", "earlier")}

    @property
    def word_count(self) -> int:
        return (HEADER.itemsize + sum(_padded(table.nbytes) for table in self.tables.values())) // 8

    def pack(self, memory: Ints | None = None) -> None:
        """Move the header and the tables into `memory`."""
        self.memory = np.zeros(self.word_count, np.int64) if memory is None else memory
        free = self.memory.view(np.uint8)
        header: Any = free[: HEADER.itemsize].view(HEADER).view(np.recarray)
        header[0], free = self.header, free[HEADER.itemsize :]
        self.header = header[0]
        self.header.address = address_of(self.memory)
        for name, table in self.tables.items():
            moved = free[: table.nbytes].view(table.dtype).reshape(table.shape)
            moved[:], self.tables[name] = table, moved
            if name in TABLES.split():
                self.header[name], self.header[f"{name}_count"] = address_of(free), len(table)
            free = free[_padded(table.nbytes) :]
        for name, index, field, target in self._pointers:
            self.tables[name][field][index] = address_of(self.tables[target])

    def _number(
        self, order: list[int], widths: Sequence[int], unit_widths: Sequence[int], line_widths: Sequence[int]
    ) -> None:
        network = self.network
        owners: list[int] = []
        units_at: dict[int, list[int]] = {}
        for index, unit in enumerate(network.units):
            units_at.setdefault(unit.bus, []).append(index)
        lines_at: dict[int, list[int]] = {}
        rank = {bus: place for place, bus in enumerate(order)}
        for index in np.flatnonzero(line_widths).tolist():
            lines_at.setdefault(min(network.lines[index].buses, key=rank.__getitem__), []).append(index)
        for bus in order:
            for index in lines_at.get(bus, ()):
                self["lines"]["column"][index] = len(owners)
                owners += [network.lines[index].buses[1]] * line_widths[index]
            for index in units_at.get(bus, ()):
                self["units"]["column"][index] = len(owners)
                owners += [bus] * unit_widths[index]
            self["buses"]["node"][bus] = len(owners)
            owners += [bus] * widths[bus]
        self.size = len(owners)
        self.tables["nodes"] = np.zeros(self.size + 1, NODE)
        self["nodes"]["bus"][:-1] = owners
        for subgrid in network.subgrids():
            self["buses"]["subgrid"][subgrid] = subgrid[0]

    def _describe_connections(self) -> None:
        network = self.network
        for row, line in zip(self["lines"], network.lines, strict=True):
            row["start"], row["end"] = line.buses
            # Copies, because a jump to the bus's row misses the cache in a large network.
            row["start_node"], row["system"] = self["buses"]["node"][line.bus], network.system(line)
            row["ratio"] = abs(network.turns_ratio(line)) if isinstance(line, Transformer) else 1.0
        for row, shunt in zip(self["shunts"], network.shunts, strict=True):
            self._attach(row, shunt)
            row["is_short"] = isinstance(shunt, Short)
        for table, elements in (("loads", network.loads), ("units", network.units)):
            for row, element in zip(self[table], elements, strict=True):
                self._attach(row, element)
                row["is_ac"], row["v_nominal"] = network.system(element) == System.AC, network.nominal_voltage(element)
        for row, unit in zip(self["units"], network.units, strict=True):
            row["energy"], row["dc_bus"] = unit.energy, unit.buses[-1]
            if isinstance(unit, MmcStation):  # its DC current meets three legs in parallel, each of two arms
                damper, row["dc_side_resistance"] = (
                    unit.damper_admittance(network.frequency),
                    2 * unit.arm_resistance / 3,
                )
                row["damper_conductance"], row["damper_susceptance"] = damper.real, damper.imag

    def _attach(self, row: Any, element: Any) -> None:
        """A bipolar bus's nodes are its positive pole, its neutral and its negative pole."""
        bus = element.buses[-1] if isinstance(element, Converter) else element.bus
        node = self["buses"]["node"][bus]
        row["bus"], row["plus"], row["minus"] = element.bus, node, self.size
        if self.network.buses[bus].type == System.BIPOLAR:
            row["plus"] = node + (element.pole == Pole.NEGATIVE)
            row["minus"] = node + (1 if element.pole == Pole.POSITIVE else 2)


def _padded(byte_count: int) -> int:
    return byte_count + -byte_count % 8


def _rows(dtype: np.dtype[Any], elements: Sequence[Element]) -> NDArray[Any]:
    table = np.zeros(len(elements), dtype)
    for name in dtype.names or ():
        values = [element._values.get(name, 0) for element in elements]
        if not dtype[name].shape and elements and np.ndim(values[0]):
            continue  # the place for an address
        if dtype[name].shape:
            for row, value in zip(table[name], values, strict=True):
                row[:] = value
        elif values:
            table[name] = values
    return table
