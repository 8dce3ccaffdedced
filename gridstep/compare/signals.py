"""Finds where each signal of a new run first leaves its tolerance around an old one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from gridstep.compare.baseline import Side
from gridstep.compare.digests import FIGURES, ROUNDING, Digest, digest
from gridstep.compare.findings import Finding
from gridstep.results.measures import Tolerance
from gridstep.results.recording import Chunk, Column, Recording
from gridstep_core.fields import Bools, Floats, Ints
from gridstep_core.signals import element_names
from gridstep_core.units import format_quantity


def layouts(side: Side) -> Mapping[str, Column | Digest]:
    """Each signal, as something with a unit and a shape."""
    return side.signals.columns if isinstance(side.signals, Recording) else side.signals


def compare_signals(old: Side, new: Side, tolerances: dict[str, Tolerance]) -> list[Finding]:
    """A finding for each signal of `tolerances`. Both sides have the same steps, and `new` has a recording."""
    assert isinstance(new.signals, Recording)
    findings, alike = [], {}
    for name, tolerance in tolerances.items():
        before, after = layouts(old)[name], layouts(new).get(name)
        if after is None:
            findings.append(Finding("signal", name, "failed", "is no longer recorded"))
        elif (before.unit, before.shape) != (after.unit, after.shape):
            forms = (f"unit '{layout.unit}' and shape {layout.shape}" for layout in (before, after))
            findings.append(Finding("signal", name, "failed", "had {}, and now has {}".format(*forms)))
        else:
            alike[name] = tolerance
    if isinstance(old.signals, Recording):
        findings += _compare_recordings(old.signals, new.signals, alike, old.sample_count)
    elif missing := old.sample_count - sum(len(chunk.steps) for chunk in new.signals.chunks([])):
        findings += [_has_gaps(name, missing) for name in alike]
    elif alike:
        fresh = digest(new.signals, old.sample_count, old.signals[next(iter(alike))].figures.shape[-1])
        findings += [_compare_digests(name, old.signals[name], fresh[name], alike[name], old) for name in alike]
    return sorted(findings, key=lambda finding: (finding.status != "failed", finding.figures.get("t", -1.0)))


def _has_gaps(name: str, missing: int) -> Finding:
    return Finding("signal", name, "inconclusive", f"lacks {missing:,} samples that were dropped; run with --free")


def _peak(values: Floats) -> float:
    return float(np.max(np.abs(values), where=np.isfinite(values), initial=0.0))


def _outside(old: Floats, new: Floats, allowed: float) -> Bools:
    with np.errstate(all="ignore"):
        return np.asarray(~((np.abs(new - old) <= allowed) | (new == old) | (np.isnan(old) & np.isnan(new))))


def _values_text(old: float, new: float, allowed: float, unit: str) -> str:
    digits = next((n for n in range(6, 17) if f"{old:.{n - 1}g}" != f"{new:.{n - 1}g}"), 17)
    before, after = (format_quantity(float(value), unit, digits) for value in (old, new))
    return f"is {after} and was {before}, tolerance {format_quantity(allowed, unit, 3)}"


def _paired(old: Recording, new: Recording, names: list[str]) -> Iterator[tuple[Chunk, Ints, Chunk, Ints]]:
    """Chunks of both, with the rows at which they hold the same steps."""
    olds, news = old.chunks(names), new.chunks(names)
    before, after = next(olds, None), next(news, None)
    while before and after:
        _, old_rows, new_rows = np.intersect1d(before.steps, after.steps, assume_unique=True, return_indices=True)
        if len(old_rows):
            yield before, old_rows, after, new_rows
        if before.steps[-1] <= after.steps[-1]:
            before = next(olds, None)
        else:
            after = next(news, None)


def _compare_recordings(
    old: Recording, new: Recording, tolerances: dict[str, Tolerance], sample_count: int
) -> list[Finding]:
    names = list(tolerances)
    peaks = dict.fromkeys(names, 0.0)
    for chunk in old.chunks(names):
        peaks = {name: max(peak, _peak(chunk.values[name])) for name, peak in peaks.items()}
    allowed = {name: float(tolerances[name].around(np.array(peaks[name]))) for name in names}
    differing: dict[str, Finding] = {}
    missing = sample_count
    for old_chunk, old_rows, new_chunk, new_rows in _paired(old, new, names):
        missing -= len(old_rows)
        for name in (name for name in names if name not in differing):
            before = old_chunk.values[name][old_rows].reshape(len(old_rows), -1)
            after = new_chunk.values[name][new_rows].reshape(before.shape)
            if (outside := _outside(before, after, allowed[name])).any():
                row, element = divmod(int(outside.argmax()), before.shape[1])
                column, time_s = old.columns[name], float(old.timebase.time_of(old_chunk.steps[old_rows[row]]))
                values = _values_text(before[row, element], after[row, element], allowed[name], column.unit)
                message = f"differs from t = {time_s:.9g} s: {element_names(name, column.shape)[element]} {values}"
                differing[name] = Finding("signal", name, "failed", message, {"t": time_s})
    return [
        differing.get(name)
        or (_has_gaps(name, missing) if missing > 0 else Finding("signal", name, "passed", "is within tolerance"))
        for name in names
    ]


def _compare_digests(name: str, old: Digest, new: Digest, tolerance: Tolerance, side: Side) -> Finding:
    """If every sample is within the tolerance then so is each figure, so this raises no false alarm."""
    if old.checksum == new.checksum:
        return Finding("signal", name, "passed", "is identical")
    peak = _peak(old.figures)
    allowed = float(tolerance.around(np.array(peak)))
    outside = _outside(old.figures, new.figures, allowed + ROUNDING * peak).transpose(2, 1, 0)
    if not outside.any():
        if not tolerance.size:
            return Finding("signal", name, "failed", "is not identical; the baseline is too coarse to say where")
        return Finding("signal", name, "passed", "is within tolerance in all that the baseline keeps")
    stretch, figure, element = map(int, np.unravel_index(outside.argmax(), outside.shape))
    first_samples = (-(-index * side.sample_count // len(outside)) for index in (stretch, stretch + 1))
    start_s, end_s = (float(side.timebase.time_of(sample * side.every_steps)) for sample in first_samples)
    place = (element, figure, stretch)
    message = (
        f"differs between t = {start_s:.9g} s and {end_s:.9g} s: the {FIGURES[figure]} value of "
        f"{element_names(name, old.shape)[element]} "
        f"{_values_text(old.figures[place], new.figures[place], allowed, old.unit)}"
    )
    return Finding("signal", name, "failed", message, {"t": start_s})
