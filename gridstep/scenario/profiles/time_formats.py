"""Applies `time_format` to a time that stands in several columns, or to a column of times of day."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Callable
from datetime import datetime

from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep.scenario.profiles.layout import Sheet
from gridstep.scenario.profiles.time_cells import start_cells
from gridstep.scenario.profiles.time_columns import TimeColumns, names_a_time
from gridstep_core.errors import InputError

_FRENCH_CLOCK = re.compile(r"(?<![^ ])([0-9]{1,2}) ?h ?([0-5][0-9])$")
_DATE_CODE = re.compile("%[aAwdbBmyYjUWcxGuVzZ]")
_MAX_SEARCHED = 30  # columns


def with_plain_clocks(sheet: Sheet, keys: ProfileKeys) -> tuple[Sheet, ProfileKeys]:
    """Times of day such as 13h30, or in a `time_format` that has no date, written as 13:30 so that dates join them."""
    first, time_format = sheet.table.rows[0][1], keys.time_format
    given, value_column = list(map(sheet.index, keys.time_column)), sheet.index(keys.column)
    named = given or [k for k, title in enumerate(sheet.table.titles) if names_a_time(title) and k != value_column]
    if not time_format:
        french = [k for k in named if _FRENCH_CLOCK.search(first[k])]
        return _rewritten(sheet, french, lambda _, cell: _FRENCH_CLOCK.sub(r"\1:\2", cell)), keys
    if _DATE_CODE.search(time_format):
        return sheet, keys

    def plain(line: int, cell: str) -> str:
        if moment := _parsed(cell, time_format):
            return moment.time().isoformat()
        raise InputError(
            f"line {line}: '{cell[:60]}' is not a time like the first; it must have the form '{time_format}'."
        )

    others = given or [k for k in range(len(first))[:_MAX_SEARCHED] if k != value_column]
    fitting = [k for k in named if _parsed(first[k], time_format)] or [
        k for k in others if _parsed(first[k], time_format)
    ]
    if any(first[k].isdigit() for k in fitting):  # a year or a day may look like 1330 too
        fitting = fitting[-1:]
    return _rewritten(sheet, fitting, plain), keys.model_copy(update={"time_format": None}) if fitting else keys


def _rewritten(sheet: Sheet, columns: list[int], rewrite: Callable[[int, str], str]) -> Sheet:
    if not columns:
        return sheet
    return sheet.with_rows(
        [
            (line, [rewrite(line, cell) if cell and k in columns else cell for k, cell in enumerate(cells)])
            for line, cells in sheet.table.rows
        ]
    )


def columns_in_format(
    sheet: Sheet, time_format: str, found: TimeColumns | None, given: list[int], value_column: int
) -> TimeColumns | None:
    """The columns whose cells, joined by spaces, have this form: those `found`, those `given`, or neighbours."""
    first = sheet.table.rows[0][1]
    others = [k for k in range(len(first))[:_MAX_SEARCHED] if k != value_column]
    runs = (others[k : k + count] for count, k in itertools.product(range(1, 7), range(len(others))))
    for columns in (found, *(TimeColumns(run, is_verbatim=True) for run in ([given] if given else runs))):
        if columns and _parsed(" ".join(start_cells(first, columns)), time_format):
            return columns
    return TimeColumns(given, is_verbatim=True) if len(given) > 1 else found


def _parsed(text: str, time_format: str) -> datetime | None:
    with contextlib.suppress(ValueError, re.error):
        return datetime.strptime(text, time_format)
    return None
