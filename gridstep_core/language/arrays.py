"""Whole arrays as loops: making them, broadcasting, storing, and products."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridstep_core.language import folding, ir, scalars
from gridstep_core.language.folding import ZERO
from gridstep_core.language.frame import Frame
from gridstep_core.language.ir import Expr, Kind, Var
from gridstep_core.language.refusals import NotConstant, Unsupported
from gridstep_core.language.values import (
    PYTHON,
    Array,
    Arraylike,
    Complex,
    Items,
    Lazy,
    Length,
    Narrow,
    Number,
    Scalar,
    Shape,
    Value,
    describe,
    describe_shape,
    fixed_shape,
    is_mixed,
    mapped,
    may_overlap,
    python_value,
    sample_of,
    shared_tags,
    size_expr,
)


def offset_of(array: Array, index: Sequence[Expr]) -> Expr:
    steps = (folding.times(place, stride) for place, stride in zip(index, array.strides, strict=False))
    return functools.reduce(folding.add, steps, array.offset)


def element(f: Frame, array: Arraylike, index: Sequence[Expr]) -> Number:
    if isinstance(array, Lazy):
        return array.at(index)
    offset = offset_of(array, index)
    if not array.is_complex:
        return Scalar(folding.load(array.pointer, offset, array.element), array.tag)
    offset = f.hold(offset)
    return Complex(*(folding.load(array.pointer, folding.add(offset, part), array.element) for part in (0, 1)))


def put(f: Frame, array: Array, index: Sequence[Expr], value: Value) -> None:
    offset = offset_of(array, index)
    if not array.is_complex:
        stored = scalars.converted(value, array.element.loaded, f.checked)
        f.emit(ir.Store, array.pointer, offset, array.element, stored)
        return
    both, offset = scalars.as_complex(f.hold_number(scalars.number(value))), f.hold(offset)
    for place, part in enumerate((both.real, both.imag)):
        f.emit(ir.Store, array.pointer, folding.add(offset, place), array.element, folding.cast(part, array.element))


def widest(f: Frame, samples: Sequence[Number]) -> Number:
    """A number whose type holds all of these, as an element of an array."""
    kind = max((sample.kind for sample in samples), default=Kind.REAL)
    if any(isinstance(sample, Complex) for sample in samples):
        return Complex(part := Var(max(kind, Kind.REAL), ""), part)
    if any(map(scalars.is_plain_enum, samples)):
        raise Unsupported("an array holds numbers. Keep members of an Enum in a tuple, or derive it from IntEnum.")
    if kind is Kind.SINGLE and any(sample.kind is Kind.INT for sample in samples):
        kind = Kind.REAL
    tags = shared_tags(sample.tag for sample in samples if isinstance(sample, Scalar))
    tag = tags.pop() if len(tags) == 1 else None
    return Scalar(Var(kind, ""), tag if isinstance(tag, Narrow) and not is_mixed(tag) else None)


def constant_array(f: Frame, values: NDArray[Any]) -> Lazy:
    """A new array, which the step may change, with these contents."""
    table = f.unit.table(values, "")
    return Lazy(table.shape, sample_of(table), functools.partial(element, f, table), constant=values)


def as_array(f: Frame, value: Value) -> Arraylike:
    """What `np.asarray` gives."""
    if isinstance(value, Array) and value.row is None:
        return replace(value, is_list=False) if value.is_list else value
    if isinstance(value, Lazy):
        return value
    if isinstance(value, Scalar | Complex):
        held = f.hold_number(value)
        held = (
            Scalar(scalars.converted(held, held.kind)) if isinstance(held, Scalar) and scalars.is_python(held) else held
        )
        return Lazy((), held, lambda index: held, in_step=True)
    if not isinstance(value, Items) or value.cls is slice:
        raise Unsupported(f"an array or a number is needed here, not {describe(value)}.")
    shape, entries = _entries(value)
    like = widest(f, [entry if isinstance(entry, Scalar | Complex) else sample_of(entry) for _, entry in entries])
    try:
        return constant_array(f, np.array(python_value(value)))
    except NotConstant:
        result = f.new_array(shape, like)
    for index, entry in entries:
        place = [folding.const(each) for each in index]
        part = replace(
            result, offset=offset_of(result, place), shape=shape[len(place) :], strides=result.strides[len(place) :]
        )
        fill(f, part, entry)
    return result


def _entries(value: Value) -> tuple[tuple[int, ...], list[tuple[tuple[int, ...], Number | Arraylike]]]:
    """The shape of nested lists, and each number or array in them with its index."""
    if isinstance(value, Scalar | Complex | Array | Lazy):
        return fixed_shape(value.shape) if isinstance(value, Array | Lazy) else (), [((), value)]
    if not isinstance(value, Items):
        raise Unsupported(f"an array holds numbers, not {describe(value)}.")
    rows = [_entries(item) for item in value.items]
    if len({shape for shape, _ in rows}) > 1:
        raise Unsupported("the rows of this array differ in shape. Make them equal, or join them with np.hstack.")
    entries = [((place, *index), entry) for place, (_, row) in enumerate(rows) for index, entry in row]
    return (len(rows), *(rows[0][0] if rows else ())), entries


def copied(f: Frame, array: Arraylike, name: str = "", like: Number | None = None) -> Array:
    result = f.new_array(array.shape, like or sample_of(array), name)
    fill(f, result, array)
    return result


def in_memory(f: Frame, value: Value, name: str = "") -> Array:
    """As an array that lies in memory. It is only for reading: a constant stays in its table."""
    array = as_array(f, value)
    if isinstance(array, Lazy) and array.constant is not None:
        return f.unit.table(array.constant, name)
    return copied(f, array, name) if isinstance(array, Lazy) else array


def settled(f: Frame, value: Value, name: str = "") -> Value:
    """With every array in it computed, so that it can outlive its statement."""
    if isinstance(value, Scalar):
        return value
    return mapped(value, lambda part: copied(f, part, name) if isinstance(part, Lazy) else part)


def same_size(f: Frame, a: int | Length, b: int | Length) -> int | Length | None:
    """The size that both have. If one is not fixed, the step checks that."""
    if isinstance(a, int) and isinstance(b, int):
        return a if a == b else None
    if not folding.same(size_expr(a), size_expr(b)):
        f.check(folding.op("eq", size_expr(a), size_expr(b)), "the sizes of these arrays differ.")
    return a if isinstance(a, int) else b


def broadcast_shape(f: Frame, a: Shape, b: Shape) -> Shape:
    padded = ((1,) * (max(len(a), len(b)) - len(shape)) + shape for shape in (a, b))
    sizes = [y if x == 1 else x if y == 1 else same_size(f, x, y) for x, y in zip(*padded, strict=True)]
    if None in sizes:
        raise Unsupported(f"the shapes {describe_shape(a)} and {describe_shape(b)} cannot be broadcast together.")
    return tuple(size for size in sizes if size is not None)


def broadcast_index(shape: Shape, index: Sequence[Expr]) -> list[Expr]:
    ends = [ZERO] * (len(shape) - len(index)) + list(index[max(len(index) - len(shape), 0) :])
    return [ZERO if size == 1 else place for size, place in zip(shape, ends, strict=True)]


def lazy(
    f: Frame, shape: Shape, at: Callable[[Sequence[Expr]], Number], *sources: Arraylike, in_step: bool = False
) -> Lazy:
    with f.into([]):
        sample = at([Var(Kind.INT, "") for _ in shape])
    reads = tuple(read for source in sources for read in (source.reads if isinstance(source, Lazy) else (source,)))
    in_step = in_step and all(isinstance(source, Array) or source.in_step for source in sources)
    if isinstance(sample, Scalar) and scalars.is_python(sample):
        return Lazy(shape, Scalar(sample.expr), lambda index: Scalar(scalars.scalar(at(index)).expr), reads, in_step)
    return Lazy(shape, sample, at, reads, in_step)


def elementwise(f: Frame, compute: Callable[..., Number], *values: Value) -> Number | Lazy:
    """`compute` takes a number for each of the values, which are broadcast together."""
    if all(isinstance(value, Scalar | Complex) for value in values):
        return compute(*values)
    operands = [f.hold_number(v) if isinstance(v, Scalar | Complex) else as_array(f, v) for v in values]
    shapes = [operand.shape for operand in operands if isinstance(operand, Array | Lazy)]
    shape = functools.reduce(functools.partial(broadcast_shape, f), shapes)
    # One that is spread over a larger shape would be computed many times.
    operands = [in_memory(f, o) if isinstance(o, Lazy) and _is_spread(o.shape, shape) else o for o in operands]

    def at(index: Sequence[Expr]) -> Number:
        return compute(
            *(element(f, o, broadcast_index(o.shape, index)) if isinstance(o, Array | Lazy) else o for o in operands)
        )

    if not shape:
        return at(())
    return lazy(f, shape, at, *(operand for operand in operands if isinstance(operand, Array | Lazy)), in_step=True)


def _is_spread(shape: Shape, over: Shape) -> bool:
    return len(shape) < len(over) or any(size == 1 != other for size, other in zip(shape, over, strict=False))


def is_same_view(a: Array, b: Array) -> bool:
    layouts = [(each.strides, each.is_complex, len(each.shape)) for each in (a, b)]
    if layouts[0] != layouts[1] or not (folding.same(a.pointer, b.pointer) and folding.same(a.offset, b.offset)):
        return False
    return all(folding.same(size_expr(x), size_expr(y)) for x, y in zip(a.shape, b.shape, strict=True))


def fill(f: Frame, target: Array, value: Value) -> None:
    """`target[...] = value`, as if the value were complete before the first element is stored."""
    if not target.shape and isinstance(value, Scalar | Complex):
        put(f, target, (), value)
        return
    source = as_array(f, value)
    shape = source.shape
    while len(shape) > len(target.shape) and shape[0] == 1:
        shape = shape[1:]
    sizes = zip(reversed(shape), reversed(target.shape), strict=False)
    if len(shape) > len(target.shape) or any(x != 1 and same_size(f, x, y) is None for x, y in sizes):
        place = f"an array of shape {describe_shape(target.shape)}" if target.shape else "a single number"
        raise Unsupported(f"{describe(source)} cannot be stored in {place}.")
    reads, in_step = (source.reads, source.in_step) if isinstance(source, Lazy) else ((source,), True)
    if any(may_overlap(r.origins, target.origins) and not (in_step and is_same_view(r, target)) for r in reads):
        if _shift(f, target, source):
            return
        source = copied(f, source)
    target = replace(target, offset=f.hold(target.offset))
    with f.each(target.shape) as index:
        put(f, target, index, element(f, source, broadcast_index(source.shape, index)))


def _shift(f: Frame, target: Array, source: Arraylike) -> bool:
    """`x[1:] = x[:-1]` and the like need no copy, if they run in the right direction."""
    if not isinstance(source, Array) or not folding.same(source.pointer, target.pointer):
        return False
    distance, shape = folding.sub(target.offset, source.offset), target.shape
    if (
        not isinstance(distance, ir.Const)
        or (source.shape, source.strides) != (shape, target.strides)
        or len(shape) != 1
    ):
        return False
    last = folding.sub(size_expr(shape[0]), 1)
    with f.each(shape) as (counter,):
        place = f.hold(folding.sub(last, counter)) if distance.value * target.strides[0] > 0 else counter
        put(f, target, [place], element(f, source, [place]))
    return True


def combine(f: Frame, name: str, a: Number, b: Number) -> Number:
    """A binary operator on two elements. In arrays, truth values do not count as 0 and 1 among themselves."""
    if a.kind is Kind.BOOL and b.kind is Kind.BOOL and name in ("add", "mul", "sub"):
        if name == "sub":
            raise Unsupported("NumPy does not subtract arrays of truth values. Convert them with .astype(int).")
        return scalars.binary(f, "or" if name == "add" else "and", a, b)
    return scalars.binary(f, name, a, b)


def operate(f: Frame, name: str, a: Value, b: Value) -> Number | Lazy:
    """A binary operator, on numbers or arrays."""
    if isinstance(a, Scalar | Complex) and isinstance(b, Scalar | Complex):
        return scalars.binary(f, name, a, b)
    return elementwise(f, functools.partial(combine, f, name), a, b)


def accumulate(
    f: Frame, shape: Shape, first: Number, step: Callable[[Number, Sequence[Expr]], Number], name: str
) -> Number:
    """Starts from `first`, and takes `step(so far, index)` at every index."""
    with f.into([]):
        like = widest(f, [first, step(widest(f, [first]), [Var(Kind.INT, "") for _ in shape])])
    homes = [Var(like.kind, name) for _ in range(1 + isinstance(like, Complex))]
    total = Complex(*homes) if isinstance(like, Complex) else Scalar(homes[0], like.tag)

    def assign(value: Number) -> None:
        if isinstance(total, Complex):
            both = scalars.as_complex(f.hold_number(value))
            for home, part in zip(homes, (both.real, both.imag), strict=True):
                f.emit(ir.Assign, home, folding.cast(part, home.kind))
        else:
            f.emit(ir.Assign, homes[0], scalars.converted(value, total.kind))

    assign(first)
    with f.each(shape) as index:
        assign(step(total, index))
    return total


def matmul(f: Frame, left: Value, right: Value) -> Number | Array:
    a, b = in_memory(f, left), in_memory(f, right)
    if not (1 <= len(a.shape) <= 2 and 1 <= len(b.shape) <= 2):
        raise Unsupported(f"`@` takes vectors and matrices, not {describe(left)} and {describe(right)}.")
    if (inner := same_size(f, a.shape[-1], b.shape[0])) is None:
        raise Unsupported(f"the shapes {describe_shape(a.shape)} and {describe_shape(b.shape)} do not fit a product.")
    rows = len(a.shape) - 1

    def entry(index: Sequence[Expr]) -> Number:
        def step(total: Number, k: Sequence[Expr]) -> Number:
            x, y = element(f, a, [*index[:rows], *k]), element(f, b, [*k, *index[rows:]])
            return combine(f, "add", total, combine(f, "mul", x, y))

        return accumulate(f, (inner,), Scalar(folding.FALSE, PYTHON), step, "total")

    shape = a.shape[:-1] + b.shape[1:]
    return copied(f, lazy(f, shape, entry)) if shape else entry(())
