"""Python's operators on single numbers, real or complex, with NumPy's rules for the type of the result."""

from __future__ import annotations

import contextlib
import enum

import numpy as np

from gridstep_core.language import folding, narrow, routines
from gridstep_core.language.folding import cast, const, op
from gridstep_core.language.frame import Frame
from gridstep_core.language.ir import Const, Expr, Kind
from gridstep_core.language.refusals import Mistake, Unsupported
from gridstep_core.language.values import (
    PYTHON,
    Complex,
    Narrow,
    Number,
    Scalar,
    Tag,
    Value,
    describe,
    is_mixed,
    narrowest,
    truth_value,
)

BOOL, INT, UINT, REAL = Kind.BOOL, Kind.INT, Kind.UINT, Kind.REAL
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_BITWISE = ("and", "or", "xor", "shl", "shr")
_LONGEST_UNROLLED_POWER = 64


def number(value: Value) -> Number:
    if not isinstance(value, Scalar | Complex):
        raise Unsupported(f"a single number is needed here, not {describe(value)}.")
    return value


def scalar(value: Value) -> Scalar:
    if isinstance(value, Complex):
        raise Unsupported("a real number is needed here, not a complex one. Take its `.real`, `.imag` or `abs()`.")
    if not isinstance(value, Scalar):
        raise Unsupported(f"a single number is needed here, not {describe(value)}.")
    return value


def is_plain_enum(value: Value) -> bool:
    return isinstance(value, Scalar) and isinstance(value.tag, type) and not issubclass(value.tag, int)


def converted(value: Value, kind: Kind, checked: bool = False) -> Expr:
    if is_plain_enum(value):
        raise Unsupported("a member of an Enum is no number. Take its `.value`, or derive the class from IntEnum.")
    expr = scalar(value).expr
    if (
        isinstance(expr, Const)
        and expr.kind is INT
        and (kind in (INT, UINT))
        and (not -(2**63) <= expr.value < (2**63 if kind is INT else 2**64))
    ):
        raise Unsupported(f"{expr.value} does not fit the 64 bits of an integer. Write it as a float.")
    return cast(expr, kind, checked)


def integer(value: Value) -> Expr:
    if not isinstance(value, Scalar) or value.kind.is_real:
        advice = " Convert it with int(), or divide with //." if isinstance(value, Scalar) else ""
        raise Unsupported(f"a whole number is needed here, not {describe(value)}.{advice}")
    return converted(value, INT)


def real(value: Value) -> Expr:
    return converted(value, max(scalar(value).kind, REAL))


def as_complex(value: Number, kind: Kind = REAL) -> Complex:
    kind = max(kind, value.kind)
    if isinstance(value, Complex):
        return Complex(cast(value.real, kind), cast(value.imag, kind))
    return Complex(converted(value, kind), const(0, kind))


def is_python(value: Scalar) -> bool:
    return value.tag == PYTHON or isinstance(value.tag, type)


def nonzero(f: Frame, value: Number) -> Expr:
    if isinstance(value, Complex):
        return folding.either(cast(value.real, BOOL), cast(value.imag, BOOL))
    if isinstance(value.tag, type) and is_plain_enum(value) and not issubclass(value.tag, enum.Flag):
        return folding.TRUE
    return cast(value.expr, BOOL)


def common_type(f: Frame, a: Scalar, b: Scalar) -> tuple[Kind, Tag]:
    """NumPy's promotion: a Python number takes on the type of the other operand."""
    low, high = (a, b) if (a.kind, isinstance(a.tag, Narrow)) <= (b.kind, isinstance(b.tag, Narrow)) else (b, a)
    tag = PYTHON if is_python(a) and is_python(b) else None
    if low.kind is Kind.SINGLE and high.kind is not Kind.SINGLE:
        low, high = high, low
    if high.kind not in (Kind.SINGLE, UINT) and not (high.kind is INT and isinstance(high.tag, Narrow)):
        return high.kind, tag
    if is_python(low) or low.kind is BOOL or (low.kind is high.kind and low.tag == high.tag):
        return high.kind, Narrow.of(high.tag.element) if isinstance(high.tag, Narrow) else high.tag
    if isinstance(low.tag, Narrow):
        if isinstance(high.tag, Narrow) and (is_mixed(low.tag) or is_mixed(high.tag)):
            return INT, narrowest([low.tag, high.tag])
        dtype = np.result_type(
            low.tag.element.dtype, high.tag.element.dtype if isinstance(high.tag, Narrow) else high.kind.dtype
        )
        kind = next(kind for kind in Kind if kind.dtype == dtype)
        return kind.loaded, Narrow.of(kind) if kind > Kind.POINTER else None
    if not isinstance(low.expr, Const):
        f.unit.need_python_numbers()
    if high.kind is UINT:
        raise Unsupported("this mixes signed and unsigned integers. Convert one with np.int64 or np.uint64.")
    return max(low.kind, REAL) if high.kind is Kind.SINGLE else INT, None


def _with_singles_widened(f: Frame, name: str, a: Number, b: Number) -> tuple[Number, Number]:
    if not (isinstance(a, Scalar) and isinstance(b, Scalar)) or (a.kind is Kind.SINGLE) == (b.kind is Kind.SINGLE):
        return a, b
    single, other = (a, b) if a.kind is Kind.SINGLE else (b, a)
    if not is_python(other) or other.kind is BOOL or (name == "pow" and other is b and b.kind is INT):
        return a, b
    wide = narrow.widened_single(f, name, single, other, name in COMPARISONS)
    return (wide, b) if single is a else (a, wide)


def binary(f: Frame, name: str, a: Number, b: Number) -> Number:
    a, b = _with_singles_widened(f, name, a, b)
    if name in COMPARISONS:
        return compare(f, name, a, b)
    if name == "pow":
        return _power(f, a, b)
    if isinstance(a, Complex) or isinstance(b, Complex):
        return _complex_binary(f, name, a, b)
    if name in _BITWISE and isinstance(a.tag, enum.EnumMeta) and issubclass(a.tag, enum.Flag) and a.tag is b.tag:
        return Scalar(op(name, a.expr, b.expr), a.tag)
    kind, tag = common_type(f, a, b)
    if name in _BITWISE and kind.is_real:
        raise Unsupported("bit operators need whole numbers. For truth values, use `and` and `or`.")
    if name == "div" and not kind.is_real:
        kind, tag = REAL, PYTHON if tag == PYTHON else None
    elif kind is BOOL and name not in ("and", "or", "xor"):
        kind = INT
        if name == "add" and tag != PYTHON:
            f.unit.need_python_numbers()
            f.note_difference(
                "the compiled step counts these truth values, but under --python NumPy takes their sum for `or`. "
                "Put int() round each."
            )
    elif kind is UINT and a.kind is not b.kind and narrow.is_signed(f, name, a, b):
        kind, tag = INT, PYTHON  # so it is unsigned again where it meets an unsigned value
    is_exact = tag == PYTHON and kind is INT and isinstance(a.expr, Const) and isinstance(b.expr, Const)
    x, y = (
        side.expr if is_exact and side.kind is INT and not is_plain_enum(side) else converted(side, kind)
        for side in (a, b)
    )
    if kind.is_real and name in ("mod", "floordiv") and not isinstance(op(name, x, y), Const):
        routine = routines.remainder if name == "mod" else routines.floor_quotient
        return Scalar(cast(scalar(f.call(routine, Scalar(x), Scalar(y))).expr, kind), tag)
    narrow.note_mask(f, name, a, b)
    result = op(name, x, y)
    if isinstance(result, Const) and kind is INT and not is_exact:
        result = const((result.value + 2**63) % 2**64 - 2**63)
    return narrow.result(f, name, result, tag, a, b)


def compare(f: Frame, name: str, a: Number, b: Number) -> Scalar:
    if isinstance(a, Complex) or isinstance(b, Complex):
        if name not in ("eq", "ne"):
            raise Unsupported("complex numbers have no order. Compare their `abs()`, `.real` or `.imag`.")
        z, w = as_complex(a, b.kind), as_complex(b, a.kind)
        equal = folding.both(op("eq", z.real, w.real), op("eq", z.imag, w.imag))
        return Scalar(equal if name == "eq" else op("not", equal))
    if name in ("eq", "ne") and (is_plain_enum(a) or is_plain_enum(b)):
        if a.tag is not b.tag:
            raise Mistake("a member of an Enum only ever equals a member of the same Enum. Compare it with one.")
        return Scalar(op(name, a.expr, b.expr), PYTHON)
    tag = PYTHON if is_python(a) and is_python(b) else None
    if Kind.SINGLE in (a.kind, b.kind) or UINT in (a.kind, b.kind):
        kind = common_type(f, a, b)[0]
    else:
        kind = max(a.kind, b.kind, BOOL if name in ("eq", "ne") else INT)
    if kind is UINT and a.kind is not b.kind:  # a negative number is below every unsigned one
        signed = f.hold((a if a.kind is INT else b).expr) if INT in (a.kind, b.kind) else folding.ZERO
        x, y = (cast(signed if side.kind is INT else side.expr, UINT) for side in (a, b))
        if_negative = op(name, const(b.kind is INT), const(a.kind is INT))
        return Scalar(folding.select(op("lt", signed, folding.ZERO), if_negative, op(name, x, y)))
    return Scalar(op(name, converted(a, kind), converted(b, kind)), tag)


def unary(f: Frame, name: str, value: Number) -> Number:
    if isinstance(value, Complex) and name != "invert":
        return value if name == "pos" else Complex(op("neg", value.real), op("neg", value.imag))
    value = scalar(value)
    tag = PYTHON if is_python(value) else value.tag
    if name == "invert" and value.kind.is_real:
        raise Unsupported("`~` needs a whole number. For a truth value, use `not`.")
    if name == "invert" and value.kind is BOOL:
        f.unit.need_python_numbers()
        if tag == PYTHON:
            f.note_difference("the compiled step takes `~` for `not` here, but --python gives -1 or -2. Use `not`.")
        return Scalar(op("not", value.expr), tag)
    expr = value.expr if value.kind is INT and not is_plain_enum(value) else converted(value, max(value.kind, INT))
    return Scalar(expr, tag) if name == "pos" else narrow.result(f, name, op(name, expr), tag, value)


def absolute(f: Frame, value: Number) -> Scalar:
    if isinstance(value, Complex):
        return Scalar(folding.maths("hypot", value.real, value.imag))
    if value.kind in (BOOL, UINT):
        return value
    tag = PYTHON if is_python(value) else value.tag
    return narrow.result(f, "abs", op("abs", converted(value, value.kind)), tag, value)


def _product(a: Expr, b: Expr) -> Expr | None:
    """None stands for a part that is zero by construction, as in `1j * w`."""
    return None if folding.equals(a, 0) or folding.equals(b, 0) else op("mul", a, b)


def _combined(name: str, a: Expr | None, b: Expr | None, kind: Kind) -> Expr:
    if a is None or b is None:
        return a or (b if b and name == "add" else op("neg", b) if b else const(0, kind))
    return op(name, a, b)


def _complex_binary(f: Frame, name: str, a: Number, b: Number) -> Complex:
    if name in ("mul", "div"):
        a, b = f.hold_number(a), f.hold_number(b)
    z, w = as_complex(a, b.kind), as_complex(b, a.kind)
    if name in ("add", "sub"):
        x, y, u, v = (None if folding.equals(part, 0) else part for part in (z.real, z.imag, w.real, w.imag))
        return Complex(_combined(name, x, u, z.kind), _combined(name, y, v, z.kind))
    if name == "mul":
        return Complex(
            _combined("sub", _product(z.real, w.real), _product(z.imag, w.imag), z.kind),
            _combined("add", _product(z.real, w.imag), _product(z.imag, w.real), z.kind),
        )
    if name != "div":
        raise Unsupported("complex numbers have only + - * / and **.")
    if folding.equals(w.imag, 0):
        return Complex(op("div", z.real, w.real), op("div", z.imag, w.real))
    return as_complex(number(f.call(routines.complex_quotient, z, w)))


def _power(f: Frame, base: Number, exponent: Number) -> Number:
    power = exponent.expr.value if isinstance(exponent, Scalar) and isinstance(exponent.expr, Const) else None
    if isinstance(exponent, Scalar) and isinstance(exponent.tag, Narrow) and not base.kind.is_real and (power or 0) > 0:
        power = None  # the exponent's type decides that of the result
    if isinstance(base, Scalar) and isinstance(base.expr, Const) and base.tag == PYTHON and abs(power or 1e9) < 2000:
        with contextlib.suppress(ArithmeticError):
            return number(f.unit.constant(base.expr.value**power))
    is_whole = isinstance(exponent, Scalar) and not exponent.kind.is_real
    if isinstance(base, Scalar) and (not is_whole or (power or 0) < 0) and not base.kind.is_real:
        if is_whole and not is_python(base):
            f.note_difference("--python raises at a negative power of an integer. Put float() round the base.")
        base = Scalar(real(base), PYTHON if is_python(base) else None)
    if power is not None and abs(power) <= _LONGEST_UNROLLED_POWER and (is_whole or power in (-1, 1, 2)):
        return _unrolled_power(f, base, int(power))
    if isinstance(base, Complex) or isinstance(exponent, Complex):
        routine = routines.power if is_whole else routines.complex_power
        return number(f.call(routine, as_complex(base), exponent if is_whole else as_complex(exponent)))
    kind, tag = common_type(f, base, exponent)
    if not kind.is_real:
        result = f.call(routines.integer_power, Scalar(converted(base, max(kind, INT))), Scalar(integer(exponent)))
        return narrow.result(f, "pow", scalar(result).expr, tag, base, exponent)
    x = converted(base, kind)
    if is_whole:
        return Scalar(cast(scalar(f.call(routines.power, Scalar(x), Scalar(integer(exponent)))).expr, kind), tag)
    return Scalar(folding.maths("sqrt", x) if power == 0.5 else folding.maths("pow", x, converted(exponent, kind)), tag)


def _unrolled_power(f: Frame, base: Number, power: int) -> Number:
    one = Scalar(const(1, max(base.kind, INT)), PYTHON)
    result: Number = one
    rest = abs(power)
    while rest:
        base = f.hold_number(base)
        if rest & 1:
            result = binary(f, "mul", result, base)
        if rest := rest >> 1:
            base = binary(f, "mul", base, base)
    return binary(f, "div", one, result) if power < 0 else result


def identical(f: Frame, a: Scalar, b: Scalar) -> Scalar:
    """`a is b`."""
    if isinstance(a.tag, type) and isinstance(b.tag, type):
        f.unit.numba_would_differ = True
        return Scalar(op("eq", a.expr, b.expr), PYTHON) if a.tag is b.tag else truth_value(False)
    if a.kind is BOOL and b.kind is BOOL:
        f.unit.need_python_numbers()
        if a.tag == b.tag == PYTHON:
            return Scalar(op("eq", a.expr, b.expr), PYTHON)
        raise Unsupported("this truth value is NumPy's, which never `is` True or False. Put bool() round it.")
    if a.kind is b.kind and not isinstance(a.tag, type) and not isinstance(b.tag, type):
        f.note_difference("the compiled step compares these numbers, but under --python `is` does not. Use ==.")
        return Scalar(op("eq", a.expr, b.expr), PYTHON)
    raise Mistake("`is` compares two members of an enum, or a value with None, True or False. Use == for numbers.")
