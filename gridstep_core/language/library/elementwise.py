"""NumPy's functions of single elements, which broadcast."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gridstep_core.language import array_routines, arrays, branching, folding, indexing, narrow, routines, scalars
from gridstep_core.language.folding import const, op
from gridstep_core.language.frame import Frame
from gridstep_core.language.ir import KINDS, Const, Expr, Kind, Op
from gridstep_core.language.library import python
from gridstep_core.language.refusals import Unsupported
from gridstep_core.language.registry import translates
from gridstep_core.language.values import (
    NONE,
    PYTHON,
    Array,
    Complex,
    Narrow,
    Number,
    Scalar,
    Static,
    Value,
    is_mixed,
    is_none,
    python_value,
    whole,
)


def _numpys(number: Number) -> Number:
    is_plain = isinstance(number, Scalar) and (number.tag == PYTHON or is_mixed(number.tag))
    return Scalar(scalars.scalar(number).expr) if is_plain else number


def apply(f: Frame, compute: Callable[..., Number], *values: Value, out: Value = NONE) -> Value:
    result = arrays.elementwise(f, lambda *numbers: _numpys(compute(f, *numbers)), *values)
    if is_none(out):
        return result
    indexing.write(f, out, Static(...), result)
    return out


def ufunc(count: int, *functions: Any) -> Callable[[Callable[..., Number]], Callable[..., Number]]:
    def register(compute: Callable[..., Number]) -> Callable[..., Number]:
        def one(f: Frame, x: Value, /, out: Value = NONE) -> Value:
            return apply(f, compute, x, out=out)

        def two(f: Frame, x: Value, y: Value, /, out: Value = NONE) -> Value:
            return apply(f, compute, x, y, out=out)

        translates(*functions)(one if count == 1 else two)
        return compute

    return register


def _maths(name: str, f: Frame, *numbers: Number) -> Number:
    if isinstance(z := numbers[0], Complex) and (name == "exp" or name in routines.OF_COMPLEX):
        return python.exponential(f, z) if name == "exp" else scalars.number(f.call(routines.OF_COMPLEX[name], z))
    is_single = all(number.kind is Kind.SINGLE for number in numbers)
    return Scalar(
        folding.maths(name, *(scalars.scalar(n).expr for n in numbers) if is_single else python.reals(*numbers))
    )


def _rounding(name: str, f: Frame, x: Number) -> Number:
    return _maths(name, f, x) if x.kind.is_real else x


def _arithmetic(name: str, f: Frame, a: Number, b: Number) -> Number:
    return arrays.combine(f, name, a, b)


def _logic(name: str, f: Frame, a: Number, b: Number) -> Number:
    return Scalar(op(name, scalars.nonzero(f, a), scalars.nonzero(f, b)))


def _scaled(factor: float, f: Frame, x: Number) -> Number:
    return scalars.binary(f, "mul", scalars.scalar(x), Scalar(const(factor, Kind.REAL), PYTHON))


def extreme(name: str, f: Frame, a: Number, b: Number) -> Scalar:
    """As NumPy's: a NaN on either side gives NaN."""
    if not b.kind.is_real or (isinstance(b, Scalar) and isinstance(b.expr, Const) and not math.isnan(b.expr.value)):
        return python.extreme(f, name, a, b, as_numpy=True)
    b = scalars.scalar(f.hold_number(b))
    result = python.extreme(f, name, a, b, as_numpy=True)
    return Scalar(folding.select(python.classified(f, "isnan", b), folding.cast(b.expr, result.kind), result.expr))


def _register_all() -> None:
    partial = functools.partial
    for name in (*python.ONE_ARGUMENT.split(), "log", "rint"):
        ufunc(1, getattr(np, name))(partial(_maths, name))
    for name in python.INVERSES.split():
        ufunc(1, getattr(np, f"arc{name}"))(partial(_maths, f"a{name}"))
    for name in ("floor", "ceil", "trunc"):
        ufunc(1, getattr(np, name))(partial(_rounding, name))
    for function, name in {np.hypot: "hypot", np.arctan2: "atan2", np.copysign: "copysign"}.items():
        ufunc(2, function)(partial(_maths, name))
    for name in ("isnan", "isinf", "isfinite"):
        ufunc(1, getattr(np, name))(partial(lambda name, f, x: Scalar(python.classified(f, name, x)), name))
    operators = (
        "add:add subtract:sub multiply:mul divide:div floor_divide:floordiv mod:mod power:pow less:lt greater:gt"
    )
    operators += " less_equal:le greater_equal:ge equal:eq not_equal:ne bitwise_and:and bitwise_or:or bitwise_xor:xor"
    for pair in f"{operators} left_shift:shl right_shift:shr".split():
        ufunc(2, getattr(np, pair.partition(":")[0]))(partial(_arithmetic, pair.partition(":")[2]))
    for name in ("and", "or", "xor"):
        ufunc(2, getattr(np, f"logical_{name}"))(partial(_logic, name))
    ufunc(1, np.fix)(partial(_rounding, "trunc"))
    ufunc(1, np.deg2rad, np.radians)(partial(_scaled, math.pi / 180))
    ufunc(1, np.rad2deg, np.degrees)(partial(_scaled, 180 / math.pi))
    ufunc(2, np.minimum)(partial(extreme, "min"))
    ufunc(2, np.maximum)(partial(extreme, "max"))
    ufunc(1, np.abs)(scalars.absolute)
    ufunc(1, np.negative)(lambda f, x: scalars.unary(f, "neg", x))
    ufunc(1, np.square)(lambda f, x: scalars.binary(f, "pow", x, whole(2)))
    ufunc(1, np.logical_not)(lambda f, x: Scalar(op("not", scalars.nonzero(f, x))))
    by_routines = {
        np.sign: routines.sign,
        np.sinc: routines.sinc,
        np.fmod: routines.fmod,
        np.heaviside: routines.heaviside,
    }
    for callee, routine in (by_routines | {np.fmin: routines.fmin, np.fmax: routines.fmax}).items():
        ufunc(routine.__code__.co_argcount, callee)(
            partial(lambda routine, f, *x: scalars.number(f.call(routine, *x)), routine)
        )


_register_all()


@ufunc(1, np.invert)
def _invert(f: Frame, x: Number) -> Number:
    return Scalar(op("not", scalars.nonzero(f, x))) if x.kind is Kind.BOOL else scalars.unary(f, "invert", x)


@ufunc(1, np.conj)
def conjugate(f: Frame, z: Number) -> Number:
    return Complex(z.real, op("neg", z.imag)) if isinstance(z, Complex) else z


@translates(method="conj conjugate")
def _conjugate_method(f: Frame, a: Value) -> Value:
    return a if isinstance(a, Array | Scalar) and not getattr(a, "is_complex", False) else apply(f, conjugate, a)


def _part(f: Frame, value: Value, is_imaginary: bool) -> Value:
    if isinstance(value, Array) and value.is_complex:
        return replace(value, offset=folding.add(value.offset, int(is_imaginary)), is_complex=False)
    if isinstance(value, Array | Scalar) and not is_imaginary:
        return value

    def part(f: Frame, z: Number) -> Number:
        if isinstance(z, Complex):
            return Scalar(z.imag if is_imaginary else z.real)
        return Scalar(const(0, z.kind)) if is_imaginary else z

    return apply(f, part, value)


translates(np.real, attribute="real")(lambda f, val: _part(f, val, False))
translates(np.imag, attribute="imag")(lambda f, val: _part(f, val, True))


@translates(np.angle)
def _angle(f: Frame, z: Value, deg: Value | None = None) -> Value:
    angle = apply(f, python.phase, z)
    return f.call(np.degrees, angle) if deg and python_value(deg) else angle


@translates(np.clip, method="clip")
def _clip(
    f: Frame,
    a: Value,
    a_min: Value = NONE,
    a_max: Value = NONE,
    out: Value = NONE,
    *,
    min: Value = NONE,
    max: Value = NONE,
) -> Value:
    limits = {"max": min if is_none(a_min) else a_min, "min": max if is_none(a_max) else a_max}
    limits = {name: limit for name, limit in limits.items() if not is_none(limit)}

    def compute(f: Frame, x: Number, *bounds: Number) -> Number:
        for name, bound in zip(limits, bounds, strict=True):
            x = extreme(name, f, x, bound)
        return x

    return apply(f, compute, a, *limits.values(), out=out)


@translates(np.where)
def _where(f: Frame, condition: Value, x: Value | None = None, y: Value | None = None, /) -> Value:
    if x is None or y is None:
        return f.call(np.nonzero, condition)

    def compute(f: Frame, test: Number, a: Number, b: Number) -> Number:
        return scalars.number(branching.branch(f, scalars.nonzero(f, test), lambda: a, lambda: b))

    return apply(f, compute, condition, x, y)


@translates(np.round, np.around, method="round")
def _round(f: Frame, a: Value, decimals: Value | None = None) -> Value:
    return apply(f, lambda f, x: python.rounded_to(f, scalars.scalar(x), decimals or whole(0)), a)


@translates(np.nan_to_num)
def _nan_to_num(f: Frame, x: Value, **replacements: Value) -> Value:
    return apply(f, lambda f, each: scalars.number(f.call(routines.nan_to_num, each, **replacements)), x)


@translates(np.isclose)
def _isclose(f: Frame, a: Value, b: Value, *tolerances: Value, **named: Value) -> Value:
    return apply(f, lambda f, x, y: scalars.number(f.call(routines.numpy_is_close, x, y, *tolerances, **named)), a, b)


@translates(np.interp)
def _interp(f: Frame, x: Value, xp: Value, fp: Value, left: Value = NONE, right: Value = NONE) -> Value:
    table = arrays.in_memory(f, xp), arrays.in_memory(f, fp)
    result = apply(f, lambda f, each: scalars.number(f.call(array_routines.interpolate, each, *table, left, right)), x)
    return arrays.settled(f, result)


@translates(np.searchsorted, method="searchsorted")
def _searchsorted(f: Frame, a: Value, v: Value, side: Value | None = None) -> Value:
    table, is_right = arrays.in_memory(f, a), f.unit.constant(bool(side) and python_value(side or NONE) == "right")
    return arrays.settled(
        f, apply(f, lambda f, each: scalars.number(f.call(array_routines.search, table, each, is_right)), v)
    )


def dtype_of(value: Value) -> np.dtype[Any]:
    try:
        dtype: np.dtype[Any] = np.dtype(python_value(value))
    except TypeError:
        raise Unsupported("this is no dtype. Use float, int, bool or complex.") from None
    if dtype not in KINDS and dtype != np.complex128:
        raise Unsupported(f"{dtype} is not supported. Use float, int, bool or complex.")
    return dtype


def convert(f: Frame, value: Number, dtype: np.dtype[Any]) -> Number:
    if dtype.kind == "c":
        return scalars.as_complex(value)
    kind = KINDS[dtype]
    if kind is Kind.BOOL:
        return Scalar(scalars.nonzero(f, value))
    if kind is Kind.REAL:
        return Scalar(scalars.real(value))
    expr: Expr = scalars.converted(value, kind.loaded, f.checked)
    if kind < Kind.POINTER:
        return Scalar(expr)
    tag = Narrow.of(kind)
    span = tag.span if value.kind.is_real else narrow.span_of(f, scalars.scalar(value))
    narrow.keep_low_bits(f, expr, 8 * dtype.itemsize)
    return Scalar(folding.narrow(expr, kind), Narrow(kind, span) if span.within(*tag.span) else tag)


def _register_cast(dtype: np.dtype[Any]) -> None:
    translates(dtype.type)(lambda f, x, /: apply(f, lambda f, each: convert(f, each, dtype), x))


for _dtype in (*KINDS, np.dtype(complex)):
    _register_cast(_dtype)


@translates(method="astype")
def astype(f: Frame, a: Value, dtype: Value) -> Value:
    wanted = dtype_of(dtype)
    return apply(f, lambda f, each: convert(f, each, wanted), a)


@translates(method="view")
def _bits(f: Frame, a: Value, dtype: Value) -> Value:
    """A number's bits, read as another type of the same size."""
    value, kind = scalars.scalar(a), KINDS.get(dtype_of(dtype), Kind.POINTER)
    given = value.tag.element if isinstance(value.tag, Narrow) else value.kind
    if given.dtype.itemsize != kind.dtype.itemsize or kind is Kind.POINTER:
        raise Unsupported("a number can only be viewed as another of the same size.")
    return Scalar(
        Op(kind.loaded, "bits", (value.expr,), (given, kind)), Narrow.of(kind) if kind > Kind.POINTER else None
    )
