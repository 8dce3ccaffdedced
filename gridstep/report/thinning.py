"""Thins waveforms for plotting. Each stretch keeps its lowest and highest sample, so spikes survive."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gridstep.results.recording import Chunk, Recording
from gridstep_core.fields import Floats
from gridstep_core.signals import element_names

_MOST_ELEMENTS_DRAWN = 16  # a larger array is drawn as its envelope
_MOST_STRETCHES = 10_000
_MOST_POINTS = 600_000  # in all traces together
_LEAST_STRETCHES = 500


@dataclass(frozen=True)
class Trace:
    name: str
    t: Floats
    values: Floats  # NaN marks a gap in the recording


@dataclass(frozen=True)
class Thinned:
    traces: dict[str, list[Trace]]  # by the reference that was asked for
    samples_per_stretch: int
    gap_count: int


def _trace_names(recording: Recording, reference: str) -> list[str]:
    column, index = recording.locate(reference)
    names = element_names(reference, column.shape[len(index) :])
    return names if len(names) <= _MOST_ELEMENTS_DRAWN else [f"{reference}, lowest", f"{reference}, highest"]


def _as_rows(chunk: Chunk) -> Floats:
    """The step, then a column for each trace."""
    columns = [chunk.steps[:, None].astype(float)]
    for values in chunk.values.values():
        flat = values.reshape(len(values), -1)
        is_large = flat.shape[1] > _MOST_ELEMENTS_DRAWN
        columns.append(np.column_stack([np.fmin.reduce(flat, 1), np.fmax.reduce(flat, 1)]) if is_large else flat)
    return np.hstack(columns)


def _stretches(chunks: Iterator[Chunk], length: int) -> Iterator[Floats]:
    """Arrays of shape (stretches, length, columns). The last stretch may be shorter."""
    rest = None
    for chunk in chunks:
        rows = _as_rows(chunk) if rest is None else np.vstack([rest, _as_rows(chunk)])
        whole = len(rows) // length * length
        yield rows[:whole].reshape(-1, length, rows.shape[1])
        rest = rows[whole:]
    if rest is not None and len(rest):
        yield rest[None]


def _survey(recording: Recording, first_step: int, end_step: int | None) -> tuple[int, list[int]]:
    """The number of rows, and the last step before each gap."""
    count, gaps, previous = 0, [], np.empty(0, np.int64)
    for chunk in recording.chunks([], first_step, end_step):
        steps = np.append(previous, chunk.steps)
        gaps += steps[:-1][np.diff(steps) > recording.every_steps].tolist()
        count, previous = count + len(chunk.steps), steps[-1:]
    return count, gaps


def thin(recording: Recording, references: Sequence[str], first_step: int = 0, end_step: int | None = None) -> Thinned:
    names = {reference: _trace_names(recording, reference) for reference in references}
    width = sum(map(len, names.values()))
    count, gaps = _survey(recording, first_step, end_step)
    most = min(_MOST_STRETCHES, max(_LEAST_STRETCHES, _MOST_POINTS // (2 * max(width, 1))))
    length = 1 if count <= 2 * most else math.ceil(count / most)

    kept_steps, kept_values = [np.empty((0, width))], [np.empty((0, width))]
    for stretches in _stretches(recording.chunks(list(names), first_step, end_step), length):
        values = stretches[:, :, 1:]
        finite = np.isfinite(values)
        extremes = [np.where(finite, values, np.inf).argmin(1), np.where(finite, values, -np.inf).argmax(1)]
        picks = np.sort(np.stack(extremes[: min(length, 2)], axis=1), axis=1)
        shape = (picks.shape[0] * picks.shape[1], width)
        kept_steps.append(np.take_along_axis(stretches[:, :, :1], picks, axis=1).reshape(shape))
        kept_values.append(np.take_along_axis(values, picks, axis=1).reshape(shape))
    columns = zip(np.vstack(kept_steps).T, np.vstack(kept_values).T, strict=True)

    def trace(name: str, steps: Floats, values: Floats) -> Trace:
        breaks = np.searchsorted(steps, gaps, side="right")
        return Trace(
            name, recording.timebase.time_of(np.insert(steps, breaks, gaps)), np.insert(values, breaks, np.nan)
        )

    return Thinned({key: [trace(name, *next(columns)) for name in names[key]] for key in names}, length, len(gaps))
