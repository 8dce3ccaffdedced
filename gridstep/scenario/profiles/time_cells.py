"""The times of a profile's rows, and the cells from which dates and times of day are both read."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np

from gridstep.files import timestamps
from gridstep.files.timestamps import Cells
from gridstep.scenario.profiles.layout import Sheet
from gridstep.scenario.profiles.time_columns import TimeColumns
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats

PART_S = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1}


class EndSign(enum.Enum):
    """What suggests that each time ends an interval."""

    HEADING = enum.auto()
    REMARK = enum.auto()  # beside a usual heading, as in "Time (end of interval)"
    HOUR_24 = enum.auto()  # the days have a 24:00 and no 00:00
    LAST_ROW = enum.auto()  # the rows run from one step after midnight to a midnight, as instants may too


def end_sign(clocks_s: Floats) -> EndSign | None:
    """From each row's time of day, or from times that count on from the first midnight."""
    if len(clocks_s) < 2:
        return None
    day_s, begins_late = PART_S["day"], clocks_s[0] > 0 and np.isclose(clocks_s[1], 2 * clocks_s[0])
    if clocks_s.min() > 0 and day_s in clocks_s and (begins_late or clocks_s.max() <= day_s + PART_S["hour"]):
        return EndSign.HOUR_24
    return EndSign.LAST_ROW if begins_late and clocks_s[-1] == 0 else None


@dataclass
class Times:
    """The seconds into the run of each row, in the order of time. NaN is a time that the clocks skipped."""

    starts_s: Floats
    source: str  # where they come from, for `gridstep check`
    ends_s: Floats | None = None
    is_reversed: bool = False  # the file has its newest row first
    is_dated: bool = False
    is_range: bool = False  # one cell has both the start and the end
    is_sampled: bool = False  # the file has no times, only an interval
    is_clock: bool = False  # times of day with no date
    end_sign: EndSign | None = None
    origin: str = ""  # the date from which `starts_s` counts, for `gridstep check`
    warnings: list[str] = field(default_factory=list)


def start_cells(cells: list[str], columns: TimeColumns) -> list[str]:
    """The cells of a row that make up its time."""
    texts = [cells[column] for column in columns.start]
    has_date = texts and len(columns.all) > 1 and not columns.is_verbatim
    return [timestamps.as_date_text(texts[0]), *texts[1:]] if has_date else texts


def time_texts(sheet: Sheet, columns: TimeColumns) -> tuple[Cells, Cells]:
    """The text of each row's start, and of its end if the file has one."""
    starts, ends = [], []
    has_range = columns.start and timestamps.split_range(sheet.table.rows[0][1][columns.start[-1]]) != (
        sheet.table.rows[0][1][columns.start[-1]],
        "",
    )
    if has_range and timestamps.ends_in_offsets([cells[columns.start[-1]] for _, cells in sheet.table.rows]):
        has_range = False
    for line, cells in sheet.table.rows:
        texts, end = start_cells(cells, columns), " ".join(cells[column] for column in columns.end)
        if has_range:
            texts[-1], end = timestamps.split_range(texts[-1])
        starts.append((line, " ".join(texts)))
        ends.append((line, end))
    return starts, ends if ends[0][1] else []


def clock(line: int, cell: str) -> timedelta:
    """The time of day in a cell."""
    try:
        return timestamps.read_clock(cell)
    except ValueError:
        raise InputError(f"line {line}: '{cell[:60]}' is not a time like the first; write it like 12:00:00.") from None


def parts_s(sheet: Sheet, parts: dict[str, int], has_days: bool) -> Floats:
    """The sum of the columns that count days, hours, minutes and seconds."""
    total_s = np.zeros(len(sheet.table.rows))
    for part in [part for part in PART_S if part in parts]:
        counts = sheet.numbers(parts[part], None, "")
        if len(wrong := np.flatnonzero(abs(counts) > 1e5)):
            raise InputError(f"line {sheet.table.rows[wrong[0]][0]}: {counts[wrong[0]]:g} is no {part}; correct it.")
        could_be_clock = part == "hour" and has_days and "minute" not in parts and 100 <= counts.max() <= 2400
        if could_be_clock and (counts % 100 < 60).all() and not (counts % 1).any():
            counts = counts // 100 + counts % 100 / 60  # 1330 is half past one
        total_s += counts * PART_S[part]
    return total_s
