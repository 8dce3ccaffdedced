"""The types of the accepted subset, and pieces of C that have one."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from firmware_ports.generator.ranges import LEAST, MOST, Range

# How tightly a piece of C binds.
CHOICE, OR, AND, BITS, COMPARISON, SUM, PRODUCT, UNARY, PRIMARY = range(9)
_LARGEST_SINGLE = float(np.finfo(np.float32).max)


class Unsupported(Exception):
    """Something outside the subset. Without a reason, it follows from a refusal that has one."""

    line = 0


class Kind(enum.IntEnum):
    """In the order in which arithmetic widens them."""

    BOOL, INT, UINT, FLOAT, DOUBLE = range(5)

    @property
    def c_name(self) -> str:
        return ("bool", "int64_t", "uint64_t", "float", "double")[self]

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return np.dtype(("?", "i8", "u8", "f4", "f8")[self])

    @property
    def is_real(self) -> bool:
        return self >= Kind.FLOAT

    @property
    def suffix(self) -> str:
        """Of the maths library's functions."""
        return "f" if self is Kind.FLOAT else ""


@dataclass(frozen=True)
class Number:
    kind: Kind
    range: Range = Range()  # noqa: RUF009 (immutable)


@dataclass(frozen=True)
class Array:
    kind: Kind
    shape: tuple[int, ...]
    origins: frozenset[str] = frozenset()  # the fields that it may be part of
    read_only: bool = False


@dataclass(frozen=True)
class Tuple:
    items: tuple[Type, ...]


class Other(enum.Enum):
    BLOCK = "the block"
    NOTHING = "None"


Type: TypeAlias = Number | Array | Tuple | Other
BOOL = Number(Kind.BOOL, Range(0, 1))


def any_of(kind: Kind) -> Number:
    return BOOL if kind is Kind.BOOL else Number(kind)


def describe(value: Type) -> str:
    if isinstance(value, Array):
        return f"an array of shape {value.shape} of {value.kind.c_name}"
    if isinstance(value, Tuple):
        return f"a tuple of {len(value.items)}"
    return "a number" if isinstance(value, Number) else value.value


def join(a: Type, b: Type, widen: bool = False) -> Type:
    """The type that holds both. `widen` gives up on a range that `b` extends."""
    if isinstance(a, Number) and isinstance(b, Number):
        if {a.kind, b.kind} == {Kind.INT, Kind.UINT}:
            raise Unsupported("this mixes signed and unsigned integers. Convert one with np.int64 or np.uint64.")
        kind, union = max(a.kind, b.kind), a.range.union(b.range)
        return Number(kind, union.widened(a.range) if widen else union) if kind <= Kind.INT else Number(kind)
    if isinstance(a, Array) and isinstance(b, Array) and signature_of(a) == signature_of(b):
        return replace(a, origins=a.origins | b.origins)
    if isinstance(a, Tuple) and isinstance(b, Tuple) and len(a.items) == len(b.items):
        return Tuple(tuple(join(x, y, widen) for x, y in zip(a.items, b.items, strict=True)))
    if a != b:
        raise Unsupported(f"this is {describe(b)} here and {describe(a)} elsewhere. Keep to one type for each name.")
    return a


def signature_of(value: Type) -> object:
    """What C can tell apart."""
    if isinstance(value, Array):
        return value.kind, value.shape, value.read_only
    if isinstance(value, Tuple):
        return tuple(map(signature_of, value.items))
    return value.kind if isinstance(value, Number) else value


@dataclass
class Effects:
    """What evaluating some code touches. C leaves the order of operands open, so clashes need temporaries."""

    reads: set[str] = field(default_factory=set)  # ".field" or "variable"
    writes: set[str] = field(default_factory=set)
    raises: bool = False

    def add(self, other: Effects) -> None:
        self.reads |= other.reads
        self.writes |= other.writes
        self.raises |= other.raises

    def clashes_with(self, other: Effects) -> bool:
        return bool(self.writes & (other.reads | other.writes) or self.reads & other.writes)


@dataclass(frozen=True)
class Code:
    """A C expression."""

    text: str
    type: Type
    binding: int = PRIMARY
    constant: float | None = None
    is_literal: bool = False
    is_narrow: bool = False  # C takes it for an `int`
    items: tuple[Code, ...] = ()  # of a tuple that is written out
    effects: Effects = field(default_factory=Effects)

    @property
    def number(self) -> Number:
        if not isinstance(self.type, Number):
            advice = " Work on its elements, in a loop." if isinstance(self.type, Array) else ""
            raise Unsupported(f"a number is needed here, not {describe(self.type)}.{advice}")
        return self.type

    @property
    def kind(self) -> Kind:
        return self.number.kind

    @property
    def range(self) -> Range:
        return self.number.range

    def at(self, binding: int) -> str:
        """The text, in brackets unless it binds at least so tightly."""
        return self.text if self.binding >= binding else f"({self.text})"


def call(function: str, result: Type, *arguments: Code | str) -> Code:
    return Code(f"{function}({', '.join(a if isinstance(a, str) else a.text for a in arguments)})", result)


def _integer_text(value: int, kind: Kind) -> str:
    if kind is Kind.UINT:
        return f"UINT64_C({value % 2**64:#x})" if value % 2**64 > 255 else f"UINT64_C({value})"
    if not LEAST <= value <= MOST:
        raise Unsupported(f"{value} does not fit 64 bits.")
    return "INT64_MIN" if value == LEAST else str(value) if abs(value) < 2**31 else f"INT64_C({value})"


def _real_text(value: float, kind: Kind) -> str:
    if not math.isfinite(value):
        text = "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
        return text if kind is Kind.FLOAT else f"(double){text}"
    if kind is Kind.DOUBLE:
        return repr(value)
    if abs(value) > _LARGEST_SINGLE or (value and not np.float32(value)):
        raise Unsupported(f"{value!r} does not fit single precision. Scale it, or use double precision.")
    return f"{np.float32(value)!s}f"


def literal(value: float, kind: Kind) -> Code:
    if kind.is_real:
        text, number = _real_text(float(value), kind), Number(kind)
    elif kind is Kind.BOOL:
        text, number = "true" if value else "false", Number(kind, Range(bool(value), bool(value)))
    else:
        text = _integer_text(int(value), kind)
        number = Number(kind, Range(int(value), int(value)) if kind is Kind.INT else Range())
    is_narrow = not kind.is_real and "INT64" not in text
    return Code(text, number, UNARY if text[0] in "-(" else PRIMARY, value, True, is_narrow)


def truth(value: Code) -> Code:
    if value.kind is Kind.BOOL:
        return value
    return Code(f"{value.at(SUM)} != 0", BOOL, COMPARISON, effects=value.effects)


def to_kind(value: Code, kind: Kind) -> Code:
    """As Python converts: a real number loses its fraction."""
    if value.kind is kind:
        return value
    if value.constant is not None and (value.is_literal or value.kind.is_real) and math.isfinite(value.constant):
        return literal(value.constant, kind)
    if kind is Kind.BOOL:
        return truth(value)
    if value.kind is Kind.BOOL and kind is Kind.INT:
        return replace(value, type=Number(kind, value.range), is_narrow=True)
    if value.kind.is_real and not kind.is_real:
        return to_kind(
            replace(call(f"gs_int{value.kind.suffix}", Number(Kind.INT), value), effects=value.effects), kind
        )
    return Code(f"({kind.c_name}){value.at(UNARY)}", Number(kind), UNARY, effects=value.effects)
