"""Turns a table with a row for each day, and a column for each of its intervals, into a row for each interval."""

from __future__ import annotations

import dataclasses
import re

from gridstep.files.csv_tables import Table
from gridstep.files.timestamps import as_date_text, is_time_of_day, is_timestamp, split_range
from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep.scenario.profiles.layout import Sheet
from gridstep_core.errors import InputError


def unfold_days(sheet: Sheet, keys: ProfileKeys) -> tuple[Sheet, ProfileKeys]:
    """The long table, and the keys that read it. Without `last_column` both stay as they are."""
    if keys.last_column is None:
        return sheet, keys
    table, first, last = sheet.table, sheet.index(keys.column), sheet.index(keys.last_column)
    if last <= first:
        raise InputError("last_column must lie to the right of column; name the day's last interval with it.")
    date = _date_column(sheet, keys, first)
    clocks = table.titles[first : last + 1]
    has_clocks = all(is_time_of_day(split_range(title)[0]) for title in clocks)
    if not has_clocks and not keys.interval:
        raise InputError(
            "the columns up to last_column are not headed by times of day; give the time between them, "
            'as in interval = "30 min".'
        )
    if has_clocks and re.fullmatch("(?:0?0|24):00(?::00)?", clocks[-1]):  # a day that ends at midnight
        clocks[-1] = "24:00"
        keys = keys.model_copy(update={"stamp": keys.stamp or "end"})
    # The other columns stay, as one of them may give the unit. Rows with a date alone follow each other by `interval`.
    others = [index for index in range(len(table.titles)) if index != date and not first <= index <= last]
    span = f"{table.titles[first] or first + 1} to {table.titles[last] or last + 1}"
    titles = [span, table.titles[date], "time", *(table.titles[index] for index in others)]
    rows = [
        (line, [value, as_date_text(cells[date]), clock, *(cells[index] for index in others)])
        for line, cells in table.rows
        for clock, value in zip(clocks, cells[first : last + 1], strict=True)
    ]
    long = Table(titles, list(titles), [None] * len(titles), rows, table.delimiter, decimal=table.decimal)
    changes = {"column": 1, "time_column": [2, 3] if has_clocks else [2]}
    return dataclasses.replace(sheet, table=long), keys.model_copy(update=changes)


def _date_column(sheet: Sheet, keys: ProfileKeys, first: int) -> int:
    cells = sheet.table.rows[0][1][:first]
    found = list(map(sheet.index, keys.time_column)) or [
        k for k, cell in enumerate(cells) if is_timestamp(as_date_text(cell))
    ]
    if len(found) != 1:
        raise InputError("with last_column, each row needs its date in one column; name that with time_column.")
    return found[0]
