"""The state of a translation: of the whole step, and of the function that is being written."""

from __future__ import annotations

import abc
import ast
import enum
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from types import FunctionType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridstep_core.fields import enum_code
from gridstep_core.language import folding, ir, registry
from gridstep_core.language.ir import KINDS, Const, Expr, Kind, Var, Where
from gridstep_core.language.members import Members, Path
from gridstep_core.language.ranges import Range
from gridstep_core.language.refusals import Mistake, Unsupported
from gridstep_core.language.source import Source
from gridstep_core.language.values import (
    PYTHON,
    Array,
    Complex,
    Instance,
    Items,
    Narrow,
    Number,
    Scalar,
    Shape,
    Static,
    Value,
    arrays_in,
    capacity,
    dense_strides,
    size_expr,
)


@dataclass(frozen=True)
class Unusable:
    """What a name holds when reading it is a mistake. Without a reason, that follows from another mistake."""

    reason: str = ""
    error: type[Unsupported] = Unsupported


@dataclass(frozen=True)
class Maybe:
    """What a name holds when only some ways through the code have assigned it."""

    value: Value
    is_set: Expr


Names: TypeAlias = dict[str, Value | Maybe | Unusable]


@dataclass
class Edge:
    """One way to a place where several meet, with room for the statements that fit it to the others."""

    names: Names
    body: list[ir.Stmt]
    where: Where


@dataclass
class Loop:
    breaks: list[Edge] = field(default_factory=list)
    repeats: list[Edge] = field(default_factory=list)


class Unit:
    """One pass over a step. It is repeated while `is_stale`: a pass has then learnt what an earlier line needed."""

    def __init__(self, members: Members | None, tracks_python_numbers: bool) -> None:
        self.members, self.tracks_python_numbers = members, tracks_python_numbers
        self.is_stale = False
        self.numba_would_differ = False
        self.shared: list[tuple[Where, frozenset[Any]]] = []  # arrays that plain Python makes one, by assigning
        self.sources: dict[FunctionType, Source] = {}
        self.translated: dict[Hashable, Any] = {}
        self.open: list[Source] = []
        self.paths: dict[int, Path] = members.object_paths() if members else {}
        self.buffer_numbers = itertools.count()
        self._tables: dict[Hashable, ir.Table] = {}

    def need_python_numbers(self) -> None:
        """Telling Python's numbers from NumPy's across calls multiplies the functions, so it is done on demand."""
        self.is_stale |= not self.tracks_python_numbers
        self.tracks_python_numbers = True

    def table(self, values: NDArray[Any], name: str) -> Array:
        is_complex = values.dtype.kind == "c"
        flat = np.ascontiguousarray(values, complex if is_complex else values.dtype.newbyteorder("=")).ravel()
        flat = flat.view(float) if is_complex else flat
        if flat.dtype not in KINDS or isinstance(values, np.matrix | np.ma.MaskedArray):
            what = values.dtype if type(values) is np.ndarray else type(values).__name__
            raise Unsupported(f"an array of {what} cannot be used. Make it a plain np.array of floats or integers.")
        element = KINDS[flat.dtype]
        table = ir.Table(Kind.POINTER, name, element, flat.size, flat)
        table = self._tables.setdefault((element, flat.tobytes()), table)
        is_narrow = element > Kind.POINTER and flat.size
        tag = Narrow(element, Range(int(flat.min()), int(flat.max()))) if is_narrow else None
        strides = dense_strides(values.shape, is_complex)
        return Array(table, folding.ZERO, element, values.shape, strides, frozenset(), is_complex, tag, read_only=True)

    def constant(self, value: Any, name: str = "") -> Value:
        """A Python object that the step reads from outside."""
        if isinstance(value, enum.Enum):
            return Scalar(Const(Kind.INT, enum_code(value), f"{type(value).__name__}_{value.name}"), type(value))
        if isinstance(value, np.ndarray):
            return self.table(value, name) if value.ndim else self.constant(value[()], name)
        if isinstance(value, complex | np.complexfloating):
            return Complex(folding.const(value.real, Kind.REAL), folding.const(value.imag, Kind.REAL))
        if isinstance(value, np.generic) and value.dtype in KINDS:
            kind, number = KINDS[value.dtype], value.item()
            tag = Narrow(kind, Range(number, number)) if kind > Kind.POINTER else None
            return Scalar(Const(kind.loaded, number, name), tag)
        if isinstance(value, int | float):
            kind = Kind.BOOL if isinstance(value, bool) else Kind.INT if isinstance(value, int) else Kind.REAL
            return Scalar(Const(kind, value, name), PYTHON)
        if isinstance(value, slice):
            return Items(tuple(map(self.constant, (value.start, value.stop, value.step))), slice)
        if isinstance(value, tuple | list):
            cls = type(value) if hasattr(value, "_fields") else tuple if isinstance(value, tuple) else list
            return Items(tuple(map(self.constant, value)), cls)
        if id(value) in self.paths and not registry.is_library(type(value)):  # as a closure from `setup` holds it
            return Instance(value, self.paths[id(value)])
        return Static(value, name)


class Frame(abc.ABC):
    """One function, for one set of argument types. `names` is None where no way leads."""

    def __init__(self, unit: Unit, source: Source, checked: bool) -> None:
        self.unit, self.source, self.checked = unit, source, checked
        self.where = Where(source.file, source.tree.lineno)
        self.names: Names | None = {}
        self.body: list[ir.Stmt] = []
        self.loops: list[Loop] = []
        self.returns: list[Edge] = []
        self.refusals: list[Unsupported] = []
        self.differences: dict[Hashable, ir.Difference] = {}  # by their expression, if a mask may yet undo them
        self.counters: dict[Expr, Range] = {}  # of loops with constant bounds
        self.changes = 0  # counts whatever can alter the value of an expression that is still waiting to be used
        self.written: set[Any] = set()  # origins
        self.replaced: list[Any] = []  # the origins that were assigned as a whole, in order
        self._homes: dict[Hashable, Var] = {}

    @abc.abstractmethod
    def value(self, node: ast.expr, may_be_none: bool = False) -> Value:
        """Translate an expression. Unless `may_be_none`, one that is None in some steps raises in those."""

    @abc.abstractmethod
    def run(self, body: list[ast.stmt]) -> None:
        """Translate statements."""

    @abc.abstractmethod
    def call(self, callee: Any, /, *arguments: Value, **keywords: Value) -> Value:
        """Translate a call of a value or of a Python function."""

    @abc.abstractmethod
    def assign(self, target: ast.expr, value: Value) -> None:
        """Translate an assignment to one target."""

    @property
    def scope(self) -> Names:
        if self.names is None:
            raise Unreachable
        return self.names

    def emit(self, statement: Callable[..., ir.Stmt], *parts: Any) -> None:
        self.body.append(statement(self.where, *parts))

    @contextmanager
    def into(self, body: list[ir.Stmt]) -> Iterator[list[ir.Stmt]]:
        outer, self.body = self.body, body
        try:
            yield body
        finally:
            self.body = outer

    def gap(self) -> list[ir.Stmt]:
        """A place here for statements that are written later."""
        self.emit(ir.Group, body := list[ir.Stmt]())
        return body

    def edge(self) -> Edge:
        return Edge(dict(self.scope), self.gap(), self.where)

    def home(self, name: str, place: Hashable, like: Expr, element: Kind | None = None) -> Var:
        """The variable for one part of what a name holds. A name has one for each type that it takes."""
        element = ir.element_of(like) if element is None else element
        return self._homes.setdefault((name, place, like.kind, element), Var(like.kind, name.strip(), element))

    def hold(self, expr: Expr, against_assignment: bool = False) -> Expr:
        """The value that it has now, in a form that is cheap to use again."""
        if folding.is_fixed(expr) or (isinstance(expr, Var) and not (against_assignment and expr.name)):
            return expr
        self.emit(ir.Assign, held := Var(expr.kind, "", ir.element_of(expr)), expr)
        return held

    def hold_number(self, number: Number) -> Number:
        if isinstance(number, Complex):
            return Complex(self.hold(number.real), self.hold(number.imag))
        return Scalar(self.hold(number.expr), number.tag)

    def check(self, condition: Expr, reason: str) -> None:
        if not folding.equals(condition, True):
            self.emit(ir.If, folding.op("not", condition), [ir.Raise(self.where, reason)], [])

    def note_difference(self, reason: str) -> None:
        """Plain Python can give this line another value."""
        self.differences[self.where, reason] = ir.Difference(self.where, reason)

    def new_array(self, shape: Shape, like: Number, name: str = "") -> Array:
        limits, is_complex = capacity(shape), isinstance(like, Complex)
        size = math.prod(limits) * (1 + is_complex)
        buffer = ir.Buffer(Kind.POINTER, name.strip(), like.kind, size, next(self.unit.buffer_numbers))
        tag = Narrow.of(like.tag.element) if isinstance(like, Scalar) and isinstance(like.tag, Narrow) else None
        strides = dense_strides(limits, is_complex)
        return Array(buffer, folding.ZERO, like.kind, shape, strides, frozenset([buffer]), is_complex, tag)

    @contextmanager
    def each(self, shape: Shape) -> Iterator[Sequence[Expr]]:
        """Loops over every index of a shape."""
        outer, index = self.body, list[Expr]()
        try:
            for size in shape:
                index.append(folding.ZERO if size == 1 else Var(Kind.INT, ""))
                if size != 1:
                    self.emit(ir.For, index[-1], folding.ZERO, self.hold(size_expr(size)), 1, body := list[ir.Stmt]())
                    self.body = body
            yield index
        finally:
            self.body = outer

    def note_write(self, origins: frozenset[Any], as_a_whole: bool = False) -> None:
        """Names become unusable if Python and fixed memory would now give them different contents."""
        self.changes += 1
        self.written |= origins
        self.replaced += origins if as_a_whole else ()
        for name, held in self.scope.items():
            held = held.value if isinstance(held, Maybe) else held
            if isinstance(held, Scalar | Unusable):
                continue
            for array in arrays_in(held):
                if origins & (array.copy_of | (array.origins if as_a_whole else array.kept_as)):
                    self.scope[name] = Unusable(
                        f"'{name}' stands for an array that was overwritten in line {self.where.line}. "
                        "To keep the earlier values, take a `.copy()` where it gets them.",
                        Unsupported if origins & array.copy_of and not as_a_whole else Mistake,
                    )

    def writable(self, array: Array) -> Array:
        if array.read_only:
            raise Unsupported("a constant of a module or a class cannot be changed. Keep the array on self instead.")
        if array.kept_as:
            raise Mistake("in Python this changes the state that the array was assigned to too. Assign a `.copy()`.")
        if array.copy_of:
            raise Unsupported(  # Numba can take it if it is one of two views
                "this array may be a new one or a view of another, so it cannot be changed in place. "
                "Take a `.copy()` where it is first assigned, or change it with `[:] =` throughout."
            )
        if self.unit.members:
            for member in self.unit.members.by_path.values():
                member.is_changed_in_place |= not member.is_declared and member.memory in array.origins
        self.note_write(array.origins)
        return replace(array, is_list=False) if array.is_list else array


class Unreachable(Exception):
    """The code that follows cannot run, because a call never returns."""
