"""Finds the interval that each of a profile's values covers, and turns a meter's readings into powers."""

from __future__ import annotations

import numpy as np

from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep.scenario.profiles.layout import Sheet
from gridstep.scenario.profiles.time_cells import EndSign, Times
from gridstep_core.errors import InputError
from gridstep_core.fields import Bools, Floats

GAP = 1.5  # a step this many times its neighbours has lost rows
_RESET_SHARE = 0.1  # a reading that falls to this share of the last has counted from zero again
_JUMP = 20  # a rise this many times the usual one is no consumption


def stamps_are_ends(times: Times, keys: ProfileKeys, is_energy: bool, warnings: list[str]) -> bool:
    """Whether each row's time ends the interval of its value."""
    if keys.stamp or keys.energy == "cumulative" or times.end_sign is None:
        return keys.stamp == "end"
    if is_energy:
        if times.end_sign is EndSign.LAST_ROW and keys.start is not None:
            warnings.append(
                "its times are read as the starts of their intervals, but they run from one interval after midnight "
                'to midnight, as ends do. Give stamp = "end" or "start".'
            )
        return times.end_sign is not EndSign.LAST_ROW
    if times.end_sign not in (EndSign.HEADING, EndSign.REMARK):
        return False
    # The first release read "Time (end)" and a time_column of any name as instants; such profiles keep their numbers.
    if times.end_sign is EndSign.REMARK or len(keys.time_column) == 1 or keys.hold is False:
        warnings.append(
            "its times are headed as ends, but each value is read for that instant. If the values are means, give "
            'stamp = "end" and hold = true; else give stamp = "start" and hold = false.'
        )
        return False
    return len(times.starts_s) > 1


def refuse_coarser_series(name: str, kept: list[int], times: Times, keys: ProfileKeys) -> None:
    """Some meters put hourly energies into every fourth row of a table of quarter hours."""
    strides = np.diff(kept)
    if len(strides) > 1 and strides.min() > 1 and times.ends_s is None and not keys.interval:
        raise InputError(
            f"{name} has a value in only one row of {strides.min()}, so the rows do not show what time each energy "
            'covers; give that, as in interval = "1 h".'
        )


def is_cumulative(sheet: Sheet, column: int, energies: Floats, keys: ProfileKeys, times: Times) -> bool:
    if keys.energy:
        return keys.energy == "cumulative"
    rises, falls = np.count_nonzero(np.diff(energies) > 0), np.count_nonzero(np.diff(energies) < 0)
    is_daily_count = rises > 3 * falls and np.count_nonzero(_resets(energies)) == falls and times.ends_s is None
    if is_daily_count or (rises > 10 * falls and (times.ends_s is None or rises > 10)):
        raise InputError(
            f"{sheet.name(column)} keeps rising, so it could be a meter's readings or the energy of each interval; "
            'give energy = "cumulative" or "interval".'
        )
    return False


def from_readings(sheet: Sheet, times_s: Floats, readings: Floats, warnings: list[str]) -> tuple[Floats, Floats]:
    """The mean power from each reading of a meter to the next."""
    if len(readings) < 2:
        raise InputError("one reading of a meter gives no power; add a second.")
    rises, resets = np.diff(readings), _resets(readings)
    for faults, what in (
        ((rises < 0) & ~resets, "the meter's reading falls, and does not count on from zero"),
        (np.diff(times_s) == 0, "the time repeats"),
    ):
        if faults.any():
            raise InputError(f"line {sheet.table.rows[faults.argmax() + 1][0]}: {what}; correct or remove the row.")
    if len(busy := np.flatnonzero(resets[1:] & (rises[:-1] > 0))):
        warnings.append(
            f"line {sheet.table.rows[busy[0] + 2][0]}: the meter starts again from zero while it is counting. What it "
            "counted between the row before and each such reset is not in the file, so the power is too low there."
        )
    return times_s[:-1], np.where(resets, readings[1:], rises) / np.diff(times_s)


def _resets(readings: Floats) -> Bools:
    """The steps in which a counter starts again from zero. One that jumps back up has only dropped out."""
    rises = np.diff(readings)
    resets: Bools = (rises < 0) & (readings[1:] >= 0) & (readings[1:] <= _RESET_SHARE * readings[:-1])
    ups = np.flatnonzero(rises > 0)
    for step in np.flatnonzero(resets):
        if (place := int(np.searchsorted(ups, step))) < len(ups) and rises[ups[place]] >= -rises[step]:
            others = np.delete(rises[ups[max(place - 50, 0) : place + 50]], min(place, 50))
            resets[step] = len(others) > 0 and rises[ups[place]] <= _JUMP * np.median(others)
    return resets


def intervals(
    rows: list[tuple[int, list[str]]], times: Times, keys: ProfileKeys, is_energy: bool, marks_ends: bool
) -> tuple[Floats, Floats]:
    """The start and the length of each row's interval."""
    known = np.flatnonzero(~np.isnan(times.starts_s))
    times_s, steps_s = times.starts_s[known], np.diff(times.starts_s[known])
    if times.ends_s is not None:
        if marks_ends or keys.interval:
            raise InputError("its rows have a start and an end, so stamp and interval have no effect; remove them.")
        lengths_s = _up_to_ends(times_s, times.ends_s[known])
    elif keys.interval:
        lengths_s = np.full(len(times_s), keys.interval)
    elif not len(steps_s):
        raise InputError('one row does not show how long its interval is; give that, as in interval = "15 min".')
    else:
        lengths_s = np.append(steps_s[0], steps_s) if marks_ends else np.append(steps_s, steps_s[-1])
        around_s = np.pad(steps_s, 1, mode="reflect") if len(steps_s) > 1 else np.repeat(steps_s, 3)
        gaps = np.flatnonzero(steps_s > GAP * np.maximum(around_s[:-2], around_s[2:]))
        if is_energy and len(gaps) and keys.energy is None and steps_s.all():
            raise InputError(
                f"line {rows[known[gaps[0] + 1]][0]}: rows seem to be missing before this one. Give the time that each "
                'energy covers, as in interval = "15 min", or energy = "interval" if it covers the whole gap. '
                "If the clocks go forward here, give time_zone."
            )
    if is_energy and len(empty := np.flatnonzero(~(lengths_s > 0))):
        raise InputError(
            f"line {rows[known[empty[0]]][0]}: its interval has no length. If the clocks go back here, give time_zone; "
            "if the file holds several series, choose one with `where`."
        )
    if marks_ends:  # without `start`, a file of dates or times of day begins with its first interval
        times_s = times_s - lengths_s + lengths_s[0] * ((times.is_dated or times.is_clock) and keys.start is None)
    starts, lengths = np.full((2, len(rows)), np.nan)
    starts[known], lengths[known] = np.maximum.accumulate(times_s), lengths_s
    return starts, lengths


def _up_to_ends(starts_s: Floats, ends_s: Floats) -> Floats:
    """The lengths of intervals. Some meters end one at 00:14 or at 00:14:59 when the next begins at 00:15."""
    lengths_s = ends_s - starts_s
    for short_s in (1, 60):
        if np.median((lengths_s + short_s) % 300) == 0:
            lengths_s = lengths_s + short_s
            break
    up_to_next_s: Floats = np.minimum(lengths_s, np.append(np.diff(starts_s), np.inf))
    return up_to_next_s
