"""Arithmetic on NumPy's small types. A step does it in 64 bits, and notes each line where plain Python can differ."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from gridstep_core.language import folding, ranges
from gridstep_core.language.frame import Frame
from gridstep_core.language.ir import Const, Difference, Expr, Kind, Load, Op, Table
from gridstep_core.language.ranges import Range
from gridstep_core.language.values import PYTHON, Narrow, Scalar, Tag

_KEEP_LOW_BITS = ("add", "sub", "mul", "neg", "invert", "and", "or", "xor", "shl")


def span_of(f: Frame, value: Scalar) -> Range:
    """The values that a whole number can have in plain Python."""
    expr = value.expr
    if isinstance(value.tag, Narrow) and (not isinstance(expr, Const) or expr in f.differences):
        return value.tag.span
    if isinstance(expr, Const):
        return Range(int(expr.value), int(expr.value))
    if expr.kind is Kind.BOOL:
        return Range(0, 1)
    if isinstance(expr, Op) and all(each.kind is Kind.INT for each in expr.args):
        spans = [span_of(f, Scalar(each)) for each in expr.args]
        return ranges.result_of(expr.name, spans[0], spans[-1])
    return f.counters.get(expr, Range())


def result(f: Frame, name: str, expr: Expr, tag: Tag, *operands: Scalar) -> Scalar:
    """What an operation gives. `tag` is the type that NumPy would give it."""
    if not isinstance(tag, Narrow):
        return Scalar(expr, tag)
    whole, a, b = Narrow.of(tag.element), span_of(f, operands[0]), span_of(f, operands[-1])
    if name == "pow":
        fits = b.low >= 0 and (max(-a.low, a.high) <= 1 or b.high < 64)
        most = max(-a.low, a.high, 1) ** min(b.high, 64) if fits else ranges.MOST
        span = ranges.spanning(-most if a.low < 0 else 0, most)
    else:
        span = (name == "sub" and _between_neighbours(*operands)) or ranges.result_of(name, a, b)
    if span.within(*whole.span):
        return Scalar(expr, Narrow(tag.element, span))
    if name in ("floordiv", "mod", "shr", "and", "or", "xor"):  # these stay within the type of their operands
        return Scalar(expr, whole)
    is_unsigned = whole.span.low == 0
    if is_unsigned and name == "mul" and a.high * b.high > ranges.MOST and all(_is_unsigned(x) for x in operands):
        expr, tag = folding.op(name, *(folding.cast(each.expr, Kind.UINT) for each in operands)), None
    f.differences[expr] = Difference(
        f.where,
        f"a result here may not fit {whole.element.dtype}. The compiled step computes it in 64 bits, but under "
        "--python NumPy wraps it round. Put np.int64() round the value first, or make its table with dtype=int.",
        8 * whole.element.dtype.itemsize,
        is_unsigned and span.low < 0,
    )
    return Scalar(expr, tag and whole)


def _is_unsigned(value: Scalar) -> bool:
    return isinstance(value.tag, Narrow) and value.tag.element.dtype.kind == "u"


def _between_neighbours(a: Scalar, b: Scalar) -> Range | None:
    """The range of a difference such as `T[i + 1] - T[i]`, which is far less than that of any two entries."""
    x, y = a.expr, b.expr
    if not (isinstance(x, Load) and isinstance(y, Load) and x.pointer is y.pointer and isinstance(x.pointer, Table)):
        return None
    (first, ahead), (second, behind) = _place(x.offset), _place(y.offset)
    values, apart = x.pointer.values.astype(int), abs(ahead - behind)
    if not folding.same(first, second) or not 0 < apart < values.size:
        return None
    steps = (values[apart:] - values[:-apart]) * (1 if ahead > behind else -1)
    return Range(int(steps.min()), int(steps.max()))


def _place(offset: Expr) -> tuple[Expr, int]:
    """An index as something that varies, and a constant that is added to it."""
    index = offset.args[0] if isinstance(offset, Op) and offset.name in ("index", "wrap") else offset
    if isinstance(index, Op) and index.name in ("add", "sub") and isinstance(index.args[1], Const):
        return index.args[0], index.args[1].value * (1 if index.name == "add" else -1)
    return index, 0


def _sources_of_low_bits(expr: Expr) -> Iterator[Expr]:
    yield expr
    if isinstance(expr, Op) and expr.name in (*_KEEP_LOW_BITS, "cast"):
        for each in expr.args[:1] if expr.name == "shl" else expr.args:
            yield from _sources_of_low_bits(each) if not each.kind.is_real else ()


def keep_low_bits(f: Frame, expr: Expr, bits: int) -> None:
    """Only so many bits of a value are used, and they are the same whether or not NumPy wraps on the way."""
    for each in _sources_of_low_bits(expr) if f.differences and not expr.kind.is_real else ():
        if each in f.differences and f.differences[each].same_bits >= max(bits, 1):
            del f.differences[each]


def note_mask(f: Frame, name: str, a: Scalar, b: Scalar) -> None:
    """`x & 0xFF` and `x % 256` keep only low bits."""
    if not f.differences or name not in ("and", "mod") or a.kind.is_real or b.kind.is_real:
        return
    for value, mask in ((a, b), (b, a)) if name == "and" else ((a, b),):
        low, high = span_of(f, mask)
        is_sure = low >= 0 and not any(each in f.differences for each in _sources_of_low_bits(mask.expr))
        if is_sure and (name == "and" or (low == high and high.bit_count() == 1)):
            keep_low_bits(f, value.expr, (high - (name == "mod")).bit_length())


def is_signed(f: Frame, name: str, a: Scalar, b: Scalar) -> bool:
    """Whether arithmetic on a `uint64` and one of Python's integers may have a negative result."""
    other = a if b.kind is Kind.UINT else b
    if other.tag != PYTHON or other.kind is not Kind.INT or name not in ("add", "sub", "mul", "floordiv", "mod"):
        return False
    low, high = span_of(f, other)
    if high > ranges.MOST or not (name == "sub" or (low == high and low < 0)):
        return False
    f.note_difference(
        "the compiled step gives this a sign, but under --python NumPy has none for a uint64. "
        "Put np.int64() round the unsigned value, or np.uint64() round the other."
    )
    return True


def widened_single(f: Frame, name: str, single: Scalar, other: Scalar, is_comparison: bool) -> Scalar:
    """A `float32` that meets a Python number. NumPy would round that number and the result to `float32`."""
    value = other.expr.value if isinstance(other.expr, Const) else math.nan
    with np.errstate(over="ignore"):
        is_held = float(np.float32(value)) == value
    only_scales = name in ("mul", "div") and abs(math.frexp(value)[0]) == 0.5
    if not (is_held and (is_comparison or only_scales or value == 0)):
        f.note_difference(
            "a float32 meets a Python number here. The compiled step computes in float64, but under --python NumPy "
            "keeps only 7 digits. Put np.float64() round the value first, or make its table with dtype=float."
        )
    return Scalar(folding.cast(single.expr, Kind.REAL))
