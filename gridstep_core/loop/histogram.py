"""Durations in fixed memory: exact below 128 ns, then 64 bins to each doubling (1.6 % at worst)."""

from __future__ import annotations

import math

import numpy as np

from gridstep_core.block import unchecked
from gridstep_core.fields import Ints

_BINS_PER_DOUBLING = 64
BIN_COUNT = _BINS_PER_DOUBLING * 36  # up to half an hour; the last bin takes all beyond
MAX_NS, TOTAL_NS = BIN_COUNT, BIN_COUNT + 1
ROW_LENGTH = BIN_COUNT + 2


@unchecked
def add_duration(histograms: Ints, row: int, duration_ns: int) -> None:
    mantissa, doublings = max(duration_ns, 0), 0
    while mantissa >= 2 * _BINS_PER_DOUBLING:
        mantissa >>= 1
        doublings += 1
    start = row * ROW_LENGTH
    histograms[start + min(doublings * _BINS_PER_DOUBLING + mantissa, BIN_COUNT - 1)] += 1
    histograms[start + MAX_NS] = max(histograms[start + MAX_NS], duration_ns)
    histograms[start + TOTAL_NS] += duration_ns


@unchecked
def is_empty(histograms: Ints, row: int) -> bool:
    return bool(histograms[row * ROW_LENGTH + TOTAL_NS] == 0)


def bin_edges_ns() -> Ints:
    """Bin i holds the durations from edges[i] up to, and not including, edges[i + 1]."""
    index = np.arange(BIN_COUNT + 1)
    doublings = np.maximum(index // _BINS_PER_DOUBLING - 1, 0)
    return np.asarray((index - doublings * _BINS_PER_DOUBLING) << doublings)


def percentile_ns(row: Ints, share: float) -> int:
    """The top of the bin that holds the percentile, so it is never understated."""
    cumulative = np.cumsum(row[:BIN_COUNT])
    index = int(np.searchsorted(cumulative, math.ceil(share * cumulative[-1])))
    top_ns = bin_edges_ns()[index + 1] - 1 if index < BIN_COUNT - 1 else row[MAX_NS]
    return int(min(top_ns, row[MAX_NS]))
