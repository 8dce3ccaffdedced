"""Turns dates into seconds on one time line, across summer time and the months of a typical year."""

from __future__ import annotations

import itertools
import zoneinfo
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone, tzinfo

import numpy as np

from gridstep.files.timestamps import Stamp
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats

COMMON_YEAR, LEAP_YEAR = 2001, 2004
_DAY = timedelta(days=1)
# ENTSO-E heads its local times with these.
ZONES_IN_HEADINGS = {"CET/CEST": "Europe/Brussels", "EET/EEST": "Europe/Athens", "WET/WEST": "Europe/Lisbon"}


def find_zone(name: str) -> tzinfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"time_zone: there is no zone '{name}'; name one like Europe/Berlin or America/Denver."
        ) from None


def joins_months(stamps: list[Stamp]) -> bool:
    """Whether the year changes where a month begins, while the day and the time of day go on."""
    changes = [(one, other) for one, other in itertools.pairwise(stamps) if one.day.year != other.day.year]
    jumps = [(one, other) for one, other in changes if (one.day.month, other.day.month) != (12, 1)]
    return bool(jumps) and all(
        other.day.day == 1
        and timedelta(0) < _in_year(other, LEAP_YEAR).local - _in_year(one, LEAP_YEAR).local <= 2 * _DAY
        for one, other in jumps
    )


def typical_year_of(stamps: list[Stamp]) -> int:
    """A year to put all months in. It has a leap day only if the file has one."""
    has_leap_day = any((stamp.day.month, stamp.day.day) == (2, 29) and stamp.clock for stamp in stamps)
    return LEAP_YEAR if has_leap_day else COMMON_YEAR


def in_one_year(stamps: list[Stamp], year: int) -> list[Stamp]:
    """The stamps from `year` on, whatever years they name. After December comes the next year."""
    moved, month = [], 0
    for stamp in stamps:
        year += (month, stamp.day.month) == (12, 1)
        month = stamp.day.month
        moved.append(_in_year(stamp, year))
    return moved


def _in_year(stamp: Stamp, year: int) -> Stamp:
    return stamp._replace(day=date(min(year, 9998), stamp.day.month, 1) + (stamp.day.day - 1) * _DAY)


@dataclass
class TimeLine:
    """Counts seconds from `origin`. Stamps with no offset of their own are in `zone`, or else in none."""

    origin: Stamp
    zone: tzinfo | None

    def __post_init__(self) -> None:
        self._origin = self._readings(self.origin)[0]

    def starts_s(self, stamps: list[Stamp], lines: list[int]) -> Floats:
        """NaN stands for a time that the clocks skip in spring. The rows' order tells the repeated hour."""
        times_s, latest_s = np.empty(len(stamps)), -np.inf
        for position, stamp in enumerate(stamps):
            if not self.zone and (stamp.utc_offset is None) != (self.origin.utc_offset is None):
                raise InputError(
                    f"line {lines[position]}: some timestamps have a time zone and some have none; "
                    "give it to all, or give the others' as time_zone."
                )
            first_s, second_s = ((moment - self._origin).total_seconds() for moment in self._readings(stamp))
            if second_s < first_s:
                times_s[position] = np.nan
            else:
                times_s[position] = latest_s = first_s if first_s > latest_s else second_s
        return times_s

    def ends_s(self, stamps: list[Stamp], starts_s: Floats) -> Floats:
        """Where an end has two readings, it is the first that comes after its start."""
        readings = np.array([[(m - self._origin).total_seconds() for m in self._readings(stamp)] for stamp in stamps])
        earlier, later = readings.min(axis=1), readings.max(axis=1)
        ends_s: Floats = np.where(earlier > starts_s, earlier, later)
        return ends_s

    def _readings(self, stamp: Stamp) -> tuple[datetime, datetime]:
        """The moment by the clocks before a change and by those after it, which are mostly the same."""
        local = stamp.local
        if stamp.utc_offset is not None or not self.zone:
            moment = local.replace(tzinfo=timezone(stamp.utc_offset or timedelta(0)))
            return moment, moment
        offsets = (local.replace(tzinfo=self.zone, fold=fold).utcoffset() or timedelta(0) for fold in (0, 1))
        before, after = (local.replace(tzinfo=timezone(offset)) for offset in offsets)
        return before, after
