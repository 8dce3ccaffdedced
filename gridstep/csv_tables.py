"""Reads a CSV table as spreadsheets really save it, and refuses what could be read in two ways."""

from __future__ import annotations

import csv
import io
import math
import re
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from gridstep.text_files import read_text
from gridstep_core.errors import InputError, located, suggest
from gridstep_core.fields import Floats
from gridstep_core.units import conversion_factor, parse_quantity

_MAX_MEBIBYTES = 256
_DELIMITERS = (";", "\t", ",", "|")
_HEADER_WITH_UNIT = re.compile(r"(.*?)\s*[\[(]([^\d\])][^\])]*|1/[^\])]+)[\])]")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}(?![0-9eE])")
_SWITCHES = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Table:
    """Headings are matched whatever their letter case, and may carry a unit: "power [kW]"."""

    headings: list[str]
    units: list[str | None]
    rows: list[tuple[int, list[str]]]  # with their line numbers
    delimiter: str

    def find(self, heading: str) -> int | None:
        matches = [index for index, known in enumerate(self.headings) if _key(known) == _key(heading)]
        if len(matches) > 1:
            raise InputError(f"two columns are called '{heading}'; rename one.")
        return matches[0] if matches else None

    def index(self, heading: str) -> int:
        if (index := self.find(heading)) is None:
            raise InputError(f"there is no column '{heading}'. {suggest(heading, self.headings)}")
        return index

    def number(self, cell: str, column: int, unit: str) -> float:
        """One cell in `unit`. A unit in the cell itself overrules the heading's."""
        if not cell:
            raise InputError("the cell is empty; fill it or remove the row.")
        if cell.lower() in _SWITCHES and not unit:
            return _SWITCHES[cell.lower()]
        if self.delimiter != "," and (grouped := _GROUPED.match(cell)) and not self._is_decimal(grouped[0][-4]):
            raise InputError(f"'{cell}' could hold a decimal or a thousands separator; write it without one.")
        text = cell.replace(",", ".") if self._is_decimal(",") else cell
        written = self.units[column]
        return parse_quantity(f"{text} {written}" if written and text[-1] in "0123456789." else text, unit)

    def numbers(self, column: int, unit: str) -> Floats:
        if written := self.units[column]:
            with located(f"column '{self.headings[column]}'"):
                conversion_factor(written, unit)
        values = np.empty(len(self.rows))
        for position, (line, cells) in enumerate(self.rows):
            try:
                values[position] = self.number(cells[column], column, unit)
            except InputError as error:
                raise InputError(f"line {line}, column '{self.headings[column]}': {error}") from None
        return values

    def times_s(self, column: int) -> Floats:
        """Seconds; or clock times; or ISO timestamps, which count from the first row."""
        first = self.rows[0][1][column]
        if not re.search(r"[0-9][:/][0-9]|^[0-9]{4}-[0-9]|[0-9]\.[0-9]+\.[0-9]", first):
            return self.numbers(column, "s")
        times = []
        for line, cells in self.rows:
            with located(f"line {line}"):
                times.append(_seconds_since(cells[column], first))
        return np.array(times)

    def _is_decimal(self, mark: str) -> bool:
        return mark in self._decimal_marks

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """Those that some cell proves to be decimal. Only semicolons leave a lone "1.500" in doubt."""
        cells = (cell for _, row in self.rows for cell in row if not _GROUPED.match(cell))
        marks = {match[1] for cell in cells if (match := re.match(r"[+-]?[0-9]*([.,])[0-9]+(?![0-9.,])", cell))}
        return marks if self.delimiter == ";" or "," in marks else {"."}


def _key(heading: str) -> str:
    return re.sub(r"[\s_-]+", "_", heading.strip().casefold())


def _seconds_since(cell: str, first: str) -> float:
    if clock := re.fullmatch(r"([0-9]{1,4}):([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]+)?))?", cell):
        if not clock[3]:
            raise InputError(f"'{cell}' could be hours or minutes; write hh:mm:ss.")
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    try:
        return (datetime.fromisoformat(cell) - datetime.fromisoformat(first)).total_seconds()
    except (ValueError, TypeError):
        raise InputError(
            f"'{cell}' is not a time that has one meaning; use seconds, or timestamps that all look like "
            "2025-03-01 12:00:00."
        ) from None


def _split(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The rows that have content, without their empty cells at the end."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not re.match(r"#(?![A-Z/0]+[!?]?$)", cells[0]):  # #N/A is a value, not a comment
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; check its quotes.") from None
    return rows


def _is_number(cell: str) -> bool:
    try:
        return math.isfinite(float(cell.replace(",", ".")))
    except ValueError:
        return False


def _heading(cell: str) -> tuple[str, str | None]:
    match = _HEADER_WITH_UNIT.fullmatch(cell)
    return (match[1], match[2].strip()) if match else (cell, None)


def read_table(path: Path, expected: str) -> Table:
    """The header is the first row that has the heading `expected`; titles above it are passed over."""
    text = read_text(path, _MAX_MEBIBYTES)
    top = "\n".join(text.split("\n", 100)[:100])
    seen: list[str] = []
    for delimiter in _DELIMITERS:
        for line, cells in _split(top, delimiter):
            headings, units = zip(*map(_heading, cells), strict=True)
            if len(cells) > 1 and not any(map(_is_number, cells)):
                seen += headings
            if len(cells) > 1 and _key(expected) in map(_key, headings):
                rows = [row for row in _split(text, delimiter) if row[0] > line]
                return Table(list(headings), list(units), _filled(rows, len(cells)), delimiter)
    hint = suggest(expected, seen) if seen else "The file needs a header row with at least two columns."
    raise InputError(f"no header row has a column '{expected}'. {hint}")


def _filled(rows: list[tuple[int, list[str]]], width: int) -> list[tuple[int, list[str]]]:
    if not rows:
        raise InputError("there is no row below the header; add the data.")
    for line, cells in rows:
        if len(cells) > width:
            raise InputError(f"line {line} has {len(cells)} cells under {width} headings; look for a stray comma.")
        cells += [""] * (width - len(cells))
    return rows
