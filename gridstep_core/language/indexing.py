"""Subscripts of arrays and tuples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridstep_core.language import array_routines, arrays, branching, folding, ir, scalars
from gridstep_core.language.folding import ZERO, add, as_expr, op
from gridstep_core.language.frame import Frame
from gridstep_core.language.ir import Const, Expr, Kind, Op
from gridstep_core.language.refusals import Unsupported
from gridstep_core.language.values import (
    NONE,
    Array,
    Complex,
    Items,
    Lazy,
    Length,
    Number,
    Row,
    Scalar,
    Static,
    Value,
    constant_int,
    describe,
    is_none,
    sample_of,
    shared_tags,
    size_expr,
    start_of,
)

EVERYTHING = Items((NONE, NONE, NONE), slice)
_KEEP_IN_OBJECT = " Keep what changes in an array, or in the attributes of an object."
_OUTSIDE = "an index lies outside its array."


def position(f: Frame, index: Value, size: int | Length) -> Expr:
    """The place that an index stands for, counted from the start."""
    place = scalars.integer(index)
    if isinstance(place, Const) and isinstance(size, int) and -size <= place.value < size:
        return folding.const(place.value % size)
    if size == 0:  # C has no element to go on with
        f.emit(ir.Raise, _OUTSIDE)
        return ZERO
    if f.checked:
        return Op(Kind.INT, "index", (place, size_expr(size)), _OUTSIDE)
    if scalars.scalar(index).kind is Kind.UINT or (isinstance(place, Const) and place.value >= 0):
        return place
    return Op(Kind.INT, "wrap", (place, size_expr(size)))


def _sliced(f: Frame, part: Items, size: int | Length) -> tuple[Expr, int | Length, int]:
    """The first place, the count and the step."""
    start, stop, stride = part.items
    step = 1 if is_none(stride) else constant_int(stride)
    if step == 0:
        raise Unsupported("the step of a slice cannot be zero.")
    if step == 1 and is_none(start) and is_none(stop):
        return ZERO, size, 1
    length = size_expr(size)
    least, most = (ZERO, length) if step > 0 else (as_expr(-1), folding.sub(length, 1))

    def bound(given: Value, otherwise: Expr) -> Expr:
        if is_none(given):
            return otherwise
        place = f.hold(scalars.integer(given))
        return f.hold(
            folding.select(op("lt", place, ZERO), op("max", add(place, length), least), op("min", place, most))
        )

    first, end = bound(start, least if step > 0 else most), bound(stop, most if step > 0 else least)
    span = op("max", folding.sub(end, first) if step > 0 else folding.sub(first, end), ZERO)
    count = span if abs(step) == 1 else op("floordiv", add(span, abs(step) - 1), as_expr(abs(step)))
    if isinstance(count, Const):
        return first if count.value else ZERO, int(count.value), step
    limit = size if isinstance(size, int) else size.limit
    return first if step > 0 else op("max", first, ZERO), Length(f.hold(count), limit and -(-limit // abs(step))), step


def _is_selection(part: Value) -> bool:
    return isinstance(part, Array | Lazy) or (isinstance(part, Items) and part.cls is not slice)


def _parts(array: Array, key: Value) -> list[Value]:
    """One for each axis, and None for each new one."""
    parts = list(key.items) if isinstance(key, Items) and key.cls is tuple else [key]
    dots = [place for place, part in enumerate(parts) if isinstance(part, Static) and part.obj is ...]
    missing = len(array.shape) - sum(not isinstance(part, Static) for part in parts)
    if missing < 0:
        raise Unsupported(f"these are too many indices for {describe(array)}.")
    place = dots[0] if dots else len(parts)
    return [*parts[:place], *[EVERYTHING] * missing, *parts[place + 1 :]]


def view(f: Frame, array: Array, key: Value) -> Array:
    """For integers and slices. One element is a view of shape ()."""
    offset, shape, strides, axes = (
        array.offset,
        list[int | Length](),
        list[int](),
        zip(array.shape, array.strides, strict=True),
    )
    for part in _parts(array, key):
        if is_none(part):
            shape.append(1)
            strides.append(0)
            continue
        size, stride = next(axes, (0, 0))
        if isinstance(part, Items) and part.cls is slice:
            first, count, step = _sliced(f, part, size)
            shape.append(count)
            strides.append(stride * step)
        elif isinstance(part, Scalar) and part.kind is Kind.BOOL:
            raise Unsupported("NumPy takes a truth value as a mask, not as 0 or 1. Put int() round this index.")
        else:
            first = position(f, part, size)
        offset = add(offset, folding.times(first, stride))
    return replace(array, offset=f.hold(offset) if shape else offset, shape=tuple(shape), strides=tuple(strides))


class _Selection:
    """`x[indices]`, `x[mask]`, `m[:, indices]`, `m[rows, columns]`: the places in `base` that such a key picks."""

    def __init__(self, f: Frame, array: Array, key: Value) -> None:
        self.f = f
        if _is_selection(key) and not (isinstance(key, Items) and key.cls is tuple):
            key = arrays.as_array(f, key)
            if sample_of(key).kind is Kind.BOOL and len(key.shape) > 1:
                array, key = arrays.in_memory(f, f.call(np.ravel, array)), f.call(np.ravel, key)
        parts = _parts(array, key)
        picked = [axis for axis, part in enumerate(parts) if _is_selection(part) or isinstance(part, Scalar)]
        if any(map(is_none, parts)) or picked != list(range(picked[0], picked[-1] + 1)):
            raise Unsupported("arrays of indices must stand side by side, and without None. Index in two steps.")
        self.first = picked[0]
        self.base = view(
            f, array, Items(tuple(EVERYTHING if axis in picked else part for axis, part in enumerate(parts)))
        )
        self.indices = [self._indices(parts[axis], self.base.shape[axis]) for axis in picked]
        self.inner = self.indices[0].shape
        for indices in self.indices[1:]:
            self.inner = arrays.broadcast_shape(f, self.inner, indices.shape)
        self.shape = (*self.base.shape[: self.first], *self.inner, *self.base.shape[picked[-1] + 1 :])

    def _indices(self, part: Value, size: int | Length) -> Array:
        indices = arrays.in_memory(self.f, part)
        if indices.element is not Kind.BOOL:
            return indices
        if len(indices.shape) != 1 or arrays.same_size(self.f, indices.shape[0], size) is None:
            raise Unsupported(f"a mask must have the shape of what it selects from, and this is {describe(indices)}.")
        return arrays.in_memory(self.f, self.f.call(array_routines.nonzero, indices))

    def place(self, index: Sequence[Expr]) -> list[Expr]:
        f, end = self.f, self.first + len(self.inner)
        picks = (
            arrays.element(f, each, arrays.broadcast_index(each.shape, index[self.first : end]))
            for each in self.indices
        )
        places = (position(f, pick, size) for pick, size in zip(picks, self.base.shape[self.first :], strict=False))
        return [*index[: self.first], *places, *index[end:]]


def selects(key: Value) -> bool:
    return any(map(_is_selection, key.items)) if isinstance(key, Items) and key.cls is tuple else _is_selection(key)


def _list_key(array: Array, key: Value) -> Value:
    return Scalar(scalars.integer(key)) if array.is_list and isinstance(key, Scalar) else key


def read(f: Frame, holder: Value, key: Value) -> Value:
    if isinstance(holder, Items):
        return _item(f, holder, key)
    if not isinstance(holder, Array | Lazy):
        raise Unsupported(f"{describe(holder)} cannot be indexed.")
    array = arrays.in_memory(f, holder) if isinstance(holder, Lazy) else holder
    if selects(key):
        picked = _Selection(f, array, key)
        return arrays.lazy(
            f, picked.shape, lambda at: arrays.element(f, picked.base, picked.place(at)), array, *picked.indices
        )
    part = view(f, array, _list_key(array, key))
    if part.shape and ((part.is_list and isinstance(key, Items)) or (isinstance(holder, Lazy) and part.read_only)):
        # A slice of a list is a new list, but `--python` keeps a list that changes in an array.
        return replace(arrays.copied(f, part), is_list=part.is_list, copy_of=part.origins)
    return _contents(f, part)


def _contents(f: Frame, part: Array) -> Value:
    return part if part.shape else Row(start_of(part), part.row) if part.row else arrays.element(f, part, ())


def row(f: Frame, array: Array, place: Expr) -> Value:
    """`array[place]`, for a place that is known to lie within it."""
    offset = arrays.offset_of(array, [place])
    return _contents(f, replace(array, offset=offset, shape=array.shape[1:], strides=array.strides[1:]))


def write(f: Frame, holder: Value, key: Value, value: Value) -> None:
    if not isinstance(holder, Array) or holder.row:
        advice = " Make it with np.array or np.zeros." if isinstance(holder, Items) else _KEEP_IN_OBJECT
        raise Unsupported(f"the items of {describe(holder)} cannot be assigned in a step.{advice}")
    if not selects(key):
        target = view(f, holder, _list_key(holder, key))
        arrays.fill(f, f.writable(target), value)
        return
    if (
        isinstance(key, Array | Lazy)
        and sample_of(key).kind is Kind.BOOL
        and isinstance(value, Scalar | Complex)
        and (len(key.shape) == len(holder.shape))
    ):
        _write_masked(f, holder, arrays.in_memory(f, key), f.hold_number(value))
        return
    picked = _Selection(f, holder, key)
    arrays.fill(f, source := f.new_array(picked.shape, sample_of(holder)), value)
    picked.indices = [arrays.copied(f, each) if each.origins & holder.origins else each for each in picked.indices]
    target = f.writable(picked.base)
    with f.each(picked.shape) as index:
        arrays.put(f, target, picked.place(index), arrays.element(f, source, index))


def _write_masked(f: Frame, array: Array, mask: Array, value: Number) -> None:
    if any(arrays.same_size(f, a, b) is None for a, b in zip(array.shape, mask.shape, strict=True)):
        raise Unsupported(f"a mask must have the shape of what it selects from, and this is {describe(mask)}.")
    mask = arrays.copied(f, mask) if array.element is Kind.BOOL else mask
    target = f.writable(array)
    with f.each(array.shape) as index:
        f.emit(ir.If, scalars.nonzero(f, arrays.element(f, mask, index)), body := list[ir.Stmt](), [])
        with f.into(body):
            arrays.put(f, target, index, value)


def _item(f: Frame, items: Items, key: Value) -> Value:
    if isinstance(key, Items) and key.cls is slice:
        bounds = (None if is_none(part) else constant_int(part) for part in key.items)
        return Items(items.items[slice(*bounds)], list if items.cls is list else tuple)
    place = scalars.integer(key)
    if isinstance(place, Const) or not items.items:
        if not isinstance(place, Const) or not -len(items.items) <= place.value < len(items.items):
            raise Unsupported(f"this index lies outside {describe(items)}.")
        return items.items[int(place.value)]
    place = Op(Kind.INT, "index", (place, as_expr(len(items.items))), _OUTSIDE)
    if all(
        isinstance(item, Scalar) and isinstance(item.expr, Const) and not isinstance(item.tag, type)
        for item in items.items
    ):
        chosen = arrays.element(f, arrays.as_array(f, items), [place])
        return Scalar(
            scalars.scalar(chosen).expr,
            tags.pop() if len(tags := shared_tags(scalars.scalar(item).tag for item in items.items)) == 1 else None,
        )
    return branching.choose(f, f.hold(place), items.items)
