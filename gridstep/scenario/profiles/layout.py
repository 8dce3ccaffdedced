"""Finds the table in an export: its header, its rows of data, and what the lines around them say about it."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections import Counter
from dataclasses import dataclass, field

from gridstep.files.csv_numbers import AmbiguousNumber, Marks, could_group_thousands
from gridstep.files.csv_tables import (
    DELIMITERS,
    Row,
    Table,
    find_header,
    heading_key,
    is_comment,
    make_table,
    read_rows,
    top_rows,
)
from gridstep.files.timestamps import as_date_text, is_timestamp
from gridstep.files.unit_names import BRACKETS, is_known
from gridstep.scenario.profiles import epw, nem12
from gridstep.scenario.profiles.keys import Column, ProfileKeys
from gridstep.scenario.profiles.time_columns import names_a_time
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats

NUMBER = re.compile(r"[+\u2212-]?[.,]?[0-9][0-9.,' ]{0,40}(?:[eE][+-]?[0-9]+)?")
UNIT_HEADING = re.compile(r"units?|uom|units?_of_measure(?:ment)?|unit[e\xe9\xe0]|einheit|eenheid|enhet|unidade?")
_SUMMARY = re.compile(r"(?:totals?|sum|summe|gesamt|average|mean|min(?:imum)?|max(?:imum)?)\b", re.IGNORECASE)
_STARTS_A_NUMBER = re.compile(r"[+\u2212-]?[.,]?[0-9]")
_LEGEND = re.compile(r"([^\d\s:][^:]{0,60}):\s+(\S.*)", re.DOTALL)
_QUOTED_ROW = re.compile(r'"[^"\n]*,""(?:[^"\n]|"")*"\n')
_MARKUP = re.compile(r'\s*+(?:(?P<XML><\?xml|<feed)|(?P<JSON>(?:\[\s*+)?\{\s*+"))')
_LONGEST_NOTE = 1000
_MAX_STACKED = 4
_TEKTRONIX_WIDTH = 6  # columns for each channel: a setting, its value, its unit, the time, the sample and a gap


@dataclass
class Sheet:
    """A table, with the settings that its file gives outside it, such as "Sample Interval" or "GHI Units"."""

    table: Table
    settings: dict[str, list[str]] = field(default_factory=dict)  # by `heading_key`
    legend: dict[str, str] = field(default_factory=dict)  # what the lines below the data say of each heading
    notes: list[str] = field(default_factory=list)  # the lines above the header
    has_sample_numbers: bool = False  # the first column counts the samples
    stacked: list[list[str]] = field(default_factory=list)  # more rows of headings, above and below the header

    def index(self, column: Column) -> int:
        if isinstance(column, str):
            return self.table.index(column)
        if column > len(self.table.titles):
            raise InputError(f"there is no column {column}; it has {len(self.table.titles)}.")
        return column - 1

    def name(self, index: int) -> str:
        """How messages name a column."""
        return f"column '{self.table.titles[index][:80]}'" if self.table.titles[index] else f"column {index + 1}"

    def with_rows(self, rows: list[Row]) -> Sheet:
        return dataclasses.replace(self, table=dataclasses.replace(self.table, rows=rows))

    def without_empty_end(self, columns: list[int]) -> Sheet:
        """Of tables that stand side by side, the shorter ends in rows with nothing in its columns."""
        rows, end = self.table.rows, len(self.table.rows)
        while end > 1 and not any(rows[end - 1][1][column] for column in columns):
            end -= 1
        return self.with_rows(rows[:end])

    def with_decimal(self, decimal: str | None) -> Sheet:
        return dataclasses.replace(self, table=dataclasses.replace(self.table, decimal=decimal))

    def numbers(self, index: int, written: str | None, unit: str) -> Floats:
        """A column in `unit`. Its numbers are in the unit `written`, unless a cell has its own."""
        units = [written if k == index else None for k in range(len(self.table.units))]
        headings = [heading or str(k + 1) for k, heading in enumerate(self.table.headings)]
        table = dataclasses.replace(self.table, headings=headings, units=units, are_units_checked=True)
        try:
            return table.numbers(index, unit)
        except AmbiguousNumber as error:
            raise InputError(f'{error} Or name the decimal mark: decimal = "." or ",".') from None

    def doubts_of_decimal(self, index: int) -> list[str]:
        """A warning if a point is decimal only by default, and the column speaks against that."""
        rows = self.table.rows
        if self.table.decimal or not (pair := could_group_thousands([cells[index] for _, cells in rows])):
            return []
        if Marks.proved_by(cell for _, cells in rows for cell in cells).decimal:
            return []
        return [
            f"{self.name(index)}: '{pair[0]}' is read as {float(pair[0]):g}, but beside '{pair[1]}' its point may "
            'group thousands. If it does, give decimal = ","; else give decimal = ".".'
        ]

    def unit_below(self, index: int) -> str | None:
        """The unit that a row of units gives for a column."""
        return self.table.units[index] if self.table.headings[index] == self.table.titles[index] else None

    def setting(self, *names: str) -> str | None:
        return next((self.settings[name][0] for name in names if name in self.settings), None)

    def stated_unit(self, index: int) -> str | None:
        """The unit that the file gives for a column outside its heading."""
        key = heading_key(self.table.titles[index])
        if in_legend := BRACKETS.findall(self.legend.get(key, "")):
            return str(in_legend[-1]) if is_known(in_legend[-1]) else None
        channels = [text.rpartition(":")[2] for text in self.settings.get("vertical_units", [])]  # also CH1:V
        return self.setting(f"{key}_units", f"{key}_unit") or (
            channels[index - 1] if 0 < index <= len(channels) else None
        )


def read_sheet(text: str, keys: ProfileKeys) -> Sheet:
    if _QUOTED_ROW.match(text):  # a spreadsheet took each row for one cell, and saved it so
        text = re.sub(r'(?m)^"(.*)"$', lambda row: row[1].replace('""', '"'), text)
    first = next(top_rows(text[:1000], ","), (0, [""]))[1]
    if first[0] == "Record Length" and len(first) >= _TEKTRONIX_WIDTH - 1 and all(map(NUMBER.fullmatch, first[3:5])):
        return _tektronix_sheet(read_rows(text, ","))
    if epw.is_weather_file(text):
        return Sheet(epw.read_table(text))
    if nem12.is_meter_file(text):
        return Sheet(nem12.read_table(text, keys))
    named = next((column for column in (keys.column, *keys.time_column) if isinstance(column, str)), None)
    if named is not None:
        delimiter, (header_line, header) = _find_header(text, named, keys.delimiter)
        rows = read_rows(text, delimiter)
    else:
        delimiter = keys.delimiter or _find_delimiter(text, keys)
        rows = read_rows(text, delimiter)
        header_line, header = (_header_above_days if keys.last_column else _header_above_data)(rows, keys)
    above, body = [cells for line, cells in rows if line < header_line], [row for row in rows if row[0] > header_line]
    settings = _settings(above, header)
    is_rigol = header[0] == "X" or "increment" in map(heading_key, header)
    has_sample_numbers = is_rigol and bool(body) and body[0][1][0].lower() in ("sequence", "counter")
    if has_sample_numbers:
        settings |= _sequence_settings(header, body.pop(0)[1])
    lower = _lower_headings(header, body)
    upper = above[-_MAX_STACKED:]
    stacked = [row for row in upper if not row[0] or (len(row) == len(header) and (lower or not any(header)))] + lower
    if lower:
        header, body = [lower[-1][0], *header[1:]], body[len(lower) :]
    end = _end_of_data([cells for _, cells in body], len(header))
    notes = (_LEGEND.fullmatch(delimiter.join(cells)) for _, cells in body[end:])
    legend = {heading_key(note[1]): note[2] for note in notes if note}
    table = make_table(header, body[:end], delimiter)
    if len(table.rows) > 1 and table.units[0] == "TS" and not table.rows[0][1][0]:
        del table.rows[0]  # Campbell's loggers say here how each column was sampled
    lines_above = [delimiter.join(cells)[:_LONGEST_NOTE].lstrip("# ") for cells in above]
    return Sheet(table, settings, legend, lines_above, has_sample_numbers, stacked)


def _lower_headings(header: list[str], body: list[Row]) -> list[list[str]]:
    """In a header of several rows, as pandas and SMA write it, only the last row names the column of times."""
    for count, (_, cells) in enumerate(body[:_MAX_STACKED], 1):
        if any(_STARTS_A_NUMBER.match(cell) or is_timestamp(cell) for cell in cells):
            break
        if cells[0]:
            is_units = count == 1 and is_known(cells[0].strip("[]()"))
            is_above_times = count < len(body) and is_timestamp(body[count][1][0])
            if is_above_times and not is_units and (not header[0] or len(cells) == 1):
                return [cells for _, cells in body[:count]]
    return []


def _end_of_data(rows: list[list[str]], width: int) -> int:
    """The count of rows above the legends, notices and totals. Below a legend, a short line may hold a number too."""
    end = len(rows)
    # Where each row begins with a label, that may read like a legend or a total.
    places = next(
        filter(None, ([k for k, cell in enumerate(cells) if _STARTS_A_NUMBER.match(cell)] for cells in rows)), [0]
    )
    for position in range(len(rows) - 1, 0, -1):
        cells = rows[position]
        if places[0] > 0 and places[-1] < len(cells) and all(_STARTS_A_NUMBER.match(cells[k]) for k in places):
            break
        if not _is_data(cells):
            end = position if end == position + 1 or _LEGEND.match(cells[0]) else end
        elif len(cells) >= width or cells[0][:1].isdigit() or _is_value(cells[0]) or any(map(is_timestamp, cells)):
            break
    return end


def _find_header(text: str, named: str, delimiter: str | None) -> tuple[str, Row]:
    try:
        return find_header(text, named, lambda cells: any(map(names_a_time, cells)), delimiter)
    except InputError as error:
        if markup := _MARKUP.match(text):
            raise InputError(f"this is {markup.lastgroup}, which is not read; export the data as CSV.") from None
        raise InputError(f"{error} A column can also be given by its number, as in column = 2.") from None


def _is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or is_timestamp(cell)


def _is_data(cells: list[str]) -> bool:
    """Whether a row may be one of values, even a faulty one, and not a legend, a notice or a total."""
    if _SUMMARY.match(cells[0]) or _LEGEND.match(cells[0]):
        return False
    return cells[0][:1].isdigit() or any(map(_is_value, cells[1:])) or bool(NUMBER.fullmatch(cells[0]))


def _find_delimiter(text: str, keys: ProfileKeys) -> str:
    """The one that parts most rows into values. A comma comes last, as it may be decimal."""
    counts = {
        delimiter: Counter(
            sum(map(_is_value, cells)) for _, cells in top_rows(text, delimiter) if len(cells) > 1 and _is_data(cells)
        )
        for delimiter in (*(mark for mark in DELIMITERS if mark != ","), ",", " ")
    }
    most = max(count.total() for count in counts.values())
    delimiter = next(mark for mark, count in counts.items() if 2 * count.total() >= most) if most else ";"
    if delimiter in ", " and keys.column == 1 and not keys.time_column and set(counts[delimiter]) <= {2}:
        raise InputError(
            f"'{delimiter}' could stand between two columns or within one number; "
            f'give delimiter = "{delimiter}" for two columns, or ";" for one.'
        )
    return delimiter


def _header_above_data(rows: list[Row], keys: ProfileKeys) -> Row:
    """For columns that are given by number. A file with no header gets an empty one."""
    lead = int(keys.time_column[0]) - 1 if keys.time_column else 0
    rows = [row for row in rows if not is_comment(row[1])]
    if not keys.time_column and not any(_is_value(cells[0]) for _, cells in rows):
        lead = int(keys.column) - 1  # the first column names the meter
    for position, (line, cells) in enumerate(rows):
        below = rows[position + 1][1] if position + 1 < len(rows) else []
        is_title = any(map(names_a_time, below)) and not any(map(_is_value, below))
        is_setting = len(cells) < int(keys.column) <= len(below) and not any(map(_is_value, below))
        if lead < len(cells) and _is_value(cells[lead]) and not is_title and not is_setting:
            # The header may have a row of units below it.
            for header in rows[max(position - 2, 0) : position]:
                is_last = header is rows[position - 1]
                has_units = any(map(is_known, (cell.strip("[]()") for cell in rows[position - 1][1])))
                has_units &= any(map(names_a_time, header[1]))
                if len(header[1]) >= len(cells) and (has_units or (is_last and not any(map(_is_value, header[1])))):
                    return header
            return line - 1, [""] * max(
                len(cells) for _, cells in rows[position:] if _is_data(cells) or cells is rows[position][1]
            )
    raise InputError(f"no row has a number or a time in column {lead + 1}; correct column or time_column.")


def _header_above_days(rows: list[Row], keys: ProfileKeys) -> Row:
    """For a table with a row for each day, whose headings are themselves times or numbers."""
    before = int(keys.column) - 1
    for position, (line, cells) in enumerate(rows):
        if len(cells) > before + 1 and any(is_timestamp(as_date_text(cell)) for cell in cells[:before]):
            has_header = position > 0 and len(rows[position - 1][1]) > before + 1
            return rows[position - 1] if has_header else (line - 1, [""] * max(len(row) for _, row in rows))
    raise InputError("with last_column, each row needs a date to the left of its values; correct column.")


def _settings(above: list[list[str]], header: list[str]) -> dict[str, list[str]]:
    """Settings are rows of a name and values, a row of names above one of values, `name = value` or `unit: kW`."""
    notes = (_LEGEND.fullmatch(cells[0].lstrip("# ")) for cells in above if len(cells) == 1)
    settings = {
        heading_key(note[1]): [note[2]] for note in notes if note and UNIT_HEADING.fullmatch(heading_key(note[1]))
    }
    settings |= {heading_key(cells[0].strip("#: ")): cells[1:] for cells in above if len(cells) > 1 and cells[1]}
    for names, values in itertools.pairwise(above):
        if len(names) > 2 and not (is_known(names[1]) or NUMBER.fullmatch(names[1])):
            settings |= {heading_key(name): [value] for name, value in zip(names, values, strict=False) if value}
    pairs = (cell.partition("=") for cells in (*above, header) for cell in cells)
    return settings | {heading_key(name): [value.strip()] for name, _, value in pairs if value.strip()}


def _sequence_settings(header: list[str], cells: list[str]) -> dict[str, list[str]]:
    """Rigol's oscilloscopes number their samples, and put units, a start and an increment below the header."""
    below = dict(zip(map(heading_key, header), cells, strict=False))
    return {key if key in ("start", "increment") else f"{key}_unit": [cell] for key, cell in below.items() if cell}


def _tektronix_sheet(rows: list[Row]) -> Sheet:
    """Tektronix's TDS oscilloscopes write no header. Each channel's settings stand to the left of its samples."""
    width = len(rows[0][1])
    header, settings = [""] * width, dict[str, list[str]]()
    for first in range(0, width - 4, _TEKTRONIX_WIDTH):
        own = {heading_key(cells[first]): cells[first + 1] for _, cells in rows[:30] if len(cells) > first + 1}
        name = own.get("source") or f"CH{first // _TEKTRONIX_WIDTH + 1}"
        header[first + 3 : first + 5] = "time", name
        settings |= {f"{heading_key(name)}_unit": [own["vertical_units"]]} if own.get("vertical_units") else {}
    return Sheet(make_table(header, [row for row in rows if len(row[1]) > 3], ","), settings)
