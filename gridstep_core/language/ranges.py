"""The range of values that an integer can take."""

from __future__ import annotations

from typing import NamedTuple

LEAST, MOST = -(2**63), 2**63 - 1
# An end that keeps moving jumps to the next of these, so that the search for a range ends soon.
_STOPS = (0, 2**7, 2**15, 2**24, 2**30, 2**62)


class Range(NamedTuple):
    low: int = LEAST
    high: int = MOST

    def within(self, low: int, high: int) -> bool:
        return low <= self.low and self.high <= high

    def fits(self, bits: int) -> bool:
        """The least number of that size is left out, since it cannot be negated."""
        return self.within(1 - 2 ** (bits - 1), 2 ** (bits - 1) - 1)

    def union(self, other: Range | None) -> Range:
        return Range(min(self.low, other.low), max(self.high, other.high)) if other else self

    def widened(self, earlier: Range) -> Range:
        """Let go of each end that is still moving."""
        low = earlier.low if self.low >= earlier.low else next((-s for s in _STOPS if -s <= self.low), LEAST)
        high = earlier.high if self.high <= earlier.high else next((s for s in _STOPS if s >= self.high), MOST)
        return Range(low, high)


def spanning(*values: int) -> Range:
    """An overflow wraps, and then nothing is known."""
    return Range(min(values), max(values)) if min(values) >= LEAST and max(values) <= MOST else Range()


def result_of(operation: str, a: Range, b: Range) -> Range:
    """For an operation of the plain form on signed integers. One with a single operand has it twice."""
    match operation:
        case "add":
            return spanning(a.low + b.low, a.high + b.high)
        case "sub":
            return spanning(a.low - b.high, a.high - b.low)
        case "mul":
            return spanning(*(x * y for x in a for y in b))
        case "neg":
            return spanning(-a.low, -a.high)
        case "invert":
            return Range(~a.high, ~a.low)
        case "abs":
            return spanning(max(a.low, -a.high, 0), max(-a.low, a.high))
        case "min":
            return Range(min(a.low, b.low), min(a.high, b.high))
        case "max":
            return Range(max(a.low, b.low), max(a.high, b.high))
        case "floordiv" if b.low > 0:
            return spanning(*(x // y for x in a for y in b))
        case "floordiv":
            return spanning(a.low, a.high, -a.low, -a.high)
        case "mod":
            return Range(min(b.low + 1, 0), min(max(b.high - 1, 0), a.high if a.low >= 0 else MOST))
        case "shr" if b.within(0, 63):
            return spanning(*(x >> y for x in a for y in b))
        case "shl" if b.within(0, 63):
            return spanning(*(x << y for x in a for y in b))
        case "and" if a.low >= 0 or b.low >= 0:
            return Range(0, min(side.high for side in (a, b) if side.low >= 0))
        case "and" | "or" | "xor":
            size = 2 ** max(end.bit_length() for end in (*a, *b))
            return spanning(0 if a.low >= 0 and b.low >= 0 else -size, size - 1)
        case "index" | "wrap":
            last = max(b.high - 1, 0)
            return a if a.within(0, b.low - 1) else Range(0, min(a.high, last) if a.low >= 0 else last)
    return Range()
