"""What the functions of one C file share: the struct, constants, tuple types and file-wide names."""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import numpy as np

from firmware_ports.generator.layout import Layout, Precision, dimensions, initialiser
from firmware_ports.generator.names import LIBRARY_GLOBALS, identifier
from firmware_ports.generator.source import Source
from firmware_ports.generator.values import (
    PRIMARY,
    Array,
    Code,
    Effects,
    Kind,
    Number,
    Other,
    Tuple,
    Type,
    Unsupported,
    describe,
    join,
    literal,
    signature_of,
    to_kind,
)
from gridstep_core.block import Block
from gridstep_core.errors import Problems

_PASSES_BEFORE_WIDENING = 4
RESULT = "return"  # the key of a function's result among its variables


@dataclass
class Function:
    """A Python function, for one set of argument types."""

    source: Source
    name: str
    types: dict[str, Type] = field(default_factory=dict)
    effects: Effects = field(default_factory=Effects)
    has_block: bool = False
    written_in_pass: int = 0
    is_open: bool = False


class Unit:
    """Types are found by translating again and again, until a pass widens none. The last pass is the result."""

    def __init__(self, owner: type[Block], layout: Layout, precision: Precision, name: str) -> None:
        self.owner, self.layout, self.name = owner, layout, name
        self.real = precision.kind
        self.sources: dict[FunctionType, Source] = {}
        self.functions: dict[Hashable, Function] = {}
        self.passes = 0
        self.changed = True
        self.begin_pass()

    def begin_pass(self) -> None:
        self.passes += 1
        self.changed = False
        self.problems = Problems()
        self.follow_ups = Problems()  # shown only when nothing else is
        self.definitions: dict[str, str] = {}  # by C name, each after those that it uses
        self._names: dict[Hashable, str] = {}

    def widen(self, types: dict[str, Type], name: str, value: Type) -> Type:
        earlier = types.get(name)
        types[name] = join(earlier, value, self.passes > _PASSES_BEFORE_WIDENING) if earlier else value
        self.changed |= types[name] != earlier
        return types[name]

    def global_name(self, key: Hashable, wanted: str) -> str:
        """It differs from every local name, so none can hide it."""
        if key not in self._names:
            local_names = {name for source in self.sources.values() for name in source.c_names.values()}
            own = {f"{self.name}_step", f"{self.name}_init", "raised"}
            self._names[key] = identifier(wanted, {*self._names.values(), *LIBRARY_GLOBALS, *local_names, *own})
        return self._names[key]

    @property
    def global_names(self) -> set[str]:
        return set(self._names.values())

    def declare(self, value: Type, name: str) -> str:
        if isinstance(value, Array):
            pointer = f"(*{name}){dimensions(value.shape[1:])}" if value.shape[1:] else f"*{name}"
            return f"{'const ' * value.read_only}{value.kind.c_name} {pointer}"
        if isinstance(value, Tuple):
            return f"{self.tuple_name(value)} {name}"
        if isinstance(value, Number):
            return f"{value.kind.c_name} {name}"
        if value is Other.NOTHING:
            raise Unsupported("this has no value.")
        return f"struct {self.name} *{name}"

    def tuple_name(self, value: Tuple) -> str:
        members = " ".join(f"{self.declare(item, f'item{place}')};" for place, item in enumerate(value.items))
        parts = (item.kind.name.lower() if isinstance(item, Number) else "part" for item in value.items)
        name = self.global_name(("tuple", signature_of(value)), f"tuple_{'_'.join(parts)}")
        self.definitions[name] = f"typedef struct {{ {members} }} {name};"
        return name

    def tuple_of(self, items: list[Code]) -> Code:
        if not items:
            raise Unsupported("an empty tuple has no use in a step.")
        value = Tuple(tuple(item.type for item in items))
        return Code(f"({self.tuple_name(value)}){{{', '.join(item.text for item in items)}}}", value, items=(*items,))

    def convert(self, value: Code, wanted: Type) -> Code:
        if signature_of(value.type) == signature_of(wanted):
            return value
        if isinstance(wanted, Number):
            return to_kind(value, wanted.kind)
        if isinstance(wanted, Tuple) and len(value.items) == len(wanted.items):
            return self.tuple_of([self.convert(*pair) for pair in zip(value.items, wanted.items, strict=True)])
        raise Unsupported(f"this is {describe(value.type)} of other types than elsewhere. Unpack it first.")

    def kind_of(self, value: Any) -> Kind | None:
        if type(value) is int and not 2**63 <= value < 2**64:
            return Kind.INT
        dtype = np.asarray(value).dtype
        kinds = {"b": Kind.BOOL, "i": Kind.INT, "u": Kind.UINT if dtype.itemsize == 8 else Kind.INT, "f": self.real}
        return kinds.get(dtype.kind)

    def constant(self, value: Any, name: str = "") -> Code:
        """A number, a tuple or a table from Python. With a name, it keeps that name in C."""
        if isinstance(value, enum.IntEnum):
            value, name = value.value, f"{type(value).__name__}_{value.name}"
        if isinstance(value, tuple):
            return self.tuple_of([self.constant(item) for item in value])
        kind = self.kind_of(value) if isinstance(value, int | float | np.generic | np.ndarray) else None
        if kind is None:
            what = f"'{name}' is of type" if name else "this is of type"
            raise Unsupported(f"{what} {type(value).__name__}. A step can use numbers, tuples and NumPy tables.")
        if np.ndim(value):
            name = self.global_name((name, value.shape, value.tobytes()), name or "table")
            self.definitions[name] = f"static const {kind.c_name} {name}{dimensions(value.shape)} = "
            self.definitions[name] += f"{initialiser(value, kind)};"
            return Code(name, Array(kind, value.shape, read_only=True))
        number = literal(np.asarray(value).item(), kind)
        if not name or (kind.is_real and not math.isfinite(value)):
            return number
        name = self.global_name((name, number.text), name)
        self.definitions[name] = f"static const {kind.c_name} {name} = {number.text};"
        return dataclasses.replace(number, text=name, binding=PRIMARY, is_literal=False, is_narrow=False)
