"""Python's built-in functions, `math` and `cmath`."""

from __future__ import annotations

import cmath
import functools
import math
from collections.abc import Callable

import numpy as np

from gridstep_core.language import (
    arrays,
    composed_routines,
    expressions,
    folding,
    iteration,
    narrow,
    ranges,
    routines,
    scalars,
    unions,
)
from gridstep_core.language.folding import cast, const, op
from gridstep_core.language.frame import Frame
from gridstep_core.language.ir import Expr, Kind, Op
from gridstep_core.language.refusals import Unsupported
from gridstep_core.language.registry import by_routine, translates
from gridstep_core.language.values import (
    NONE,
    PYTHON,
    Array,
    Complex,
    Instance,
    Items,
    Lazy,
    Narrow,
    Number,
    Scalar,
    Static,
    Value,
    is_none,
    narrowest,
    python_value,
    shared_tags,
    truth_value,
    whole,
)

ONE_ARGUMENT = "sqrt cbrt exp exp2 expm1 log2 log10 log1p sin cos tan sinh cosh tanh fabs"
INVERSES = "sin cos tan sinh cosh tanh"


def reals(*values: Value) -> list[Expr]:
    """In one kind. `math` works in double precision, whatever it is given."""
    kind = max(Kind.REAL, *(scalars.scalar(value).kind for value in values))
    return [scalars.converted(value, kind) for value in values]


def _math_argument(value: Value) -> Value:
    if isinstance(value, Array | Lazy | Complex):
        raise Unsupported("`math` takes single real numbers. Use NumPy's function of the same name.")
    return value


def _maths(name: str, count: int) -> Callable[..., Value]:
    def one(f: Frame, x: Value, /) -> Value:
        return Scalar(folding.maths(name, *reals(_math_argument(x))), PYTHON)

    def two(f: Frame, x: Value, y: Value, /) -> Value:
        return Scalar(folding.maths(name, *reals(_math_argument(x), _math_argument(y))), PYTHON)

    return one if count == 1 else two


for _name in (*ONE_ARGUMENT.split(), *(f"a{name}" for name in INVERSES.split()), "erf", "erfc", "lgamma"):
    translates(getattr(math, _name))(_maths(_name, 1))
for _name in ("atan2", "copysign", "fmod", "remainder"):
    translates(getattr(math, _name))(_maths(_name, 2))
translates(math.gamma)(_maths("tgamma", 1))


@translates(math.pow)
def _math_pow(f: Frame, x: Value, y: Value, /) -> Value:
    return scalars.binary(f, "pow", *(Scalar(each, PYTHON) for each in reals(x, y)))


@translates(math.log)
def _log(f: Frame, x: Value, base: Value | None = None, /) -> Value:
    logarithms = [folding.maths("log", each) for each in reals(_math_argument(x), *filter(None, [base]))]
    return Scalar(op("div", *logarithms) if base else logarithms[0], PYTHON)


@translates(math.hypot)
def _hypot(f: Frame, x: Value, y: Value, /, *others: Value) -> Value:
    return Scalar(functools.reduce(functools.partial(folding.maths, "hypot"), reals(x, y, *others)), PYTHON)


def classified(f: Frame, name: str, value: Number) -> Expr:
    """isnan, isinf or isfinite."""
    if isinstance(value, Complex):
        parts = (classified(f, name, Scalar(part)) for part in (value.real, value.imag))
        return (folding.both if name == "isfinite" else folding.either)(*parts)
    return Op(Kind.BOOL, name, (value.expr,)) if value.kind.is_real else const(name == "isfinite", Kind.BOOL)


def _register_test(name: str) -> None:
    @translates(getattr(math, name), getattr(cmath, name))
    def test(f: Frame, x: Value, /) -> Value:
        return Scalar(classified(f, name, scalars.number(x)), PYTHON)


def _register_rounding(name: str) -> None:
    @translates(getattr(math, name))
    def rounded(f: Frame, x: Value, /) -> Value:
        value = scalars.scalar(_math_argument(x))
        return _int(f, Scalar(folding.maths(name, value.expr)) if value.kind.is_real else value)


for _name in ("isnan", "isinf", "isfinite"):
    _register_test(_name)
for _name in ("floor", "ceil", "trunc"):
    _register_rounding(_name)


@translates(math.degrees)
def _degrees(f: Frame, x: Value, /) -> Value:
    return scalars.binary(f, "mul", _float(f, x), Scalar(const(180 / math.pi, Kind.REAL), PYTHON))


@translates(math.radians)
def _radians(f: Frame, x: Value, /) -> Value:
    return scalars.binary(f, "mul", _float(f, x), Scalar(const(math.pi / 180, Kind.REAL), PYTHON))


@translates(int)
def _int(f: Frame, x: Value, /) -> Scalar:
    return Scalar(scalars.converted(x, Kind.INT, f.checked), PYTHON)


@translates(float)
def _float(f: Frame, x: Value, /) -> Scalar:
    return Scalar(scalars.real(x), PYTHON)


@translates(bool)
def _bool(f: Frame, x: Value, /) -> Value:
    return Scalar(expressions.truth(f, x), PYTHON)


@translates(complex)
def _complex(f: Frame, real: Value, imag: Value | None = None) -> Value:
    return Complex(*reals(real, imag)) if imag else scalars.as_complex(scalars.number(real))


@translates(abs)
def _abs(f: Frame, x: Value, /) -> Value:
    return arrays.elementwise(f, functools.partial(scalars.absolute, f), x)


def rounded_to(f: Frame, value: Scalar, digits: Value) -> Scalar:
    """As NumPy rounds: scale, round half to even, scale back."""
    if not value.kind.is_real and python_value(digits) >= 0:
        return value
    if isinstance(digits, Scalar) and folding.equals(digits.expr, 0):
        return Scalar(folding.maths("rint", value.expr), value.tag)
    result = scalars.scalar(f.call(routines.round_to, Scalar(scalars.real(value)), digits))
    return Scalar(cast(result.expr, value.kind), value.tag)


@translates(round)
def _round(f: Frame, number: Value, ndigits: Value = NONE) -> Value:
    value = scalars.scalar(number)
    if not is_none(ndigits):
        f.unit.need_python_numbers()
        if value.tag == PYTHON and value.kind.is_real:
            return Scalar(scalars.scalar(f.call(routines.round_exactly, value, ndigits)).expr, PYTHON)
        return rounded_to(f, value, ndigits)
    return _int(f, Scalar(folding.maths("rint", value.expr)) if value.kind.is_real else value)


@translates(divmod)
def _divmod(f: Frame, a: Value, b: Value, /) -> Value:
    a, b = expressions.held(f, a), expressions.held(f, b)
    return Items(tuple(arrays.operate(f, name, a, b) for name in ("floordiv", "mod")))


@translates(pow)
def _pow(f: Frame, base: Value, exp: Value) -> Value:
    return arrays.operate(f, "pow", base, exp)


def extreme(f: Frame, name: str, a: Number, b: Number, as_numpy: bool = False) -> Scalar:
    """As Python's: the first, unless the second lies beyond it."""
    x, y = scalars.scalar(a), scalars.scalar(b)
    kind, tag = scalars.common_type(f, x, y)
    if kind is Kind.SINGLE and x.kind is not y.kind and not as_numpy:  # Python gives one of the two as it is
        kind, tag = Kind.REAL, None
    chosen = op(name, scalars.converted(x, kind), scalars.converted(y, kind))
    if not as_numpy and kind is Kind.INT and len(shared_tags([x.tag, y.tag]) - {PYTHON}) > 1:
        return Scalar(chosen, narrowest([x.tag, y.tag]))
    if isinstance(tag, Narrow):
        span = ranges.result_of(name, narrow.span_of(f, x), narrow.span_of(f, y))
        return Scalar(chosen, tag._replace(span=span) if span.within(*tag.span) else tag)
    return Scalar(chosen, x.tag if x.tag == y.tag else tag)


def _register_extreme(function: Callable[..., object], routine: Callable[..., object]) -> None:
    @translates(function)
    def choose(f: Frame, first: Value, /, *others: Value, key: Value = NONE) -> Value:
        if not is_none(key):
            among = Items((first, *others)) if others else first
            return unions.present(f, f.call(composed_routines.best, among, key, truth_value(function is max)))
        if not others and isinstance(first, Array | Lazy):
            return f.call(routine, first)
        items = [first, *others] if others else iteration.unpacked(f, first)
        if not items or any(isinstance(item, Array | Lazy) for item in items):
            raise Unsupported(
                f"{function.__name__}() compares single numbers. For arrays, use np.{function.__name__}imum."
            )
        return functools.reduce(functools.partial(extreme, f, function.__name__), map(scalars.number, items))


_register_extreme(min, routines.least)
_register_extreme(max, routines.greatest)


@translates(sum)
def _sum(f: Frame, iterable: Value, /, start: Value | None = None) -> Value:
    if isinstance(iterable, Items) and iterable.cls not in iteration.ITERATORS:
        return functools.reduce(functools.partial(expressions.binary, f, "add"), iterable.items, start or whole(0))
    return f.call(routines.total, iterable, start or whole(0))


@translates(isinstance, is_pure=False)
def _isinstance(f: Frame, value: Value, classes: Value, /) -> Value:
    """Types are fixed, so the answer is too."""
    if isinstance(value, Instance | Static):
        return truth_value(isinstance(value.obj, python_value(classes)))
    if isinstance(value, Scalar) and isinstance(value.tag, type):
        return truth_value(issubclass(value.tag, python_value(classes)))
    if isinstance(value, Scalar):
        answers = {issubclass(cls, python_value(classes)) for cls in (bool, int, np.int64, float, np.float64)}
        if len(answers) > 1:
            raise Unsupported(
                "a number may be Python's or NumPy's, and an integer may have become a float. Test its value."
            )
    cls = value.cls if isinstance(value, Items) else {Scalar: float, Complex: complex}.get(type(value), np.ndarray)
    return truth_value(issubclass(cls, python_value(classes)))


@translates(routines.require, is_pure=False)
def _require(f: Frame, condition: Value, reason: Value) -> Value:
    if folding.equals(holds := expressions.truth(f, condition), False):
        raise Unsupported(python_value(reason))
    f.check(holds, python_value(reason))
    return NONE


def exponential(f: Frame, z: Complex) -> Complex:
    angle = f.hold(z.imag)
    turn = Complex(folding.maths("cos", angle), folding.maths("sin", angle))
    return scalars.as_complex(scalars.binary(f, "mul", Scalar(folding.maths("exp", z.real)), turn))


@translates(cmath.exp)
def _exp(f: Frame, z: Value, /) -> Value:
    return exponential(f, scalars.as_complex(scalars.number(z)))


@translates(cmath.phase)
def phase(f: Frame, z: Value, /) -> Scalar:
    both = scalars.as_complex(scalars.number(z))
    return Scalar(folding.maths("atan2", both.imag, both.real))


@translates(cmath.polar)
def _polar(f: Frame, z: Value, /) -> Value:
    both = f.hold_number(scalars.as_complex(scalars.number(z)))
    return Items((scalars.absolute(f, both), phase(f, both)))


@translates(cmath.rect)
def _rect(f: Frame, r: Value, phi: Value, /) -> Value:
    radius, angle = map(f.hold, reals(r, phi))
    return Complex(*(op("mul", radius, folding.maths(name, angle)) for name in ("cos", "sin")))


def _register_complex(name: str) -> None:
    @translates(getattr(cmath, name))
    def function(f: Frame, z: Value, /) -> Value:
        return f.call(routines.OF_COMPLEX[name], scalars.as_complex(scalars.number(z)))


for _name in routines.OF_COMPLEX:
    _register_complex(_name)
by_routine(routines.any_of, any)
by_routine(routines.all_of, all)
by_routine(routines.product, math.prod)
by_routine(routines.is_close, math.isclose, cmath.isclose)
by_routine(composed_routines.modf, math.modf)
by_routine(composed_routines.dist, math.dist)
translates(map, is_pure=False)(lambda f, function, items, /: f.call(composed_routines.mapped, function, items))
by_routine(routines.gcd, math.gcd)
by_routine(routines.sorted_items, sorted)
