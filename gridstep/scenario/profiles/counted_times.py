"""Times that a profile gives as numbers, or as a start and an increment."""

from __future__ import annotations

import json
import re

import numpy as np

from gridstep.files.heading_units import unit_in_title
from gridstep.files.timestamps import SPREADSHEET_DAYS, duration_s, is_compact_date, is_timestamp
from gridstep.files.unit_names import fitting
from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep.scenario.profiles.layout import Sheet
from gridstep.scenario.profiles.time_columns import PARTS, TimeColumns, is_usual, plain_name
from gridstep_core.errors import InputError, located
from gridstep_core.fields import Floats
from gridstep_core.units import parse_quantity

_UNIX_TIME_S = (1e9, 1e10)  # the years 2001 to 2286
_DAY_OF_2000 = 36_526  # smaller day numbers are rarer than seconds since midnight
_DATE_HEADING = re.compile("date|datum", re.IGNORECASE)
_DAY_S = 86_400.0
_USUAL_STEPS_S = (60, 120, 300, 600, 900, 1200, 1800, 3600, 7200)  # none is a round decimal when given in days
_UNIT_OF_PART = {"day": "d", "hour": "h", "minute": "min", "second": "s"}


def sampled_times_s(sheet: Sheet, keys: ProfileKeys) -> tuple[Floats, str]:
    """The times of a file that gives only the time between its rows, and how they were found."""
    stated = sheet.setting("increment", "tinc", "sample_interval", "sampling_period")
    if keys.interval is None and stated is None:
        raise InputError(
            "it needs one column called t or time. Name another with time_column, or if it has none, give the time "
            'between its rows, as in interval = "15 min".'
        )
    with located("its start and increment"):
        interval_s = keys.interval or parse_quantity(stated, "s")
        start_s = parse_quantity(sheet.setting("start", "t0") or 0.0, "s") if stated else 0.0
        if not 0 < interval_s < 1e12:
            raise InputError("the increment must be above zero; give the right one as interval.")
    counts = sheet.numbers(0, None, "") if sheet.has_sample_numbers else np.arange(len(sheet.table.rows), dtype=float)
    if len(wrong := np.flatnonzero(np.diff(counts) < 0)) or abs(counts).max() > 1e12:
        line = sheet.table.rows[wrong[0] + 1 if len(wrong) else abs(counts).argmax()][0]
        raise InputError(f"line {line}: the sample's number is out of order; sort the rows.")
    return start_s + interval_s * counts, f"an interval of {interval_s:g} s"


def counted_times_s(sheet: Sheet, keys: ProfileKeys, column: int, warnings: list[str]) -> tuple[Floats, str]:
    """The seconds in a column of numbers, and the unit in which it was read."""
    (line, cells), title = sheet.table.rows[0], sheet.table.titles[column]
    where, unit = f"line {line}: '{cells[column][:40]}'", _time_unit(sheet, keys, column, warnings)
    if unit == "d":
        return _from_days(sheet.numbers(column, None, "")), "days"
    times_s = sheet.numbers(column, unit, "s")
    if times_s[0] >= _UNIX_TIME_S[1]:
        raise InputError(
            f"{where} is too late to be {f'in {unit}' if unit else 'seconds'}; {_unix_unit(cells[column])}."
        )
    is_bare = not unit and not re.search("[a-z]$", cells[column])
    needs_warning = is_bare and not warnings and times_s[0] < _UNIX_TIME_S[0]
    if is_bare and SPREADSHEET_DAYS[0] <= times_s[0] < SPREADSHEET_DAYS[1]:
        step = float(np.median(np.diff(times_s))) if len(times_s) > 1 else 0.0
        is_day_fraction = any(abs(step * _DAY_S - usual_s) < 0.9 for usual_s in _USUAL_STEPS_S)
        # With fewer decimals, such a step could be a round number of seconds.
        is_day_fraction &= any(re.search("[.,][0-9]{5}", row[column]) for _, row in sheet.table.rows)
        is_recent = times_s[0] >= _DAY_OF_2000
        if is_day_fraction or (is_recent and _DATE_HEADING.search(title)):
            return _from_days(times_s), "a spreadsheet's days"
        doubt = f'{where} could be seconds or a spreadsheet\'s days; give time_unit = "s" or "d".'
        if is_recent and "stamp" in title.lower():
            raise InputError(doubt)
        if step <= 1 or _DATE_HEADING.search(title):
            warnings.append(f"{doubt} It is read as seconds.")
    elif needs_warning and title and not (is_usual(title) or plain_name(title)[:1] == "x"):
        warnings.append(
            f'{sheet.name(column)} has no unit, and is read as seconds; give time_unit, such as "h" or "s".'
        )
    elif needs_warning and (day := _date_column(sheet)):
        warnings.append(
            f"{sheet.name(column)} is read as seconds, and the dates are passed over. If it holds hours, or times "
            f'such as 1330, give time_column = {json.dumps([day, title])}; else give time_unit = "s".'
        )
    # A float holds Unix time to a quarter of a microsecond.
    return np.round(times_s - times_s[0], 6) if times_s[0] >= _UNIX_TIME_S[0] else times_s, unit or "s"


def _unix_unit(cell: str) -> str:
    """Advice on a time that is too large. Unix time has ten digits in seconds, and three more with each prefix."""
    digits = len(f"{float(cell):.0f}") if re.fullmatch(r"[0-9]+(?:\.[0-9]*)?(?:[eE]\+?[0-9]+)?", cell) else 0
    if unit := {10: "s", 13: "ms", 16: "us", 19: "ns"}.get(digits):
        return f'for Unix time of {digits} digits, give time_unit = "{unit}"'
    return "give its true unit as time_unit, or the form of its date as time_format"


def has_compact_dates(sheet: Sheet, keys: ProfileKeys, columns: TimeColumns, warnings: list[str]) -> bool:
    """Whether numbers such as 20250301 are dates. They are seconds, unless too large for that or headed as dates."""
    column = columns.all[0]
    title, first = sheet.table.titles[column], sheet.table.rows[0][1][column]
    if keys.time_unit or not all(is_compact_date(cells[column]) for _, cells in sheet.table.rows):
        return False
    if keys.time_format or len(columns.all) > 1:
        return True
    if _time_unit(sheet, keys, column, []):
        return False
    if int(first) >= _UNIX_TIME_S[1] or _DATE_HEADING.search(title) or keys.time_zone or keys.date_order:
        return True
    warnings.append(
        f"{sheet.name(column)} is read as seconds, but '{first}' could be a date. If it is, give "
        f'time_format = "{"%Y%m%d%H"[: len(first) - 2]}"; else give time_unit = "s".'
    )
    return False


def has_durations(sheet: Sheet, column: int) -> bool:
    """Whether a column holds durations. Python leaves out the days of one that has none, so both ends are tried."""
    return any(duration_s(sheet.table.rows[end][1][column]) is not None for end in (0, -1))


def durations_s(sheet: Sheet, column: int) -> Floats:
    """The seconds in a column of durations, which count from the start of the run."""
    times_s = []
    for line, cells in sheet.table.rows:
        time_s = duration_s(cells[column])
        try:
            times_s.append(parse_quantity(cells[column], "s") if time_s is None else time_s)
        except InputError:
            raise InputError(
                f"line {line}: '{cells[column][:60]}' is not a duration like the others; write it like 0 days 01:30:00."
            ) from None
    return np.array(times_s)


def _date_column(sheet: Sheet) -> str | None:
    """The heading of a column that has dates with no time of day."""
    cells = zip(sheet.table.titles, sheet.table.rows[0][1], strict=True)
    return next((title for title, cell in cells if is_timestamp(cell) and ":" not in cell), None)


def _time_unit(sheet: Sheet, keys: ProfileKeys, column: int, warnings: list[str]) -> str | None:
    title = sheet.table.titles[column]
    try:
        of_part = (unit for part, unit in _UNIT_OF_PART.items() if PARTS[part].fullmatch(plain_name(title)))
        written = keys.time_unit or sheet.unit_below(column)
        if not written:
            written, passed_over = unit_in_title(re.sub(r"(?i)[ _]of[ _]day", "", title), "s")
            written = written or next(of_part, None)
            if passed_over:
                warnings.append(
                    f"{sheet.name(column)} is read in {written or 's'}, though its heading says '{passed_over}'; "
                    'give time_unit, such as "s", "min", "h" or "d".'
                )
        if not written or re.fullmatch(r"UTC|GMT|CH\d|unix|epoch", written, re.IGNORECASE):
            return None
        if unit := fitting(written, "s", title.isupper() and not keys.time_unit):
            return unit
        raise InputError(f"'{written}' is no unit of time.")
    except InputError as error:
        raise InputError(
            f'{sheet.name(column)}: {error} Give time_unit, such as "ms", "s", "min", "h" or "d".'
        ) from None


def _from_days(days: Floats) -> Floats:
    """A spreadsheet's day numbers are dates, so they count from the first. They are saved with few decimals."""
    if abs(days).max() > 1e9:
        raise InputError("its column of times has numbers too large to be days; correct them, or time_unit.")
    if not SPREADSHEET_DAYS[0] <= days[0] < SPREADSHEET_DAYS[1]:
        return days * _DAY_S
    times_s: Floats = (days - days[0]) * _DAY_S
    minutes_s: Floats = np.round(times_s / 60) * 60
    return minutes_s if np.allclose(times_s, minutes_s, rtol=0, atol=0.9) and minutes_s[-1] else np.round(times_s, 3)
