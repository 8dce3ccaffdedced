"""Reads the time of each row of a profile: from dates, from times of day, from numbers, or from a sample interval."""

from __future__ import annotations

import re

import numpy as np

from gridstep.files import timestamps
from gridstep.files.timestamps import Cells
from gridstep.scenario.profiles.counted_times import (
    counted_times_s,
    durations_s,
    has_compact_dates,
    has_durations,
    sampled_times_s,
)
from gridstep.scenario.profiles.dated_times import dated_times
from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep.scenario.profiles.layout import Sheet
from gridstep.scenario.profiles.time_cells import (
    PART_S,
    EndSign,
    Times,
    clock,
    end_sign,
    parts_s,
    start_cells,
    time_texts,
)
from gridstep.scenario.profiles.time_columns import TimeColumns, find_time_columns, is_usual, names_an_end
from gridstep.scenario.profiles.time_formats import columns_in_format
from gridstep_core.errors import InputError, located
from gridstep_core.fields import Floats
from gridstep_core.units import parse_quantity

_DATE_KEYS = ("time_format", "time_zone", "date_order", "typical_year")
_END_IN_BRACKETS = re.compile(r"[(\[].*\bend(?:e|ing)?\b", re.IGNORECASE)


def time_columns(sheet: Sheet, keys: ProfileKeys) -> TimeColumns | None:
    """The columns that hold the time, or None if the rows are samples at a fixed interval."""
    if sheet.has_sample_numbers or (keys.interval and not keys.time_column and not any(sheet.table.titles)):
        return None
    given, value_column = list(map(sheet.index, keys.time_column)), sheet.index(keys.column)
    found = find_time_columns(sheet.table, given, value_column)
    return columns_in_format(sheet, keys.time_format, found, given, value_column) if keys.time_format else found


def read_times(sheet: Sheet, keys: ProfileKeys, columns: TimeColumns | None) -> Times:
    table = sheet.table
    if not columns:
        _refuse_unused(keys, (*_DATE_KEYS, "time_unit"), "the file has no column of times")
        return _from_start(Times(*sampled_times_s(sheet, keys), is_sampled=True), keys)
    source = " and ".join(map(sheet.name, columns.all)).replace(" and column ", ", ")
    first = " ".join(start_cells(table.rows[0][1], columns))
    warnings = list(columns.warnings)
    is_clock = timestamps.is_time_of_day(timestamps.split_range(first)[0]) and not keys.time_format
    if len(columns.all) == 1 and has_durations(sheet, columns.all[0]):
        _refuse_unused(keys, (*_DATE_KEYS, "time_unit"), "the times are durations")
        times = _from_start(Times(durations_s(sheet, columns.all[0]), source), keys)
    elif (
        has_compact_dates(sheet, keys, columns, warnings)
        or keys.time_format
        or columns.parts.keys() & {"month", "year"}
        or (timestamps.is_timestamp(first) and not is_clock)
    ):
        _refuse_unused(keys, ("time_unit",), "the times are dates")
        times = dated_times(sheet, keys, columns, source)
        is_day_in_parts = not columns.start and columns.parts.keys() <= {"year", "month", "day"}
        if is_day_in_parts or (len(columns.all) == 1 and ":" not in first):
            _spread_over_days(times, keys)
    else:
        _refuse_unused(keys, _DATE_KEYS, "the times are not dates")
        if is_clock or columns.parts:
            times = _clock_times(sheet, keys, columns, source)
        else:
            times_s, unit = counted_times_s(sheet, keys, columns.start[0], warnings)
            times = _from_start(Times(times_s, f"{source}, in {unit}", end_sign=end_sign(times_s)), keys)
    times.warnings += warnings
    times.is_range = times.ends_s is not None and not columns.end
    if times.ends_s is not None:
        times.end_sign = None
    elif any(names_an_end(table.titles[column]) for column in columns.all):
        has_usual = any(is_usual(table.titles[column]) for column in columns.all)
        times.end_sign = EndSign.REMARK if has_usual else EndSign.HEADING
    elif any(_END_IN_BRACKETS.search(table.titles[column][:200]) for column in columns.all):
        times.end_sign = EndSign.REMARK
    _require_order(sheet, times, is_clock)
    return times


def _spread_over_days(times: Times, keys: ProfileKeys) -> None:
    """Rows that have only a date, as the settlement periods of a market do, follow each other by `interval`."""
    _, firsts, counts = np.unique(times.starts_s, return_index=True, return_counts=True)
    if counts.max() < 3 or (np.diff(times.starts_s) < 0).any():
        return
    if not keys.interval or times.is_reversed:
        raise InputError(
            f"{counts.max()} rows have the same date and no time of day. Name all their columns with time_column, "
            'or choose rows with `where`. If they are in order, give the time between them, as in interval = "30 min".'
        )
    times.starts_s = times.starts_s + keys.interval * (np.arange(counts.sum()) - np.repeat(firsts, counts))
    times.is_sampled, times.source = True, f"{times.source}; each day's rows are {keys.interval:g} s apart"


def _refuse_unused(keys: ProfileKeys, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if getattr(keys, name) is not None:
            raise InputError(f"{name} has no effect, as {reason}; remove it, or name other columns with time_column.")


def _from_start(times: Times, keys: ProfileKeys) -> Times:
    if keys.start is not None:
        with located("start"):
            times.starts_s = times.starts_s - parse_quantity(keys.start, "s")
    return times


def _require_order(sheet: Sheet, times: Times, is_clock: bool) -> None:
    rows = sheet.table.rows[:: -1 if times.is_reversed else 1]
    known = np.flatnonzero(~np.isnan(times.starts_s))
    steps_s = np.diff(times.starts_s[known])
    if len(backwards := np.flatnonzero(steps_s < 0)):
        advice = "Sort the rows by time, or name all columns of the time with time_column."
        if is_clock and not times.is_dated:
            advice = "Past midnight a time needs its date."
        elif times.is_dated and steps_s[backwards[0]] >= -3600:
            advice = 'If the clocks go back here, name the zone, as in time_zone = "Europe/Berlin". Or sort the rows.'
        elif times.is_dated:
            advice = "Sort the rows, or choose some with `where`. For a typical year, give typical_year = true."
        raise InputError(f"line {rows[known[backwards[0] + 1]][0]}: time runs backwards. {advice}")
    if times.is_dated and len(repeated := np.flatnonzero(steps_s == 0)):
        times.warnings.append(
            f"line {rows[known[repeated[0] + 1]][0]} repeats the time before it, so the value jumps there. "
            "If the clocks go back, give time_zone; if the file holds several series, choose one with `where`."
        )


def _clock_times(sheet: Sheet, keys: ProfileKeys, columns: TimeColumns, source: str) -> Times:
    """Times of day that have no date, though they may have a count of days."""
    starts, ends = time_texts(sheet, columns)
    times = Times(parts_s(sheet, columns.parts, "day" in columns.parts), source, is_clock=True)
    if columns.start:
        said = (keys.time_unit or sheet.table.units[columns.start[-1]] or "").lower()
        is_minutes = said in ("mm:ss", "m:ss") or keys.time_unit == "min"
        has_hours = said in ("h", "hh:mm", "h:mm") or said.startswith("utc") or ends or columns.parts
        # Only seconds have fractions, as in 01:30.5.
        is_minutes |= not has_hours and any(re.fullmatch(r"\d+:\d\d[.,]\d+", cell) for _, cell in starts)
        for line, cell in starts if not (has_hours or is_minutes) else ():
            if timestamps.could_be_minutes(cell):
                raise InputError(f'line {line}: \'{cell}\' could be hours or minutes; give time_unit = "h" or "min".')

        def seconds(cells: Cells) -> Floats:
            short_s = (
                (timestamps.two_part_time_s(cell, 60 if is_minutes else 3600), line, cell) for line, cell in cells
            )
            return np.array([clock(line, cell).total_seconds() if t is None else t for t, line, cell in short_s])

        clocks_s = seconds(starts)
        times.starts_s += clocks_s
        times.ends_s = times.starts_s + (seconds(ends) - clocks_s) % PART_S["day"] if ends else None
    origin_s = times.starts_s[0]
    days_s = parts_s(sheet, {part: index for part, index in columns.parts.items() if part == "day"}, False)
    times.end_sign = end_sign(times.starts_s - days_s)
    if keys.start is not None:
        with located("start"):
            origin_s = parse_quantity(keys.start + ":00" * timestamps.could_be_minutes(keys.start), "s")
    elif origin_s and not columns.parts:  # a day that begins at 06:00 may be meant to begin six hours into the run
        times.warnings.append(f'its first row, {starts[0][1]}, is t = 0. To count from midnight, give start = "00:00".')
    times.starts_s = np.round(times.starts_s - origin_s, 6)
    times.ends_s = None if times.ends_s is None else np.round(times.ends_s - origin_s, 6)
    return times
