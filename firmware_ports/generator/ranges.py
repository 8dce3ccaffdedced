"""The range of values that an integer can take. It lets the C leave out index checks that cannot fail."""

from __future__ import annotations

import ast
from typing import NamedTuple

LEAST, MOST = -(2**63), 2**63 - 1
# A counter that keeps growing stops here, and keeps its sign: no step runs long enough to carry it further.
_LARGE = 2**62
_SMALL = 2**20


class Range(NamedTuple):
    low: int = LEAST
    high: int = MOST

    def within(self, low: int, high: int) -> bool:
        return low <= self.low and self.high <= high

    def union(self, other: Range) -> Range:
        return Range(min(self.low, other.low), max(self.high, other.high))

    def widened(self, earlier: Range) -> Range:
        """Let go of each end that is still moving."""
        low = self.low if self.low == earlier.low else -_LARGE if self.low >= -_LARGE else LEAST
        high = self.high if self.high == earlier.high else _LARGE if self.high <= _LARGE else MOST
        return Range(low, high)


def spanning(*values: int) -> Range:
    """An overflow wraps, and then nothing is known."""
    return Range(min(values), max(values)) if min(values) >= LEAST and max(values) <= MOST else Range()


def _sum(a: Range, b: Range) -> Range:
    low, high = a.low + b.low, a.high + b.high
    return spanning(-_LARGE if 0 < -_LARGE - low < _SMALL else low, _LARGE if 0 < high - _LARGE < _SMALL else high)


def result_of(operator: ast.operator, a: Range, b: Range) -> Range:
    match operator:
        case ast.Add():
            return _sum(a, b)
        case ast.Sub():
            return _sum(a, Range(-b.high, -b.low))
        case ast.Mult():
            return spanning(*(x * y for x in a for y in b))
        case ast.FloorDiv() if b.low > 0:
            return spanning(*(x // y for x in a for y in b))
        case ast.Mod() if b.low >= 0:
            return Range(0, max(b.high - 1, 0))
        case ast.RShift() if b.within(0, 63):
            return spanning(*(x >> y for x in a for y in b))
        case ast.LShift() if b.within(0, 63):
            return spanning(*(x << y for x in a for y in b))
        case ast.BitAnd() if a.low >= 0 or b.low >= 0:
            return Range(0, min(side.high for side in (a, b) if side.low >= 0))
        case ast.BitOr() | ast.BitXor() if a.low >= 0 and b.low >= 0:
            return Range(0, 2 ** max(a.high, b.high).bit_length() - 1)
    return Range()
