"""Functions of single numbers, written in the language itself. So every back end computes them alike."""

from __future__ import annotations

import cmath
import math
import sys
from typing import Any

import numpy as np

_LARGEST = sys.float_info.max


def require(condition: Any, reason: str) -> None:
    """A condition that the types decide is refused with this reason. Any other is checked as the step runs."""
    if not condition:
        raise ValueError(reason)


def remainder(a: Any, b: Any) -> Any:
    """a % b, which has the sign of b."""
    if 0 < a < b:  # the usual case for an angle, and fmod is slow
        return a
    rest = math.fmod(a, b)
    if rest == 0:
        return math.copysign(0.0, b)
    return rest + b if (rest < 0) != (b < 0) else rest


def floor_quotient(a: Any, b: Any) -> Any:
    """a // b, which is not floor(a / b): 1 // 0.1 is 9."""
    if b == 0:
        return a / b
    rest = math.fmod(a, b)
    quotient = (a - rest) / b
    if rest != 0 and (rest < 0) != (b < 0):
        quotient -= 1
    if quotient == 0:
        return math.copysign(0.0, a / b)
    whole = np.floor(quotient)
    return whole + 1 if quotient - whole > 0.5 else whole


def power(base: Any, exponent: Any) -> Any:
    """By squaring."""
    if abs(exponent) > 0x10000:
        return base ** float(exponent)
    result, rest = 1.0, abs(exponent)
    while rest > 0:
        if rest & 1:
            result *= base
        rest >>= 1
        base *= base
    return 1 / result if exponent < 0 else result


def integer_power(base: Any, exponent: Any) -> Any:
    is_whole = exponent >= 0 or abs(base) == 1
    require(is_whole, "an integer has no negative power. Make the base a float, as in 10.0 ** n.")
    if exponent < 0:
        exponent &= 1
    result = base**0
    while exponent > 0:
        if exponent & 1:
            result *= base
        exponent >>= 1
        base *= base
    return result


def round_to(x: Any, digits: Any) -> Any:
    scale = 10.0 ** abs(digits)
    if digits < 0:
        return np.rint(x / scale) * scale
    return np.rint(x * scale) / scale if math.isfinite(x * scale) else x


def round_exactly(x: Any, digits: Any) -> Any:
    """As Python rounds its own floats. Where scaling seems to give a tie, the error of that product decides."""
    scale = 10.0 ** abs(digits)
    scaled = x * scale
    if digits < 0 or abs(scaled - np.rint(scaled)) != 0.5:
        return round_to(x, digits)
    (a, b), (c, d) = _halves(x), _halves(scale)
    return np.rint(scaled + 0.25 * sign(((a * c - scaled) + a * d + b * c) + b * d)) / scale


def _halves(x: Any) -> Any:
    """Two parts whose products with other such parts are exact (Veltkamp's splitting)."""
    spread = x * (2.0**27 + 1)
    high = spread - (spread - x)
    return high, x - high


def sign(x: Any) -> Any:
    if np.iscomplexobj(x):
        return x / abs(x) if x else x
    return 1 if x > 0 else -1 if x < 0 else 0 if x == 0 else x


def sinc(x: Any) -> Any:
    return np.sin(math.pi * x) / (math.pi * x) if x else 1.0


def fmod(a: Any, b: Any) -> Any:
    if np.result_type(a, b).kind == "f":
        return math.fmod(a, b)
    return sign(a) * (abs(a) % abs(b))


def heaviside(x: Any, at_zero: Any) -> Any:
    return 1.0 if x > 0 else 0.0 if x < 0 else at_zero if x == 0 else x


def fmin(a: Any, b: Any) -> Any:
    return b if b < a or math.isnan(a) else a


def fmax(a: Any, b: Any) -> Any:
    return b if b > a or math.isnan(a) else a


def nan_to_num(x: Any, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    if np.result_type(x).kind in ("b", "i", "u"):
        return x
    if math.isinf(x):
        return (_LARGEST if posinf is None else posinf) if x > 0 else (-_LARGEST if neginf is None else neginf)
    return nan if math.isnan(x) else x


def is_close(a: Any, b: Any, *, rel_tol: Any = 1e-9, abs_tol: Any = 0.0) -> Any:
    if cmath.isinf(a) or cmath.isinf(b):
        return bool(a == b)
    return bool(abs(a - b) <= max(rel_tol * max(abs(a), abs(b)), abs_tol))


def numpy_is_close(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    return a == b or (cmath.isfinite(b) and abs(a - b) <= atol + rtol * abs(b))


def gcd(a: Any, b: Any) -> Any:
    while b:
        a, b = b, a % b
    return abs(a)


def total(items: Any, start: Any) -> Any:
    for item in items:
        start = start + item
    return start


def product(items: Any, *, start: Any = 1) -> Any:
    for item in items:
        start = start * item
    return start


def least(items: Any) -> Any:
    result = items[0]
    for item in items:
        result = min(result, item)
    return result


def greatest(items: Any) -> Any:
    result = items[0]
    for item in items:
        result = max(result, item)
    return result


def any_of(items: Any) -> Any:
    for item in items:  # noqa: SIM110
        if item:
            return True
    return False


def all_of(items: Any) -> Any:
    for item in items:  # noqa: SIM110
        if not item:
            return False
    return True


def sorted_items(items: Any, *, key: Any = None, reverse: Any = False) -> Any:
    if key is not None:
        listed = list(items)
        scores = np.array([1.0 * key(item) for item in listed])
        return [listed[place] for place in np.argsort(-scores if reverse else scores, kind="stable")]
    ordered = np.sort(np.array(items))
    return list(ordered[::-1] if reverse else ordered)


def complex_quotient(z: Any, w: Any) -> Any:
    """Smith's method, as in Python: no square that could overflow."""
    if abs(w.real) >= abs(w.imag):
        ratio = w.imag / w.real
        scale = w.real + w.imag * ratio
        return complex((z.real + z.imag * ratio) / scale, (z.imag - z.real * ratio) / scale)
    ratio = w.real / w.imag
    scale = w.real * ratio + w.imag
    return complex((z.real * ratio + z.imag) / scale, (z.imag * ratio - z.real) / scale)


def complex_power(z: Any, w: Any) -> Any:
    if z == 0 and w.real >= 0 and w.imag == 0:
        return complex(w == 0)
    return cmath.exp(w * cmath.log(z))


def complex_sqrt(z: Any) -> Any:
    if z == 0:
        return complex(0.0, z.imag)
    larger = math.sqrt(0.5 * (abs(z.real) + abs(z)))
    smaller = abs(z.imag) / (2 * larger)
    if z.real >= 0:
        return complex(larger, math.copysign(smaller, z.imag))
    return complex(smaller, math.copysign(larger, z.imag))


def complex_log(z: Any) -> Any:
    return complex(math.log(abs(z)), cmath.phase(z))


def complex_log10(z: Any) -> Any:
    return complex_log(z) / math.log(10)


def complex_sinh(z: Any) -> Any:
    return complex(math.sinh(z.real) * math.cos(z.imag), math.cosh(z.real) * math.sin(z.imag))


def complex_cosh(z: Any) -> Any:
    return complex(math.cosh(z.real) * math.cos(z.imag), math.sinh(z.real) * math.sin(z.imag))


def complex_tanh(z: Any) -> Any:
    x, y = math.tanh(z.real), math.tan(z.imag)
    return complex(x, y) / complex(1.0, x * y)


def complex_sin(z: Any) -> Any:
    return -1j * complex_sinh(1j * z)


def complex_cos(z: Any) -> Any:
    return complex_cosh(1j * z)


def complex_tan(z: Any) -> Any:
    return -1j * complex_tanh(1j * z)


def complex_asin(z: Any) -> Any:
    """By Kahan's formulas, which keep the side of a branch cut."""
    below, above = complex_sqrt(complex(1 - z.real, -z.imag)), complex_sqrt(complex(1 + z.real, z.imag))
    return complex(math.atan2(z.real, (below * above).real), math.asinh((below.conjugate() * above).imag))


def complex_acos(z: Any) -> Any:
    below, above = complex_sqrt(complex(1 - z.real, -z.imag)), complex_sqrt(complex(1 + z.real, z.imag))
    return complex(2 * math.atan2(below.real, above.real), math.asinh((above.conjugate() * below).imag))


def complex_asinh(z: Any) -> Any:
    return -1j * complex_asin(1j * z)


def complex_acosh(z: Any) -> Any:
    below, above = complex_sqrt(complex(z.real - 1, z.imag)), complex_sqrt(complex(z.real + 1, z.imag))
    return complex(math.asinh((below.conjugate() * above).real), 2 * math.atan2(below.imag, above.real))


def complex_atanh(z: Any) -> Any:
    x, y = z.real, z.imag
    return complex(math.log1p(4 * x / ((1 - x) ** 2 + y * y)) / 4, math.atan2(2 * y, (1 - x) * (1 + x) - y * y) / 2)


def complex_atan(z: Any) -> Any:
    return -1j * complex_atanh(1j * z)


OF_COMPLEX = {
    name: globals()[f"complex_{name}"]
    for name in "sqrt log log10 sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh".split()  # noqa: SIM905
}
