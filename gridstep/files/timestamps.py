"""Reads dates, times of day and time zones, as spreadsheets, meters and weather services write them."""

from __future__ import annotations

import contextlib
import functools
import itertools
import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Literal, NamedTuple

from gridstep_core.errors import InputError

DateOrder = Literal["dmy", "mdy", "ymd"]
Cells = Sequence[tuple[int, str]]  # each with its line number

SPREADSHEET_DAYS = (25_569, 73_051)  # the years 1970 to 2100
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE_HOURS = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_CLOCK = re.compile(r"([0-9]{1,4}):([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_STAMP = re.compile(r"(\w+)([./ -])\s?(\w+),?\2\s?([0-9]+)(?:(?:,?\s+|T)(.*))?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[:T _]?(\d\d)(\d\d)?(\d\d)?)?", re.ASCII)
_ZONE = re.compile(rf"\s?\(?(?:({'|'.join(_ZONE_HOURS)})|(?:UTC|GMT)?([+-])(\d\d):?([0-5]\d)?)\)?$")
_LOOKS_LIKE = re.compile(r"[0-9]:[0-9]|^\w+([./-])\w+\1[0-9]|^[0-9]{8}[T _][0-9]|^\w+ \w+,? [0-9]{4}")
_RANGE = re.compile(
    r"\s+(?:-|\u2013|to)\s+|(?<=:\d\d)[-\u2013](?=\d\d?:\d\d$)(?<!:\d\d:\d\d-)(?<!T\d\d:\d\d-)|(?<=\S{16})/"
)
_TWO_PARTS = re.compile(r"([0-9]{1,4}):([0-5][0-9](?:[.,][0-9]+)?)")
_DAYS_AND_CLOCK = re.compile(r"(-?[0-9]{1,6}) days?(?:,? \+?([0-9]{1,2}):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?))?")
_ISO_DURATION = re.compile(
    r"P(?=[T-]?[0-9])(?:(-?\d{1,6})D)?(?:T(?:(\d{1,6})H)?(?:(\d{1,6})M)?(?:(\d{1,9}(?:\.\d+)?)S)?)?", re.ASCII
)
_WEST_OF_GREENWICH = re.compile(r".{8,}[ T]\d\d?:\d\d-((?:0\d|1[0-2]):[03]0)")
_ADVICE = 'write it like 2025-03-01 12:00:00, or give its form, as in time_format = "%d/%m/%y %H:%M"'
_SEVERAL = ". The columns that time_column lists are joined by spaces"
_LONGEST_STAMP = 100
_DAY = timedelta(days=1)


class Stamp(NamedTuple):
    """The day and the time of day are kept apart, because 24:00 belongs to the day that it ends."""

    day: date
    clock: timedelta
    utc_offset: timedelta | None = None

    @property
    def local(self) -> datetime:
        return datetime(self.day.year, self.day.month, self.day.day) + self.clock


def is_timestamp(cell: str) -> bool:
    return len(cell) <= _LONGEST_STAMP and bool(_LOOKS_LIKE.search(cell))


def is_time_of_day(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell) or _TWO_PARTS.fullmatch(cell))


def duration_s(cell: str) -> float | None:
    """The seconds in a duration of pandas, Python or ISO 8601: "1 days 02:00:00", "1 day, 2:00:00", "P1DT2H"."""
    match = _DAYS_AND_CLOCK.fullmatch(cell) or _ISO_DURATION.fullmatch(cell)
    if not match:
        return None
    return sum(float(part or 0) * size_s for part, size_s in zip(match.groups(), (86_400, 3600, 60, 1), strict=True))


def two_part_time_s(cell: str, first_unit_s: float) -> float | None:
    """The seconds in a time such as 01:30 or 01:30.5, whose first number counts hours or minutes."""
    match = _TWO_PARTS.fullmatch(cell)
    return first_unit_s * int(match[1]) + first_unit_s / 60 * float(match[2].replace(",", ".")) if match else None


def ends_in_offsets(cells: Sequence[str]) -> bool:
    """Whether stamps such as "2025-03-01 06:00-05:00" end in an offset from UTC, and not in the end of an interval."""
    matches = [match for cell in cells if (match := _WEST_OF_GREENWICH.fullmatch(cell))]
    if len(matches) < len(cells) or len({match[1] for match in matches}) > 2:
        return False
    return len(cells) > 2 * len({match[1] for match in matches}) or not any(
        f"{one[1]}-" in other[0] for one, other in itertools.pairwise(matches)
    )


def is_compact_date(cell: str) -> bool:
    """Whether a number such as 2025030112 is a valid date, with or without a time of day."""
    try:
        return cell.isdigit() and bool(_COMPACT.fullmatch(cell) and read_stamp(cell, "ymd"))
    except ValueError:
        return False


def is_day_number(cell: str) -> bool:
    """Whether it is a spreadsheet's whole day number, of a year from 1970 to 2100."""
    return (
        len(cell) == 5 and cell.isascii() and cell.isdigit() and SPREADSHEET_DAYS[0] <= int(cell) < SPREADSHEET_DAYS[1]
    )


def as_date_text(cell: str) -> str:
    """A cell of a column of dates, with a day number or a date such as 20250301 written out."""
    if is_day_number(cell):
        return (date(1899, 12, 30) + int(cell) * _DAY).isoformat()
    return f"{cell[:4]}-{cell[4:6]}-{cell[6:]}" if len(cell) == 8 and cell.isdigit() else cell


def split_range(cell: str) -> tuple[str, str]:
    """The start and the end of a stamp such as "01.03.2025 00:00 - 01.03.2025 00:15". The end may be empty."""
    cell = cell.removesuffix(" (CET/CEST)").removesuffix(" (EET/EEST)").removesuffix(" (WET/WEST)")  # as in the heading
    start, *rest = _RANGE.split(cell, maxsplit=1) if len(cell) <= _LONGEST_STAMP else [cell]
    if rest and ":" in rest[0] and ":" not in start:  # a dash between the date and the time
        return f"{start} {rest[0]}", ""
    return start, "".join(rest)


def read_clock(cell: str) -> timedelta:
    """Raises ValueError unless it is a time of day, or a count of hours and minutes."""
    clock = _CLOCK.fullmatch(cell)
    if not clock or (clock[4] and not 1 <= int(clock[1]) <= 12):
        raise ValueError
    hours = int(clock[1]) % 12 + 12 * (clock[4].lower() == "p") if clock[4] else int(clock[1])
    return timedelta(hours=hours, minutes=int(clock[2]), seconds=float((clock[3] or "0").replace(",", ".")))


def could_be_minutes(cell: str) -> bool:
    """Whether a time such as 01:30 could be minutes and seconds, as well as hours and minutes."""
    clock = _CLOCK.fullmatch(cell)
    return bool(clock and not (clock[3] or clock[4]))


def read_stamp(cell: str, order: DateOrder | None, time_format: str | None = None) -> Stamp:
    """Raises ValueError unless the cell has one meaning. Without an `order`, the day comes before the month."""
    if time_format:
        return _from_moment(datetime.strptime(cell, time_format))
    if len(cell) > _LONGEST_STAMP:
        raise ValueError
    if compact := _COMPACT.fullmatch(cell):
        year, month, day, hours, minutes, seconds = (int(part or 0) for part in compact.groups())
        if hours > 24 or minutes > 59 or seconds > 59:
            raise ValueError
        return Stamp(date(year, month, day), timedelta(hours=hours, minutes=minutes, seconds=seconds))
    with contextlib.suppress(ValueError):
        return _from_moment(datetime.fromisoformat(cell))
    if not (stamp := _STAMP.fullmatch(cell)):
        raise ValueError
    clock, offset = stamp[5] or "00:00", None
    if zone := _ZONE.search(clock):
        hours_east = _ZONE_HOURS[zone[1]] if zone[1] else float(f"{zone[2]}1") * (int(zone[3]) + int(zone[4] or 0) / 60)
        if abs(hours_east) >= 24:
            raise ValueError
        clock, offset = clock[: zone.start()].strip(), timedelta(hours=hours_east)
    return Stamp(_read_date(stamp[1], stamp[2], stamp[3], stamp[4], order), read_clock(clock), offset)


def _from_moment(moment: datetime) -> Stamp:
    clock = timedelta(0, 3600 * moment.hour + 60 * moment.minute + moment.second, moment.microsecond)
    return Stamp(moment.date(), clock, moment.utcoffset())


@functools.lru_cache(64)
def _read_date(first: str, separator: str, second: str, third: str, order: DateOrder | None) -> date:
    if first.isdigit() and (len(first) == 4 or order == "ymd"):
        year, month, day = first, second, third
    elif len(third) != 4 and separator != "." and first.isdigit() and second.isdigit() and not order:
        raise ValueError  # any of the three could be the year
    else:
        is_month_first = not first.isdigit() or (order == "mdy" and second.isdigit())
        year, (day, month) = third, (second, first) if is_month_first else (first, second)
    if len(year) not in (2, 4) or len(month) > 9 or len(day) > 2:
        raise ValueError
    return date(int(year) + 2000 * (len(year) == 2), month_number(month), int(day))


def month_number(cell: str) -> int:
    return int(cell) if cell.isdigit() else MONTHS.index(cell[:3].lower()) + 1


def read_stamps(cells: Cells, order: DateOrder | None, time_format: str | None = None) -> list[Stamp]:
    stamps = []
    for line, cell in cells:
        try:
            stamps.append(read_stamp(cell, order, time_format))
            stamps[-1].local + _DAY  # it must leave room for the end of its interval
        except (ValueError, OverflowError, re.error):
            advice = f"it must have the form '{time_format}'{_SEVERAL}" if time_format else _ADVICE
            if not order and not time_format and re.match(r"\d\d?[/-]\d\d?[/-]\d\d\b", cell):
                advice = 'give date_order = "dmy", "mdy" or "ymd"'
            raise InputError(f"line {line}: '{cell[:60]}' is not a time that has one meaning; {advice}.") from None
    return stamps


def find_date_order(cells: Cells, warnings: list[str]) -> DateOrder | None:
    """The order that the dates prove, or None if it does not matter. Raises `InputError` if it is in doubt."""
    if not re.match(r"[0-9]{1,2}[/-][0-9]{1,2}[/-][0-9]{4}", cells[0][1]):
        return None
    readings: dict[DateOrder, list[timedelta]] = {}
    errors = []
    for order in ("dmy", "mdy"):
        try:
            moments = [stamp.local for stamp in read_stamps(cells, order)]
            readings[order] = [after - before for before, after in itertools.pairwise(moments)]
        except InputError as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: int(re.findall("[0-9]+", str(error))[0]))  # the one that got further
    if len(readings) == 1 or readings["dmy"] == readings["mdy"]:
        return next(iter(readings))
    even = [order for order, steps in readings.items() if len(steps) > 1 and len(set(steps)) == 1]
    if len(even) == 1 and abs(readings[even[0]][0]) < _DAY:
        first = "day" if even[0] == "dmy" else "month"
        warnings.append(
            f"its dates are read with the {first} first, as only then are the rows evenly spaced; "
            f'date_order = "{even[0]}" confirms that.'
        )
        return even[0]
    line, cell = next(cell for cell, one, other in zip(cells[1:], *readings.values(), strict=True) if one != other)
    raise InputError(
        f'line {line}: \'{cell}\' could have the day or the month first; give date_order = "dmy" or "mdy".'
    )
