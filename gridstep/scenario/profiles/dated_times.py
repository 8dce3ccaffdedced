"""Reads the times of a profile whose rows have dates."""

from __future__ import annotations

import calendar
import itertools
import re
from datetime import date, timedelta

import numpy as np

from gridstep.files import timestamps
from gridstep.files.timestamps import Cells, DateOrder, Stamp, read_stamps
from gridstep.scenario.profiles import calendar_times
from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep.scenario.profiles.layout import Sheet
from gridstep.scenario.profiles.time_cells import PART_S, Times, clock, end_sign, parts_s, time_texts
from gridstep.scenario.profiles.time_columns import TimeColumns
from gridstep_core.errors import InputError

_ORDERS_IN_HEADINGS: dict[str, DateOrder] = {r"mm?\Wdd?\Wyy": "mdy", r"dd?\Wmm?\Wyy": "dmy", r"yy\Wmm\Wdd": "ymd"}


def _days(sheet: Sheet, parts: dict[str, int]) -> list[date]:
    """The dates of a table that has its year, month and day in columns. Without a month, days count from January 1."""
    days = []
    texts = [
        (line, {part: cells[column].removesuffix(".0") for part, column in parts.items()})
        for line, cells in sheet.table.rows
    ]
    is_leap = any(
        (row.get("month", "").lstrip("0")[:3].lower(), row.get("day")) in (("2", "29"), ("feb", "29"))
        for _, row in texts
    )
    for line, row in texts:
        try:
            year = int(row.get("year", calendar_times.LEAP_YEAR if is_leap else calendar_times.COMMON_YEAR))
            day = int(row.get("day", 1))
            if not 1000 < year < 9000 or not 1 <= day <= 366:
                raise ValueError
            is_counted = "month" not in row
            first = date(year, 1, 1) if is_counted else date(year, timestamps.month_number(row["month"]), day)
            days.append(first + timedelta(days=day - 1) * is_counted)
        except (ValueError, OverflowError):
            written = ", ".join(f"{part} '{row[part][:20]}'" for part in ("year", "month", "day") if part in row)
            raise InputError(f"line {line}: {written} is no date; correct it.") from None
    return days


def dated_times(sheet: Sheet, keys: ProfileKeys, columns: TimeColumns, source: str) -> Times:
    titles, times = " ".join(sheet.table.titles[column] for column in columns.all), Times(np.empty(0), source)
    (starts, ends), parts = time_texts(sheet, columns), dict(columns.parts)
    order = keys.date_order or _order_in_heading(titles, starts, keys, times.warnings)
    if parts.keys() & {"year", "month"}:
        days = _days(sheet, parts)
        stamps = [
            Stamp(day, clock(*start) if start[1] else timedelta(0)) for day, start in zip(days, starts, strict=True)
        ]
        parts.pop("day", None)
    else:
        order = order or (None if keys.time_format else timestamps.find_date_order(starts, times.warnings))
        stamps = read_stamps(starts, order, keys.time_format)
    if parts.keys() & PART_S.keys():
        added_s = parts_s(sheet, parts, has_days=True).tolist()
        stamps = [s._replace(clock=s.clock + timedelta(seconds=more)) for s, more in zip(stamps, added_s, strict=True)]
    lines = [line for line, _ in starts]
    is_yearless = "month" in columns.parts and "year" not in columns.parts
    is_typical = keys.typical_year
    if is_typical is None:
        is_typical = is_yearless or _is_typical_year(stamps, lines, times.warnings)
    lengths = _end_stamps(ends, stamps, order, keys.time_format)
    falling = sum(one.local > other.local for one, other in itertools.pairwise(stamps))
    if not is_typical and falling > max(1, 0.9 * (len(stamps) - 1)):
        stamps, lengths, lines, times.is_reversed = stamps[::-1], lengths[::-1], lines[::-1], True
    times.end_sign = end_sign(np.array([stamp.clock.total_seconds() for stamp in stamps]))
    first, year = stamps[0], calendar_times.typical_year_of(stamps)
    if is_typical:
        stamps = calendar_times.in_one_year(stamps, year)
    origin = stamps[0]
    if keys.start is not None:
        first = origin = _start_stamp(keys.start, order, first)
        origin = calendar_times.in_one_year([origin], year)[0] if is_typical else origin
    first_cells = " ".join(sheet.table.rows[0][1][column] for column in columns.all)
    zone_name = keys.time_zone or next(
        (z for text, z in calendar_times.ZONES_IN_HEADINGS.items() if text in titles + first_cells), None
    )
    if origin.utc_offset is None and not zone_name:
        origin = origin._replace(utc_offset=stamps[0].utc_offset)
    time_line = calendar_times.TimeLine(origin, calendar_times.find_zone(zone_name) if zone_name else None)
    times.starts_s, times.is_dated = time_line.starts_s(stamps, lines), True
    if zone_name and not keys.time_zone and not lengths and np.isnan(times.starts_s).any():
        times.warnings.append(
            f"line {lines[np.isnan(times.starts_s).argmax()]} has a time that the clocks skip, so summer time is not "
            f'followed. Give time_zone = "{zone_name}" to follow it, or "UTC" to confirm this.'
        )
        zone_name, time_line = None, calendar_times.TimeLine(origin, None)
        times.starts_s = time_line.starts_s(stamps, lines)
    if lengths:
        moved = [Stamp(s.day, s.clock + length, offset) for s, (length, offset) in zip(stamps, lengths, strict=True)]
        times.ends_s = time_line.ends_s(moved, times.starts_s)
    if not is_typical and _skips_leap_day(stamps):
        times.warnings.append("it has no rows for February 29. To leave that day out, give typical_year = true.")
    shown = f"{first.local:%d %b %H:%M:%S} of a typical year" if is_typical else f"{first.local:%Y-%m-%d %H:%M:%S}"
    times.origin = shown + f" in {zone_name}" * bool(zone_name)
    return times


def _order_in_heading(titles: str, starts: Cells, keys: ProfileKeys, warnings: list[str]) -> DateOrder | None:
    """The order of day and month that the heading states, unless the dates disprove it."""
    order = next((order for form, order in _ORDERS_IN_HEADINGS.items() if re.search(form, titles.lower())), None)
    if order and not keys.time_format and not timestamps.is_time_of_day(starts[0][1] or "0:00"):
        try:
            read_stamps(starts, order)
        except InputError:
            warnings.append("its dates do not have the order that their heading states; give the right date_order.")
            return None
    return order


def _is_typical_year(stamps: list[Stamp], lines: list[int], warnings: list[str]) -> bool:
    """Months from years that only rise could as well be one record with long gaps."""
    if not calendar_times.joins_months(stamps):
        return False
    jumps = [k for k in range(1, len(stamps)) if abs(stamps[k].local - stamps[k - 1].local).days > 300]
    if jumps and all(stamps[k].day > stamps[k - 1].day for k in jumps):
        warnings.append(
            f"line {lines[jumps[0]]}: the year jumps here, and that is read as a gap. If the months make up one "
            "typical year, give typical_year = true; false confirms the gap."
        )
        return False
    return True


def _end_stamps(
    ends: Cells, starts: list[Stamp], order: DateOrder | None, time_format: str | None
) -> list[tuple[timedelta, timedelta | None]]:
    """How far by the local clock each row's end lies after its start, and the end's offset from UTC."""
    if ends and timestamps.is_time_of_day(ends[0][1]):
        day = timedelta(days=1)
        return [((clock(*end) - s.clock) % day or day, s.utc_offset) for end, s in zip(ends, starts, strict=True)]
    stamps = read_stamps(ends, order, time_format)
    return [(end.local - start.local, end.utc_offset) for end, start in zip(stamps, starts, strict=False)]


def _start_stamp(text: str, order: DateOrder | None, first: Stamp) -> Stamp:
    """The key `start` is a date, or a time of day on the first row's date."""
    try:
        if timestamps.is_time_of_day(text):
            return first._replace(clock=timestamps.read_clock(text))
        if order or not re.match(r"\d\d?[/-]\d", text):
            return read_stamps([(0, text)], order)[0]
    except (ValueError, InputError):
        pass
    raise InputError(f"start: '{text}' is not a time that has one meaning; write it like 2025-03-01 12:00.")


def _skips_leap_day(stamps: list[Stamp]) -> bool:
    return any(
        (one.day.month, one.day.day, other.day.month) == (2, 28, 3)
        and calendar.isleap(one.day.year)
        and one.day == before.day
        for before, one, other in zip(stamps, stamps[1:], stamps[2:], strict=False)
    )
