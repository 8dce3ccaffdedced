"""What the front end knows of a Python value: its structure, with an expression for each part that can vary."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridstep_core.fields import enum_code
from gridstep_core.language import folding
from gridstep_core.language.ir import Buffer, Const, Expr, Kind, Op, Table, Var
from gridstep_core.language.members import Path
from gridstep_core.language.ranges import Range
from gridstep_core.language.refusals import NotConstant, Unsupported


class Narrow(NamedTuple):
    """The tag of a NumPy integer of under 64 bits, with the values that it can have in plain Python."""

    element: Kind
    span: Range

    @classmethod
    def of(cls, element: Kind) -> Narrow:
        """Any value of that type."""
        limits = np.iinfo(element.dtype)
        return cls(element, Range(limits.min, limits.max))


PYTHON = "python"  # the tag of Python's own numbers, which take on the type of a NumPy operand
Tag: TypeAlias = Narrow | type[enum.Enum] | str | None
RAW = object()  # the origin of memory that is reached by its address


@dataclass(frozen=True, eq=False, slots=True)
class Scalar:
    expr: Expr
    tag: Tag = None

    @property
    def kind(self) -> Kind:
        return self.expr.kind


@dataclass(frozen=True, eq=False, slots=True)
class Complex:
    real: Expr
    imag: Expr

    @property
    def kind(self) -> Kind:
        return self.real.kind


@dataclass(frozen=True, eq=False, slots=True)
class Length:
    """A size that is only known as the step runs."""

    expr: Expr
    limit: int | None


Number: TypeAlias = Scalar | Complex
Shape: TypeAlias = tuple[int | Length, ...]


@dataclass(frozen=True, eq=False, slots=True)
class Array:
    """A view on memory. A complex number takes two elements, and a row of a table of records takes its bytes."""

    pointer: Expr
    offset: Expr
    element: Kind
    shape: Shape
    strides: tuple[int, ...]
    origins: frozenset[Any]  # the fields, buffers and parameters that it may be part of
    is_complex: bool = False
    tag: Tag = None
    read_only: bool = False
    copy_of: frozenset[Any] = frozenset()  # Python may hold it as a view on these, where compiled code has a copy
    kept_as: frozenset[Any] = frozenset()  # the state that it was assigned to, which in Python is the same array
    row: np.dtype[Any] | None = None
    is_list: bool = False  # `setup` left a list or a tuple, whose operators are not an array's


@dataclass(frozen=True, eq=False, slots=True)
class Lazy:
    """A new array whose elements are computed where they are needed. It does not outlive its statement."""

    shape: Shape
    sample: Number  # stands for the type of the elements
    at: Callable[[Sequence[Expr]], Number]
    reads: tuple[Array, ...] = ()
    in_step: bool = False  # each element reads only the same element of `reads`
    constant: NDArray[Any] | None = None


@dataclass(frozen=True, eq=False, slots=True)
class Items:
    """A tuple, a named tuple, a list or a slice."""

    items: tuple[Value, ...]
    cls: type = tuple


@dataclass(frozen=True, eq=False, slots=True)
class Row:
    """One record of a structured dtype."""

    pointer: Expr
    dtype: np.dtype[Any]


@dataclass(frozen=True, eq=False, slots=True)
class Instance:
    """The block, or an object that its `setup` left on it."""

    obj: Any
    path: Path


@dataclass(frozen=True, eq=False, slots=True)
class Static:
    """A Python object that is no number: None, text, a function, a class, a module."""

    obj: Any
    name: str = ""


@dataclass(frozen=True, eq=False, slots=True)
class Bound:
    """A function with some arguments given: a method with its object, an inner function with the names it sees."""

    function: Any
    given: tuple[Value, ...]


Value: TypeAlias = Scalar | Complex | Array | Lazy | Items | Row | Instance | Static | Bound
Arraylike: TypeAlias = Array | Lazy
NONE = Static(None)


def shared_tags(tags: Iterable[Tag]) -> set[Tag]:
    """The distinct tags of values that meet. Narrow ones that differ lose their spans, so that a loop settles."""
    found = set(tags)
    if len(found) == 1:
        return found
    return {Narrow.of(tag.element) if isinstance(tag, Narrow) and not is_mixed(tag) else tag for tag in found}


def narrowest(tags: Iterable[Tag]) -> Narrow | None:
    """The tag of an integer whose type differs from step to step. Plain Python may wrap it in the smallest."""
    elements = [tag.element for tag in tags if isinstance(tag, Narrow)]
    return Narrow(min(elements), Range()) if elements else None


def is_mixed(tag: Tag) -> bool:
    """Whether it comes from `narrowest`."""
    return isinstance(tag, Narrow) and tag.span == Range()


def whole(value: int) -> Scalar:
    return Scalar(Const(Kind.INT, value), PYTHON)


def truth_value(value: bool) -> Scalar:
    return Scalar(Const(Kind.BOOL, value), PYTHON)


def is_none(value: Value) -> bool:
    return isinstance(value, Static) and value.obj is None


def size_expr(size: int | Length) -> Expr:
    return size.expr if isinstance(size, Length) else Const(Kind.INT, size)


def capacity(shape: Shape) -> tuple[int, ...]:
    limits = tuple(size.limit if isinstance(size, Length) else size for size in shape)
    if None in limits:
        raise NotConstant("the size of this array is not fixed. Work on its elements, in a loop.")
    return tuple(limit or 0 for limit in limits)


def fixed_shape(shape: Shape) -> tuple[int, ...]:
    if any(isinstance(size, Length) for size in shape):
        raise NotConstant("this needs an array whose size is the same in every step. Slice it with constant bounds.")
    return capacity(shape)


def dense_strides(shape: Sequence[int], is_complex: bool) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) * (1 + is_complex) for axis in range(len(shape)))


def sample_of(array: Arraylike) -> Number:
    if isinstance(array, Lazy):
        return array.sample
    part = Var(array.element.loaded, "")
    return Complex(part, part) if array.is_complex else Scalar(part, array.tag)


def may_overlap(a: frozenset[Any], b: frozenset[Any]) -> bool:
    """A parameter can be any memory but this function's own buffers."""
    outer = [[origin for origin in side if not isinstance(origin, Buffer)] for side in (a, b)]
    return bool(a & b) or (all(outer) and any(isinstance(o, Var) or o is RAW for side in outer for o in side))


def children(value: Value) -> tuple[Value, ...]:
    return value.items if isinstance(value, Items) else value.given if isinstance(value, Bound) else ()


def mapped(value: Value, change: Callable[[Value], Value]) -> Value:
    """With `change` applied to each value that holds no others."""
    if isinstance(value, Items):
        return Items(tuple(mapped(item, change) for item in value.items), value.cls)
    if isinstance(value, Bound):
        return Bound(value.function, tuple(mapped(item, change) for item in value.given))
    return change(value)


def arrays_in(value: Value) -> Iterator[Array]:
    if isinstance(value, Array):
        yield value
    for child in children(value):
        yield from arrays_in(child)


def with_leaves(value: Value, change: Callable[[Expr], Expr]) -> Value:
    """With `change` applied to each expression that a variable would hold. There must be no `Lazy` within."""
    match value:
        case Scalar():
            return Scalar(change(value.expr), value.tag)
        case Complex():
            return Complex(change(value.real), change(value.imag))
        case Row():
            return Row(change(value.pointer), value.dtype)
        case Array():
            start = change(start_of(value))
            shape = tuple(Length(change(s.expr), s.limit) if isinstance(s, Length) else s for s in value.shape)
            if isinstance(start, Op) and start.name == "offset" and start.detail is value.element:
                return replace(value, pointer=start.args[0], offset=start.args[1], shape=shape)
            return replace(value, pointer=start, offset=folding.ZERO, shape=shape)
        case Items() | Bound():
            return mapped(value, lambda part: with_leaves(part, change))
    return value


def start_of(array: Array) -> Expr:
    if folding.equals(array.offset, 0):
        return array.pointer
    return Op(Kind.POINTER, "offset", (array.pointer, array.offset), array.element)


def leaves(value: Value) -> list[Expr]:
    found: list[Expr] = []

    def note(expr: Expr) -> Expr:
        found.append(expr)
        return expr

    with_leaves(value, note)
    return found


def signature(value: Value) -> Hashable:
    """All that is known of a value but its leaves and its origins."""
    match value:
        case Scalar():
            return value.kind, value.tag
        case Complex():
            return complex, value.kind
        case Array():
            shape = tuple((size.limit,) if isinstance(size, Length) else size for size in value.shape)
            flags = value.is_complex, value.read_only, bool(value.copy_of), value.is_list
            return value.element, shape, value.strides, value.tag, flags, (value.row,) if value.row else ()
        case Items() | Bound():
            return value.cls if isinstance(value, Items) else value.function, *map(signature, children(value))
        case Row():
            return Row, value.dtype
        case Static() if isinstance(value.obj, str):
            return value.obj
    return id(value if isinstance(value, Lazy) else value.obj)


def describe(value: Value) -> str:
    match value:
        case Scalar():
            return "a float" if value.kind.is_real else "a truth value" if value.kind is Kind.BOOL else "an integer"
        case Complex():
            return "a complex number"
        case Array() | Lazy():
            return f"an array of shape {describe_shape(value.shape)}"
        case Items():
            return f"a {value.cls.__name__} of {len(value.items)}"
        case Static() | Instance():
            return "None" if value.obj is None else f"an object of type {type(value.obj).__name__}"
    if isinstance(value, Bound) and isinstance(value.function, str):
        return " or ".join(dict.fromkeys(map(describe, value.given[1:])))
    return "a record" if isinstance(value, Row) else "a function"


def describe_shape(shape: Shape) -> str:
    return str(tuple("?" if isinstance(size, Length) else size for size in shape)).replace("'", "")


def python_value(value: Value) -> Any:
    """The value itself, if it is the same in every step."""
    match value:
        case Static():
            return value.obj
        case Scalar(expr=Const(value=number), tag=tag):
            if isinstance(tag, type):
                return next((member for member in tag if enum_code(member) == number), number)
            if isinstance(tag, Narrow) and Range(number, number).within(*Narrow.of(tag.element).span):
                return tag.element.dtype.type(number)
            return number if tag == PYTHON else value.kind.dtype.type(number)
        case Complex(real=Const(value=real), imag=Const(value=imag)):
            return complex(real, imag)
        case Items():
            items = [python_value(item) for item in value.items]
            return value.cls(items) if value.cls in (tuple, list) else value.cls(*items)
        case Lazy() if value.constant is not None:
            return value.constant.copy()
        case Array(pointer=Table(values=table), offset=Const(value=offset)):
            shape = fixed_shape(value.shape)
            places = offset + np.tensordot(np.array(value.strides, int), np.indices(shape), 1)
            return table[places] + 1j * table[places + 1] if value.is_complex else table[places]
    raise NotConstant(
        "this must be the same in every step, because it decides a shape. Use a constant, the size of an array, "
        "or an integer that `setup` leaves on self and that the step does not assign."
    )


def constant_int(value: Value) -> int:
    number = python_value(value)
    if not isinstance(number, int | np.integer):
        raise Unsupported(f"a whole number is needed here, not {describe(value)}.")
    return int(number)
