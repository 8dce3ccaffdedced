"""The figures that checks compute. Each takes its samples chunk by chunk, and reports its worst element."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridstep_core.fields import Floats
from gridstep_core.units import format_quantity

_THD_ROWS_AT_ONCE = 1024


@dataclass(frozen=True)
class Samples:
    t: Floats
    values: Floats  # one column for each element
    target: Floats  # the same shape


@dataclass(frozen=True)
class Verdict:
    passed: bool
    value: float
    element: int
    text: str


class Measure:
    def window(self, start_s: float, end_s: float, sample_s: float) -> tuple[float, float]:
        """The part of the check's window that it needs."""
        return start_s, end_s

    def why_not(self, start_s: float, end_s: float, sample_s: float) -> str | None:
        return None

    def judge(self, chunks: Iterable[Samples], start_s: float, unit: str) -> Verdict:
        raise NotImplementedError


@dataclass(frozen=True)
class Tolerance:
    size: float
    is_share: bool

    def around(self, target: Floats) -> Floats:
        return self.size * np.abs(target) if self.is_share else np.full_like(target, self.size)

    def describe(self, unit: str) -> str:
        return f"±{100 * self.size:g} %" if self.is_share else f"±{format_quantity(self.size, unit)}"


@dataclass(frozen=True)
class Bounds(Measure):
    low: float
    high: float

    def judge(self, chunks: Iterable[Samples], start_s: float, unit: str) -> Verdict:
        margin, value, element, time_s = math.inf, math.nan, 0, start_s
        for chunk in chunks:
            margins = np.minimum(chunk.values - self.low, self.high - chunk.values)
            row, column = divmod(int(margins.argmin()), margins.shape[1])
            if margins[row, column] < margin:
                margin, value, element, time_s = (margins[row, column], chunk.values[row, column], column, chunk.t[row])
        nearer_low = value - self.low < self.high - value
        word, limit = ("lowest", self.low) if nearer_low else ("highest", self.high)
        value_text, limit_text = format_quantity(value, unit, 6), format_quantity(limit, unit, 6)
        return Verdict(margin >= 0, value, element, f"{word} {value_text} at t = {time_s:.6g} s, limit {limit_text}")


@dataclass(frozen=True)
class RmsError(Measure):
    limit: float

    def judge(self, chunks: Iterable[Samples], start_s: float, unit: str) -> Verdict:
        squares: Any = 0.0
        count = 0
        for chunk in chunks:
            squares = squares + np.square(chunk.values - chunk.target).sum(axis=0)
            count += len(chunk.t)
        worst = math.sqrt(squares.max() / count)
        text = f"{format_quantity(worst, unit)} rms, limit {format_quantity(self.limit, unit)}"
        return Verdict(worst <= self.limit, worst, squares.argmax(), text)


@dataclass(frozen=True)
class FinalValue(Measure):
    tolerance: Tolerance
    over_s: float | None

    def window(self, start_s: float, end_s: float, sample_s: float) -> tuple[float, float]:
        return (end_s - self.over_s if self.over_s else max(end_s - sample_s, 0.0)), end_s

    def judge(self, chunks: Iterable[Samples], start_s: float, unit: str) -> Verdict:
        sums: Any = 0.0
        count = 0
        for chunk in chunks:
            sums = sums + np.array([chunk.values.sum(axis=0), chunk.target.sum(axis=0)])
            count += len(chunk.t)
        means, targets = sums / count
        excess = np.abs(means - targets) - self.tolerance.around(targets)
        worst = excess.argmax()
        value_text, target_text = (format_quantity(means[worst], unit, 6), format_quantity(targets[worst], unit, 6))
        text = f"ends at {value_text}, target {target_text} {self.tolerance.describe(unit)}"
        return Verdict(excess[worst] <= 0, means[worst], worst, text)


@dataclass(frozen=True)
class SettlingTime(Measure):
    """From the start of the window to the first sample after which the signal stays in its band."""

    tolerance: Tolerance
    within_s: float

    def why_not(self, start_s: float, end_s: float, sample_s: float) -> str | None:
        if start_s + self.within_s >= end_s:
            return "its window ends before the time allowed for settling does."
        return None

    def judge(self, chunks: Iterable[Samples], start_s: float, unit: str) -> Verdict:
        settled_s, element = start_s, 0
        for chunk in chunks:
            if settled_s == math.inf:
                settled_s = chunk.t[0]
            rows, columns = np.nonzero(np.abs(chunk.values - chunk.target) > self.tolerance.around(chunk.target))
            if len(rows):
                settled_s, element = np.append(chunk.t, math.inf)[rows[-1] + 1], columns[-1]
        took_s, band = settled_s - start_s, self.tolerance.describe(unit)
        outcome = f"settles to {band} in {format_quantity(took_s, 's')}"
        if took_s == math.inf:
            outcome = f"never settles to {band}"
        passed = took_s <= self.within_s or math.isclose(took_s, self.within_s)
        return Verdict(passed, took_s, element, f"{outcome}, limit {format_quantity(self.within_s, 's')}")


@dataclass(frozen=True)
class Thd(Measure):
    """Harmonics by least squares over whole cycles, so a cycle need not be a whole number of samples."""

    frequency_hz: float
    harmonics: int
    limit: float

    def window(self, start_s: float, end_s: float, sample_s: float) -> tuple[float, float]:
        cycles = max(1, math.floor((end_s - start_s) * self.frequency_hz + 1e-9))
        return start_s, start_s + cycles / self.frequency_hz

    def why_not(self, start_s: float, end_s: float, sample_s: float) -> str | None:
        if (2 * self.harmonics + 1) * self.frequency_hz * sample_s > 1:
            return f"harmonic {self.harmonics} is too fast for the recording; lower `harmonics` or record more often."
        return None

    def judge(self, chunks: Iterable[Samples], start_s: float, unit: str) -> Verdict:
        # The normal equations need only sums of z^k and of x z^k, with z = exp(j ω t).
        order = self.harmonics
        moments = np.zeros(2 * order + 1, complex)
        projections: Any = 0.0
        for chunk in chunks:
            for first in range(0, len(chunk.t), _THD_ROWS_AT_ONCE):
                rows = slice(first, first + _THD_ROWS_AT_ONCE)
                z = np.exp(2j * np.pi * self.frequency_hz * (chunk.t[rows] - start_s))
                powers = np.vander(z, 2 * order + 1, increasing=True)
                moments += powers.sum(axis=0)
                projections = projections + np.einsum("rk,re->ke", powers[:, : order + 1], chunk.values[rows])
        lag = np.arange(2 * order + 1)[None, :] - np.arange(2 * order + 1)[:, None]
        gram = np.where(lag >= 0, moments[np.abs(lag)], moments[np.abs(lag)].conj())
        amplitudes = np.abs(np.linalg.solve(gram, np.vstack([projections[:0:-1], projections.conj()]))[order:])
        has_fundamental = amplitudes[1] > 1e-9 * amplitudes.max(axis=0)
        if not has_fundamental.all():
            return Verdict(False, math.nan, has_fundamental.argmin(), f"has nothing at {self.frequency_hz:g} Hz")
        distortion = np.linalg.norm(amplitudes[2:], axis=0) / amplitudes[1]
        text = f"THD {100 * distortion.max():.3g} %, limit {100 * self.limit:g} %"
        return Verdict(distortion.max() <= self.limit, distortion.max(), distortion.argmax(), text)
