"""The plain form of a step: loops and branches over single numbers and fixed memory. Every back end takes this form.

An expression changes nothing, though it may raise. A function that raises ends the whole step.
"""

from __future__ import annotations

import enum
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Kind(enum.IntEnum):
    """The type of a number, in the order in which arithmetic widens. Those after POINTER only occur in memory.

    REAL is Python's float, which C may hold in single precision. DOUBLE is time, and SINGLE is `np.float32`.
    """

    BOOL, INT, UINT, SINGLE, REAL, DOUBLE, POINTER, I8, U8, I16, U16, I32, U32 = range(13)

    @property
    def dtype(self) -> np.dtype[Any]:
        return _DTYPES[self]

    @property
    def is_real(self) -> bool:
        return Kind.SINGLE <= self <= Kind.DOUBLE

    @property
    def loaded(self) -> Kind:
        """The kind of a value that is read from memory of this kind."""
        return Kind.INT if self > Kind.POINTER else self


_DTYPES = [np.dtype(code) for code in ("?", "i8", "u8", "f4", "f8", "f8", "u8", "i1", "u1", "i2", "u2", "i4", "u4")]
KINDS = {kind.dtype: kind for kind in reversed(Kind)}


class Where(NamedTuple):
    file: str
    line: int


class Difference(NamedTuple):
    """A line at which plain Python can give another value than the compiled step."""

    where: Where
    reason: str
    same_bits: int = 0  # how many low bits of the two values agree
    is_below_unsigned: bool = False  # the value may be negative, and NumPy's type for it is unsigned


@dataclass(eq=False, slots=True)
class Expr:
    kind: Kind


@dataclass(eq=False, slots=True)
class Const(Expr):
    value: Any
    name: str = ""  # the author's, if it has one


@dataclass(eq=False, slots=True)
class Var(Expr):
    name: str  # empty for an intermediate result, which is assigned in one place
    element: Kind = Kind.U8  # of a pointer


@dataclass(eq=False, slots=True)
class Op(Expr):
    """An operation, by name.

    Numbers: add sub mul div neg abs min max floordiv mod shl shr and or xor invert, with NumPy's meaning.
    Truth: lt le gt ge eq ne not isnan isinf isfinite. `both`, `either` and `select` evaluate only what they need.
    Conversions: cast, `whole` (truncates a real; raises if `detail` and it cannot), `narrow` (wraps to kind `detail`).
    Indices: `wrap` counts a negative index from the end, and `index` also raises outside the size.
    Others: `math` is the C function `detail`, `require` gives its second operand or raises `detail` unless its first
    holds, and `offset` moves a pointer by elements of kind `detail`. Only the host has `bits`, `pointer` and `address`.
    """

    name: str
    args: tuple[Expr, ...]
    detail: Any = None


@dataclass(eq=False, slots=True)
class Load(Expr):
    pointer: Expr
    offset: Expr
    element: Kind


@dataclass(eq=False, slots=True)
class Call(Expr):
    function: Function
    args: tuple[Expr, ...]


@dataclass(eq=False, slots=True)
class Memory(Expr):
    """A pointer to the start of `size` elements."""

    name: str
    element: Kind
    size: int


@dataclass(eq=False, slots=True)
class Stored(Memory):
    """A field of the record. With no name, it is the record itself."""


@dataclass(eq=False, slots=True)
class Buffer(Memory):
    """Working memory of one function. Buffers are numbered in the order in which they were made."""

    number: int


@dataclass(eq=False, slots=True)
class Table(Memory):
    values: NDArray[Any]  # flat


@dataclass(eq=False, slots=True)
class Stmt:
    where: Where


@dataclass(eq=False, slots=True)
class Assign(Stmt):
    target: Var
    value: Expr


@dataclass(eq=False, slots=True)
class Store(Stmt):
    pointer: Expr
    offset: Expr
    element: Kind
    value: Expr


@dataclass(eq=False, slots=True)
class Invoke(Stmt):
    """A call of a function, or by name of a service of the host."""

    function: Function | str
    args: tuple[Expr, ...]
    targets: tuple[Var, ...]


@dataclass(eq=False, slots=True)
class If(Stmt):
    condition: Expr
    body: list[Stmt]
    otherwise: list[Stmt]


@dataclass(eq=False, slots=True)
class For(Stmt):
    """The body changes neither the counter nor `stop`."""

    counter: Var
    start: Expr
    stop: Expr
    step: int
    body: list[Stmt]


@dataclass(eq=False, slots=True)
class While(Stmt):
    condition: Expr
    body: list[Stmt]


@dataclass(eq=False, slots=True)
class Group(Stmt):
    """A place that the front end fills later. None is left in a finished function."""

    body: list[Stmt]


@dataclass(eq=False, slots=True)
class Break(Stmt):
    pass


@dataclass(eq=False, slots=True)
class Continue(Stmt):
    pass


@dataclass(eq=False, slots=True)
class Return(Stmt):
    values: tuple[Expr, ...]


@dataclass(eq=False, slots=True)
class Raise(Stmt):
    reason: str


@dataclass(eq=False)
class Function:
    name: str
    where: Where
    description: str = ""
    owner: str = ""  # the class of a method
    is_routine: bool = False  # part of the language itself, so its lines are not the author's
    parameters: list[Var] = field(default_factory=list)
    outputs: list[Buffer] = field(default_factory=list)  # the caller passes the memory of these, after the parameters
    results: tuple[Expr, ...] = ()  # they stand for their types
    body: list[Stmt] = field(default_factory=list)
    differences: list[Difference] = field(default_factory=list)  # with those of the functions that it calls


def element_of(pointer: Expr) -> Kind:
    if isinstance(pointer, Op) and pointer.name == "offset":
        return Kind(pointer.detail)
    return pointer.element if isinstance(pointer, Var | Memory) else Kind.U8


def operands(node: Expr | Stmt) -> tuple[Expr, ...]:
    """The expressions that stand directly in an expression or a statement."""
    match node:
        case Op() | Call() | Invoke():
            return node.args
        case Load():
            return node.pointer, node.offset
        case Assign():
            return (node.value,)
        case Store():
            return node.pointer, node.offset, node.value
        case If() | While():
            return (node.condition,)
        case For():
            return node.start, node.stop
        case Return():
            return node.values
    return ()


def parts(node: Expr | Stmt) -> Iterator[Expr]:
    """Every expression within, at any depth, but none of a nested statement."""
    waiting = [node] if isinstance(node, Expr) else list(operands(node))
    while waiting:
        yield (expr := waiting.pop())
        waiting += operands(expr)


def bodies(statement: Stmt) -> tuple[list[Stmt], ...]:
    if isinstance(statement, If):
        return statement.body, statement.otherwise
    return (statement.body,) if isinstance(statement, For | While | Group) else ()


def walk(body: list[Stmt]) -> Iterator[Stmt]:
    for statement in body:
        yield statement
        for inner in bodies(statement):
            yield from walk(inner)


def ungroup(body: list[Stmt]) -> None:
    flat: list[Stmt] = []
    for statement in body:
        for inner in bodies(statement):
            ungroup(inner)
        flat += statement.body if isinstance(statement, Group) else [statement]
    body[:] = flat


def callees(node: Stmt) -> Iterator[Function]:
    if isinstance(node, Invoke) and isinstance(node.function, Function):
        yield node.function
    yield from (part.function for part in parts(node) if isinstance(part, Call))


def functions_from(entry: Function) -> list[Function]:
    """All that `entry` calls and then itself, each after those that it calls."""
    found: dict[Function, None] = {}

    def visit(function: Function) -> None:
        if function not in found:
            for statement in walk(function.body):
                for callee in callees(statement):
                    visit(callee)
            found[function] = None

    visit(entry)
    return list(found)
