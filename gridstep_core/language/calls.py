"""Calls: of the author's functions, of those in the registry, and of whatever else Python can call."""

from __future__ import annotations

import ast
import enum
import functools
import inspect
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from gridstep_core.fields import enum_code
from gridstep_core.language import arrays, attributes, branching, folding, ir, registry, scalars, unions
from gridstep_core.language.frame import Frame, Unit, Unreachable
from gridstep_core.language.functions import ROUTINES, Translation, translation
from gridstep_core.language.ir import Const, Expr, Kind, Var
from gridstep_core.language.refusals import Mistake, NotConstant, Unsupported
from gridstep_core.language.source import Source
from gridstep_core.language.values import (
    Array,
    Bound,
    Complex,
    Instance,
    Items,
    Scalar,
    Static,
    Value,
    arrays_in,
    describe,
    leaves,
    mapped,
    python_value,
    with_leaves,
)

_COMPONENTS = str(Path(__file__).parent.with_name("control"))
_LARGEST_WORKED_OUT = 1 << 16


def call(f: Frame, callee: Any, arguments: tuple[Value, ...], keywords: dict[str, Value]) -> Value:
    if unions.is_union(callee):
        arguments = tuple(arrays.settled(f, each) for each in arguments)
        return branching.dispatch(f, callee, lambda option: call(f, option, arguments, keywords))
    if (
        isinstance(callee, Bound)
        and callee.given
        and unions.is_union(callee.given[0])
        and not isinstance(callee.function, Source)
    ):
        arguments = tuple(arrays.settled(f, each) for each in (*callee.given[1:], *arguments))
        return branching.dispatch(
            f, callee.given[0], lambda option: call(f, callee.function, (option, *arguments), keywords)
        )
    if isinstance(callee, Bound):
        return call(f, callee.function, (*callee.given, *arguments), keywords)
    if isinstance(callee, Instance):
        return call(f, attributes.read(f, callee, "__call__"), arguments, keywords)
    if isinstance(callee, Value) and not isinstance(callee, Static):
        raise Unsupported(f"{describe(callee)} cannot be called.")
    function = callee.obj if isinstance(callee, Static) else callee
    if hasattr(function, "py_func"):
        return _call_jitted(f, function, arguments, keywords)
    builtin = registry.find(function)
    if (
        (builtin.is_pure if builtin else _is_numerical(function))
        and (not isinstance(function, registry.Builtin))
        and ((known := _worked_out(f, function, arguments, keywords)) is not None)
    ):
        return known
    if isinstance(function, FunctionType) and "c_symbol" in vars(function):
        return registry.FUNCTIONS["c_function"].translate(f, vars(function)["c_symbol"], *arguments)
    if builtin:
        arguments = tuple(unions.present(f, each) for each in arguments)
        try:
            _signature(builtin.translate).bind(f, *arguments, **keywords)
        except TypeError as error:
            raise Unsupported(f"{builtin.name}() is not supported with these arguments: {error}.") from None
        return builtin.translate(f, *arguments, **keywords)
    if isinstance(function, Source) or (isinstance(function, FunctionType) and not registry.is_library(function)):
        return _call_function(
            f, function if isinstance(function, Source) else source_of(f.unit, function), arguments, keywords
        )
    return _call_object(f, function, arguments, keywords)


def _call_jitted(f: Frame, jitted: Any, arguments: tuple[Value, ...], keywords: dict[str, Value]) -> Value:
    """A function under `numba.njit`. If it was given a signature, its numbers are converted to that."""
    if jitted.locals or (not jitted._can_compile and len(jitted.nopython_signatures) != 1):
        raise Unsupported("`numba.njit` with several signatures or with `locals` is not supported. Leave them out.")
    if jitted._can_compile:
        return call(f, jitted.py_func, arguments, keywords)

    def as_declared(value: Value, declared: Any) -> Value:
        if isinstance(value, Items):
            return Items(tuple(map(as_declared, value.items, declared)), value.cls)
        return call(f, np.dtype(str(declared)).type, (value,), {}) if isinstance(value, Scalar) else value

    declared = jitted.nopython_signatures[0]
    given = bound(f.unit, jitted.__name__, _signature(jitted.py_func), arguments, keywords).values()
    return as_declared(call(f, jitted.py_func, tuple(map(as_declared, given, declared.args)), {}), declared.return_type)


_signature = functools.cache(inspect.signature)


def _is_numerical(function: Any) -> bool:
    module = getattr(function, "__module__", None) or ""
    is_outside = getattr(function, "__name__", "").startswith(("load", "save", "fromfile", "genfrom", "seterr", "set_"))
    return module in ("math", "cmath", "numpy", "numpy.linalg") and not is_outside


def _worked_out(f: Frame, function: Any, arguments: tuple[Value, ...], keywords: dict[str, Value]) -> Value | None:
    try:
        given, named = [python_value(each) for each in arguments], {key: python_value(v) for key, v in keywords.items()}
    except NotConstant:
        return None
    try:
        with warnings.catch_warnings(action="error"):
            result = function(*given, **named)
    except Exception:  # the line may never run, and its translation gives the better message
        return None
    if isinstance(result, np.ndarray) and result.ndim:
        return arrays.constant_array(f, result) if result.size <= _LARGEST_WORKED_OUT else None
    return None if result is None or "out" in named else f.unit.constant(result)


def _call_object(f: Frame, function: Any, arguments: tuple[Value, ...], keywords: dict[str, Value]) -> Value:
    name, constant = getattr(function, "__name__", type(function).__name__), f.unit.constant
    if isinstance(function, MethodType) and not registry.is_library(function):
        return call(f, function.__func__, (constant(function.__self__), *arguments), keywords)
    if isinstance(function, functools.partial):
        given = {key: constant(value) for key, value in function.keywords.items()}
        return call(f, function.func, (*map(constant, function.args), *arguments), given | keywords)
    if isinstance(function, enum.EnumMeta) and len(arguments) == 1 and not keywords:
        return _member(f, function, scalars.scalar(arguments[0]))
    if isinstance(function, type) and issubclass(function, tuple) and hasattr(function, "_fields"):
        return Items(tuple(bound(f.unit, name, _signature(function), arguments, keywords).values()), function)
    owner = type(getattr(function, "__self__", None)).__module__
    if "random" in f"{getattr(function, '__module__', '')} {owner}":
        raise Mistake("these random numbers would differ from run to run. Use a sensor, or draw them in `setup`.")
    if function is hasattr:
        raise Unsupported(
            "hasattr() is not supported in a step. Set the attribute to None in `setup`, and test for that."
        )
    if function in (np.linalg.pinv, np.linalg.lstsq):
        raise Unsupported(
            f"{name}() is not supported in a step. With full rank, use np.linalg.solve(a.T @ a, a.T @ b)."
        )
    if isinstance(function, type) and not registry.is_library(function):
        raise Unsupported(f"a step cannot make a new {name}. Make it in `setup`, or use a NamedTuple.")
    if isinstance(getattr(type(function), "__call__", None), FunctionType) and not registry.is_library(type(function)):  # noqa: B004
        return call(f, type(function).__call__, (Static(function), *arguments), keywords)
    raise Unsupported(
        f"{name}() is not supported in a step. Call it in `setup` and keep its result, or write it with loops."
    )


def _member(f: Frame, choices: Any, value: Scalar) -> Scalar:
    if not all(isinstance(member.value, int) for member in choices):
        raise Unsupported(f"{choices.__name__} can only be called if its values are integers.")
    code = f.hold(value.expr if value.tag is choices else scalars.integer(value))
    if not issubclass(choices, enum.Flag):
        tests = (folding.op("eq", code, folding.const(enum_code(member))) for member in choices)
        f.check(functools.reduce(folding.either, tests, folding.FALSE), f"this is no value of {choices.__name__}.")
    return Scalar(code, choices)


def source_of(unit: Unit, function: FunctionType) -> Source:
    if function not in unit.sources:
        unit.sources[function] = Source(function)
    return unit.sources[function]


def bound(
    unit: Unit, name: str, parameters: inspect.Signature, arguments: tuple[Value, ...], keywords: dict[str, Value]
) -> dict[str, Value]:
    try:
        given = parameters.bind(*arguments, **keywords)
    except TypeError as error:
        raise Unsupported(f"{name}() cannot be called so: {error}.") from None
    given.apply_defaults()
    values: dict[str, Value] = {}
    for key, value in given.arguments.items():
        if parameters.parameters[key].kind is inspect.Parameter.VAR_KEYWORD:
            raise Unsupported(f"{name}() takes **{key}. Give each parameter a name.")
        is_rest = parameters.parameters[key].kind is inspect.Parameter.VAR_POSITIONAL
        values[key] = Items(value) if is_rest else value if isinstance(value, Value) else unit.constant(value)
    return values


def _is_stub(source: Source) -> bool:
    return all(
        isinstance(node, ast.Pass | ast.Raise)
        or (isinstance(node, ast.Expr | ast.Return) and isinstance(node.value, ast.Constant | None))
        for node in source.body
    )


def _has_numba_overload(function: FunctionType) -> bool:
    """Numba's `register_jitable` makes an overload too, but that one runs the function itself."""
    templates = sys.modules.get("numba.core.typing.templates")  # without it, nothing can have been overloaded
    return templates is not None and any(
        not registry.is_library(template._overload_func)
        for overloaded, numba_type in templates.builtin_registry.globals
        if overloaded is function
        for template in getattr(numba_type, "templates", ())
        if hasattr(template, "_overload_func")
    )


def _call_function(f: Frame, source: Source, arguments: tuple[Value, ...], keywords: dict[str, Value]) -> Value:
    if source in f.unit.open:
        raise Unsupported("recursion is not supported: the stack must have a known size. Use a loop.")
    if _is_stub(source) and _has_numba_overload(source.function):
        raise Unsupported(f"{source.name}() has its code in a Numba `@overload`. Write it in the function itself.")
    given = {
        name: arrays.settled(f, value)
        for name, value in bound(f.unit, source.name, source.signature, arguments, keywords).items()
    }
    origins = frozenset().union(*(array.origins for value in given.values() for array in arrays_in(value)))
    make = functools.partial(translation, f.unit, type(f), source, given)
    has_axis = "axis" in given  # it decides strides, so it had better be a constant
    callee = make(keep_constants=has_axis)
    keep_constants = has_axis or (
        (callee.has_failed or callee.has_open_shape)
        and any(isinstance(leaf, Const) for v in given.values() for leaf in leaves(v))
    )
    if keep_constants or callee.replaced & origins:  # a constant may decide a shape, and an argument may be overwritten
        callee = make(keep_constants=keep_constants, watched=callee.replaced & origins)
    if callee.has_failed and source.file.startswith((ROUTINES, _COMPONENTS)):
        first = next((refusal for refusal in callee.refusals if str(refusal)), Unsupported())
        signals = [value for value in given.values() if isinstance(value, Array | Complex)]
        if source.file.startswith(_COMPONENTS) and signals:  # advice on a line of the library would not help its user
            name = source.function.__qualname__.removesuffix(".__call__")
            raise type(first)(f"{name} cannot take {describe(signals[0])} here. See docs/control.md for what it takes.")
        raise type(first)(str(first))
    for difference in callee.function.differences:  # a line of the library is told as the line that calls it
        told = difference._replace(where=f.where) if source.file.startswith((ROUTINES, _COMPONENTS)) else difference
        f.differences[told] = told
    f.refusals += callee.refusals
    if callee.has_failed:
        raise Unsupported
    return _invoke(f, callee, list(given.values()))


def _invoke(f: Frame, callee: Translation, given: list[Value]) -> Value:
    passed = [
        folding.cast(leaf, parameter.kind) if leaf.kind is not Kind.INT else scalars.integer(Scalar(leaf))
        for pair in zip(given, callee.parameters, strict=True)
        for leaf, parameter in zip(*map(leaves, pair), strict=True)
        if isinstance(parameter, Var)
    ]
    outer: dict[Any, frozenset[Any]] = {
        inner.pointer: array.origins
        for pair in zip(given, callee.parameters, strict=True)
        for array, inner in zip(*map(arrays_in, pair), strict=True)
    }
    buffers = {b: replace(b, name="", number=next(f.unit.buffer_numbers)) for b in callee.outputs}
    outer |= {inner: frozenset([own]) for inner, own in buffers.items()}

    def here(origins: frozenset[Any]) -> frozenset[Any]:
        return frozenset().union(*(outer.get(origin, [origin]) for origin in origins))

    function, result = callee.function, callee.result
    if isinstance(result, Scalar) and isinstance(result.expr, Var) and not callee.written:
        return Scalar(ir.Call(result.kind, function, tuple(passed)), result.tag)
    targets = {leaf: Var(leaf.kind, "", ir.element_of(leaf)) for leaf in function.results}
    f.emit(ir.Invoke, function, (*passed, *buffers.values()), tuple(targets.values()))
    if result is None:
        raise Unreachable
    for array in (array for value in given for array in arrays_in(value)):
        if array.origins & here(callee.written & set(outer)):
            f.writable(array)
    if callee.written:
        f.note_write(here(callee.written))
    if callee.replaced:
        f.note_write(callee.replaced, as_a_whole=True)
    homes: dict[Expr, Expr] = {**targets, **buffers}  # type: ignore[dict-item]
    result = with_leaves(result, lambda leaf: homes.get(leaf, leaf))
    return mapped(
        result, lambda v: replace(v, origins=here(v.origins), copy_of=here(v.copy_of)) if isinstance(v, Array) else v
    )
