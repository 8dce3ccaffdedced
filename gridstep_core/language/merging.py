"""Gives names their values, and finds one type for each name where ways through the code meet."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from gridstep_core.language import arrays, folding, ir, scalars, unions
from gridstep_core.language.frame import Edge, Frame, Maybe, Names, Unusable
from gridstep_core.language.ir import Buffer, Const, Expr, Kind, Var
from gridstep_core.language.source import Source
from gridstep_core.language.values import (
    PYTHON,
    Array,
    Arraylike,
    Bound,
    Complex,
    Items,
    Lazy,
    Length,
    Narrow,
    Row,
    Scalar,
    Shape,
    Value,
    arrays_in,
    children,
    describe,
    leaves,
    narrowest,
    sample_of,
    shared_tags,
    signature,
    size_expr,
    start_of,
    with_leaves,
)

RESULT = " result"  # the name under which an edge carries the value of an expression or of a function


def assign_together(f: Frame, pairs: Sequence[tuple[Var, Expr]]) -> None:
    pairs = [(target, value) for target, value in pairs if target is not value]
    held = []
    for place, (_, value) in enumerate(pairs):
        earlier = {target for target, _ in pairs[:place]}
        held.append(f.hold(value, True) if earlier and earlier.intersection(ir.parts(value)) else value)
    for (target, _), value in zip(pairs, held, strict=True):
        f.emit(ir.Assign, target, value)


def bind(f: Frame, name: str, value: Value) -> None:
    """`name = value`. A constant needs no variable until ways meet."""
    value, places, pairs = arrays.settled(f, value, name), itertools.count(), list[tuple[Var, Expr]]()

    def home(leaf: Expr) -> Expr:
        place = next(places)
        if folding.is_fixed(leaf):
            return leaf
        pairs.append((f.home(name, place, leaf), leaf))
        return pairs[-1][0]

    if isinstance(value, Array) and isinstance(value.pointer, Buffer) and not value.pointer.name:
        value.pointer.name = name.strip()
    f.scope[name] = with_leaves(value, home)
    assign_together(f, pairs)
    if name in f.source.seen_by_inner:
        for other, held in f.scope.items():
            if isinstance(held, Bound) and isinstance(held.function, Source) and name in held.function.seen:
                f.scope[other] = Unusable(f"'{name}' has changed since '{other}' was defined. Pass it as an argument.")


class Meeting:
    """A place where ways meet.

    Buffers from the number `first_reused` on are overwritten or gone beyond it: those of a loop's body at its head,
    and all at a `return`. An array in one is copied. At the head of a loop, no name stays a constant.
    """

    def __init__(self, f: Frame, first_reused: float = float("inf"), is_loop: bool = False) -> None:
        self.f, self.first_reused, self.is_loop = f, first_reused, is_loop
        self.copies: dict[Hashable, Array] = {}

    def common(self, name: str, edges: Sequence[Names]) -> Value | Maybe | Unusable | None:
        """What the name holds from here on."""
        entries = [names.get(name) for names in edges]
        if all(entry is entries[0] for entry in entries) and not self.is_loop and name != RESULT:
            return entries[0]
        if unusable := [entry for entry in entries if isinstance(entry, Unusable)]:
            return unusable[0]
        found = [
            (e.value if isinstance(e, Maybe) else e, names)
            for e, names in zip(entries, edges, strict=True)
            if e and not isinstance(e, Unusable)
        ]
        if not found:
            return None
        values, places = [value for value, _ in found], itertools.count()
        try:
            joined = self._joined(values, [names for _, names in found], (name,))
        except _Clash as clash:
            subject = "this" if name == RESULT else f"'{name}'"
            return Unusable(
                f"{subject} is {clash.args[0]} on one way here and {clash.args[1]} on another. Keep to one type."
            )

        def home(leaf: Expr) -> Expr:
            place = next(places)
            return leaf if name == RESULT or not isinstance(leaf, Var) else self.f.home(name, place, leaf)

        joined = with_leaves(joined, home)
        if any(entry is None or isinstance(entry, Maybe) for entry in entries):
            return Maybe(joined, self.f.home(f"{name}_is_set ", None, folding.TRUE))
        return joined

    def _leaf(self, exprs: Sequence[Expr], kind: Kind) -> Expr:
        first = exprs[0]
        if not self.is_loop and folding.is_fixed(first) and all(folding.same(first, other) for other in exprs[1:]):
            return folding.cast(first, kind)
        return Var(kind, "", ir.element_of(first))

    def _joined(self, values: Sequence[Value], edges: Sequence[Names], key: tuple[Any, ...]) -> Value:
        first = values[0]
        if any(map(unions.is_union, values)) or len(set(map(unions.family, values))) > 1:
            return self._union(values, edges, key)
        if all(isinstance(value, Scalar) for value in values):
            return self._scalar([scalars.scalar(value) for value in values])
        if all(isinstance(value, Scalar | Complex) and not scalars.is_plain_enum(value) for value in values):
            both = [scalars.as_complex(scalars.number(value)) for value in values]
            kind = max(each.kind for each in both)
            return Complex(
                self._leaf([each.real for each in both], kind), self._leaf([each.imag for each in both], kind)
            )
        spread = Scalar | Complex | Array | Lazy if self.is_loop else Array | Lazy  # `total = 0`, then `total += row`
        if all(isinstance(value, spread) for value in values):
            return self._array(values, edges, key)
        if isinstance(first, spread | Scalar | Complex):
            raise _Clash(describe(first), next(describe(other) for other in values if type(other) is not type(first)))
        if isinstance(first, Row):
            return Row(self._leaf([leaves(value)[0] for value in values], Kind.POINTER), first.dtype)
        columns = enumerate(zip(*map(children, values), strict=True))
        items = tuple(self._joined(column, edges, (*key, place)) for place, column in columns)
        return (
            Items(items, first.cls)
            if isinstance(first, Items)
            else Bound(first.function, items)
            if isinstance(first, Bound)
            else first
        )

    def _union(self, values: Sequence[Value], edges: Sequence[Names], key: tuple[Any, ...]) -> Value:
        families: dict[Hashable, list[tuple[Value, Names]]] = {}
        for value, names in zip(values, edges, strict=True):
            for option in unions.options(value):
                families.setdefault(unions.family(option), []).append((option, names))
        data = [members[0][0] for members in families.values() if not unions.is_object(members[0][0])]
        if len(data) > 1:
            raise _Clash(describe(data[0]), describe(data[1]))
        joined = (
            self._joined([option for option, _ in members], [names for _, names in members], (*key, family))
            for family, members in families.items()
        )
        return unions.one_of(Var(Kind.INT, ""), list(joined))

    def _union_pairs(self, value: Value, home: Value, copies: list[tuple[Array, Value]]) -> Iterator[tuple[Var, Expr]]:
        given = {unions.family(option): option for option in unions.options(value)}
        places = [folding.const(list(map(unions.family, unions.options(home))).index(family)) for family in given]
        place: Expr = places[0]
        for number, other in enumerate(places[1:], 1):
            place = folding.select(folding.op("eq", unions.place_of(value), folding.const(number)), other, place)
        yield from self.pairs(Scalar(place), children(home)[0], copies)
        for option in unions.options(home):
            if unions.family(option) in given:
                yield from self.pairs(given[unions.family(option)], option, copies)
            else:
                yield from ((leaf, folding.const(0, leaf.kind)) for leaf in leaves(option) if isinstance(leaf, Var))

    def _scalar(self, values: Sequence[Scalar]) -> Scalar:
        kinds, tags = {value.kind for value in values}, shared_tags(value.tag for value in values)
        if len(tags) > 1 and any(map(scalars.is_plain_enum, values)):
            raise _Clash("a member of an Enum", "something else")
        if {Kind.INT, Kind.UINT} <= kinds and not all(scalars.is_python(v) for v in values if v.kind is Kind.INT):
            self.f.unit.need_python_numbers()
            raise _Clash("a signed integer", "an unsigned one")
        if Kind.SINGLE in kinds and len(kinds) > 1:
            kinds.add(Kind.REAL)
        tags = {PYTHON if isinstance(tag, type) else tag for tag in tags} if len(tags) > 1 else tags
        tags = tags - {PYTHON} or (tags if self.f.unit.tracks_python_numbers else {None})
        tag = tags.pop() if len(tags) == 1 else narrowest(tags)
        kind = max(kinds)
        return Scalar(
            self._leaf([value.expr for value in values], kind),
            None if isinstance(tag, Narrow) and kind is not Kind.INT else tag,
        )

    def _array(self, values: Sequence[Value], edges: Sequence[Names], key: tuple[Any, ...]) -> Array:
        shaped = [value for value in values if isinstance(value, Array | Lazy)]
        for other in shaped[1:]:
            if len(other.shape) != len(shaped[0].shape):
                raise _Clash(describe(shaped[0]), describe(other))
        shape: Shape = tuple(map(_common_size, zip(*(value.shape for value in shaped), strict=True)))
        views = [value for value in values if isinstance(value, Array)]
        origins, copy_of = (
            frozenset().union(*(getattr(view, part) for view in views)) for part in ("origins", "copy_of")
        )
        layouts = {(view.element, view.is_complex, view.strides, view.row) for view in views}
        tags = shared_tags(view.tag for view in views)
        if len(views) == len(values) and len(layouts) == len(tags) == 1 and not any(map(self._is_reused, origins)):
            start, read_only = (
                self._leaf([start_of(view) for view in views], Kind.POINTER),
                any(v.read_only for v in views),
            )
            return replace(
                views[0],
                tag=tags.pop(),
                pointer=start,
                offset=folding.ZERO,
                shape=shape,
                origins=origins,
                read_only=read_only,
                copy_of=copy_of,
            )
        like = arrays.widest(
            self.f, [sample_of(v) if isinstance(v, Array | Lazy) else scalars.number(v) for v in values]
        )
        copy = self.f.new_array(shape, like, "" if key[0] == RESULT else key[0])
        copy = self.copies.setdefault((key, signature(copy)), copy)
        for value, names in zip(values, edges, strict=True):
            if isinstance(value, Array) and _is_shared(value, names):
                copy_of |= value.origins
        return replace(copy, copy_of=copy_of)

    def _is_reused(self, origin: Any) -> bool:
        return isinstance(origin, Buffer) and origin.number >= self.first_reused

    def pairs(self, value: Value, home: Value, copies: list[tuple[Array, Value]]) -> Iterator[tuple[Var, Expr]]:
        """The assignments that move a value to its home. Arrays that must be copied are added to `copies`."""
        given: list[Expr] = []
        match home:
            case Scalar():
                given = (
                    [
                        leaves(value)[0]
                        if value is home or scalars.is_plain_enum(home)
                        else scalars.converted(value, home.kind)
                    ]
                    if isinstance(home.expr, Var)
                    else [home.expr]
                )
            case Complex():
                given = [folding.cast(part, home.kind) for part in leaves(scalars.as_complex(scalars.number(value)))]
            case Array():
                is_copy = any(home.pointer is copy.pointer for copy in self.copies.values())
                if is_copy and not (isinstance(value, Array) and arrays.is_same_view(value, home)):
                    copies.append((home, value))
                source: Arraylike = value if isinstance(value, Array | Lazy) else home
                sizes = (
                    size_expr(size)
                    for size, own in zip(source.shape, home.shape, strict=True)
                    if isinstance(own, Length)
                )
                given = [start_of(source) if isinstance(source, Array) and not is_copy else home.pointer, *sizes]
            case Row():
                given = leaves(value)
            case Bound(function=unions.ONE_OF):
                yield from self._union_pairs(value, home, copies)
                return
            case _:
                for pair in zip(children(value), children(home), strict=True):
                    yield from self.pairs(*pair, copies)
                return
        yield from ((leaf, expr) for leaf, expr in zip(leaves(home), given, strict=True) if isinstance(leaf, Var))

    def make_copies(self, copies: list[tuple[Array, Value]]) -> None:
        f, earlier, sources = self.f, frozenset[Any](), []
        for home, value in copies:
            reads = value.reads if isinstance(value, Lazy) else tuple(arrays_in(value))
            sources.append(
                arrays.copied(f, arrays.as_array(f, value)) if any(r.origins & earlier for r in reads) else value
            )
            earlier |= home.origins
        for (home, _), value in zip(copies, sources, strict=True):
            arrays.fill(f, replace(home, shape=value.shape) if isinstance(value, Array | Lazy) else home, value)

    def fit(self, edge: Edge, homes: Names) -> None:
        """Write into the edge what makes its names those of `homes`."""
        copies: list[tuple[Array, Value]] = []
        pairs: list[tuple[Var, Expr]] = []
        with self.f.into(edge.body):
            for name, home in homes.items():
                entry = edge.names.get(name)
                if entry is home or isinstance(home, Unusable) or isinstance(entry, Unusable):
                    continue
                if isinstance(home, Maybe) and isinstance(home.is_set, Var):
                    pairs.append(
                        (home.is_set, entry.is_set if isinstance(entry, Maybe) else Const(Kind.BOOL, bool(entry)))
                    )
                if entry:
                    pairs += self.pairs(held_value(entry), held_value(home), copies)
            self.make_copies(copies)
            assign_together(self.f, pairs)


class _Clash(Exception):
    pass


def held_value(entry: Value | Maybe) -> Value:
    return entry.value if isinstance(entry, Maybe) else entry


def _common_size(sizes: Sequence[int | Length]) -> int | Length:
    if isinstance(sizes[0], int) and all(size == sizes[0] for size in sizes):
        return sizes[0]
    limits = [size if isinstance(size, int) else size.limit for size in sizes]
    return Length(Var(Kind.INT, ""), None if None in limits else max(limit or 0 for limit in limits))


def _is_shared(array: Array, names: Names) -> bool:
    """Whether a change to the array would show elsewhere too."""
    if not all(isinstance(origin, Buffer) for origin in array.origins):
        return True
    others = (
        other for entry in names.values() if not isinstance(entry, Unusable) for other in arrays_in(held_value(entry))
    )
    return sum(bool(other.origins & array.origins) for other in others) > 1
