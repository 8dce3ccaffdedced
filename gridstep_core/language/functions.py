"""Translates one function for one set of argument types."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gridstep_core.language import folding, ir
from gridstep_core.language.frame import Frame, Unit, Unusable
from gridstep_core.language.ir import Buffer, Const, Expr, Kind, Var
from gridstep_core.language.merging import RESULT, Meeting
from gridstep_core.language.refusals import NeedsInterpreter, Unsupported
from gridstep_core.language.source import Source
from gridstep_core.language.values import (
    NONE,
    PYTHON,
    Array,
    Length,
    Scalar,
    Value,
    arrays_in,
    leaves,
    mapped,
    signature,
    with_leaves,
)

ROUTINES = str(Path(__file__).parent)


@dataclass
class Translation:
    function: ir.Function
    parameters: list[Value]
    result: Value | None  # None if the function never returns
    outputs: list[Buffer]  # arrays of the result, for which the caller passes memory
    written: frozenset[Any]
    replaced: frozenset[Any]
    refusals: list[Unsupported]
    returns: list[tuple[ir.Where, Any]]

    @property
    def has_open_shape(self) -> bool:
        return any(isinstance(size, Length) for array in arrays_in(self.result or NONE) for size in array.shape)

    @property
    def has_failed(self) -> bool:
        return not all(isinstance(refusal, NeedsInterpreter) for refusal in self.refusals)


def translation(
    unit: Unit,
    new_frame: Callable[[Unit, Source, bool], Frame],
    source: Source,
    given: dict[str, Value],
    keep_constants: bool = False,
    watched: frozenset[Any] = frozenset(),
) -> Translation:
    def general(value: Value) -> Value:
        if isinstance(value, Scalar) and value.tag == PYTHON and not unit.tracks_python_numbers:
            return value if keep_constants and isinstance(value.expr, Const) else Scalar(value.expr)
        return value

    given = {name: mapped(value, general) for name, value in given.items()}
    key: Hashable = source, *map(signature, given.values())
    if keep_constants:
        key = (
            key,
            *(repr(leaf.value) if isinstance(leaf, Const) else None for v in given.values() for leaf in leaves(v)),
        )
    if watched:
        key = key, *(array.origins & watched for value in given.values() for array in arrays_in(value))
    if key not in unit.translated:
        f = new_frame(unit, source, "_unchecked" not in vars(source.function))
        parameters = [_parameter(f, name, value, keep_constants, watched) for name, value in given.items()]
        unit.open.append(source)
        try:
            f.run(source.body)
        finally:
            unit.open.pop()
        unit.translated[key] = _finish(f, parameters)
    return unit.translated[key]  # type: ignore[no-any-return]


def _parameter(f: Frame, name: str, value: Value, keep_constants: bool, watched: frozenset[Any]) -> Value:
    places = itertools.count()

    def own(part: Value) -> Value:
        def variable(leaf: Expr) -> Expr:
            place = next(places)
            element = part.element if isinstance(part, Array) and leaf.kind is Kind.POINTER else None
            return leaf if keep_constants and isinstance(leaf, Const) else f.home(name, place, leaf, element)

        inner = with_leaves(part, variable)
        if isinstance(inner, Array):
            origins = frozenset([inner.pointer]) | inner.origins & watched
            return replace(inner, origins=origins, copy_of=frozenset(), kept_as=frozenset())
        return inner

    f.scope[name] = parameter = mapped(value, own)
    return parameter


def _finish(f: Frame, parameters: list[Value]) -> Translation:
    source, meeting = f.source, Meeting(f, first_reused=0)
    if f.names is not None:
        f.names = {RESULT: NONE}
        f.returns.append(f.edge())
    f.names, f.where = {}, ir.Where(source.file, source.tree.lineno)
    try:
        result = meeting.common(RESULT, [edge.names for edge in f.returns]) if f.returns else None
    except Unsupported as mistake:
        result, f.where = Unusable(str(mistake)), f.returns[0].where
    if isinstance(result, Unusable) and not f.refusals:
        f.refusals.append(refusal := Unsupported(result.reason.replace("this is", f"what '{source.name}' returns is")))
        refusal.where = f.where
    result = result if isinstance(result, Value) else None
    outputs = [leaf for leaf in leaves(result or NONE) if isinstance(leaf, Buffer)]
    for edge in f.returns if result else ():
        with f.into(edge.body):
            copies: list[tuple[Array, Value]] = []
            values = [value for _, value in meeting.pairs(edge.names[RESULT], result, copies)]  # type: ignore[arg-type]
            meeting.make_copies(copies)
            edge.body.append(ir.Return(edge.where, tuple(values)))
    _tidy(f.body)
    function = ir.Function(
        source.name,
        f.where,
        source.description,
        source.function.__qualname__.split(".")[0],
        source.file.startswith(ROUTINES),
        body=f.body,
    )
    function.differences = list(dict.fromkeys(f.differences.values()))
    function.parameters = [leaf for value in parameters for leaf in leaves(value) if isinstance(leaf, Var)]
    function.outputs, function.results = (
        outputs,
        tuple(leaf for leaf in leaves(result or NONE) if isinstance(leaf, Var)),
    )
    written = frozenset(origin for origin in f.written if not isinstance(origin, Buffer))
    returns = [(edge.where, edge.names[RESULT]) for edge in f.returns]
    return Translation(function, parameters, result, outputs, written, frozenset(f.replaced), f.refusals, returns)


def _tidy(body: list[ir.Stmt]) -> None:
    """Once every gap is filled. An endless loop that begins by leaving gets that test as its condition."""
    ir.ungroup(body)
    for statement in ir.walk(body):
        match statement:
            case ir.While(condition=Const(), body=[ir.If(condition=ends, body=[ir.Break()], otherwise=[]), *rest]):
                statement.condition, statement.body = folding.op("not", ends), rest
