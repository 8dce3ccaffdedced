"""Reads a CSV table as spreadsheets really save it, and refuses what could be read in two ways."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gridstep.files.csv_numbers import AmbiguousNumber, Marks, is_in_doubt, with_point
from gridstep.files.text_files import read_text
from gridstep.files.unit_names import BRACKETS, is_known, symbols
from gridstep_core.errors import InputError, located, suggest
from gridstep_core.fields import Floats
from gridstep_core.units import conversion_factor, parse_quantity, unit_in_heading

REMARKS = ("description", "comment", "comments", "note", "notes", "remark", "remarks")  # columns that are passed over
MAX_MEBIBYTES = 128
MAX_CELLS = 20_000_000
MAX_LINES = 5_000_000
_MAX_LINES_ABOVE_HEADER = 200
_TOP_CHARACTERS = 1 << 20
_LONGEST_HEADING = 300
DELIMITERS = (";", "\t", ",", "|")
_HEADING_WITH_UNIT = re.compile(r"(.*?)\s*[\[(]([^\d\])][^\])]*|1/[^\])]+)[\])]", re.DOTALL)
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")  # of East Asian keyboards
_NUMBER = re.compile(r"[+-]?[0-9]*[.,]?[0-9]")
# #N/A is a value, as are a spreadsheet's errors in other languages.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$|[\xa1\xbf]?[A-Z\xc0-\xde\u0410-\u042f/0]+[!?]$|\u041d/\u0414$)")
_SWITCHES = {"true": 1.0, "false": 0.0}
_END = "\ue000"  # a line after the last, which an open quote would swallow

Row = tuple[int, list[str]]  # with its line number


@dataclass
class Table:
    """Headings are matched whatever their letter case, and may carry a unit: "power [kW]"."""

    titles: list[str]  # the header's cells as they are written
    headings: list[str]  # the same without a unit at the end
    units: list[str | None]
    rows: list[Row]
    delimiter: str
    are_units_checked: bool = False  # `units` are Gridstep's own symbols, with no letter case to mend
    decimal: str | None = None  # the decimal mark, if the user has given it
    _marks: dict[int | None, Marks] = field(default_factory=dict)  # by column; None is the whole table

    def find(self, heading: str) -> int | None:
        name, unit = _heading(heading)
        matches = [
            index
            for index, known in enumerate(self.headings)
            if heading_key(known) == heading_key(name)
            and (unit is None or heading_key(unit) == heading_key(self.units[index] or ""))
        ]
        if len(matches) > 1:
            raise InputError(f"two columns are called '{heading}'; rename one, or in a profile give its number.")
        return matches[0] if matches else None

    def find_loosely(self, heading: str) -> int | None:
        """As `find`, but "Load" and "Load - zone" also find the column "Load [MW] - zone"."""
        if (index := self.find(heading)) is not None:
            return index
        matches = [index for index, title in enumerate(self.titles) if heading_key(heading) in _names(title)]
        if len(matches) > 1:
            raise InputError(f"'{heading}' fits {len(matches)} columns; give all of one's heading, or its number.")
        return matches[0] if matches else None

    def index(self, heading: str) -> int:
        if (index := self.find_loosely(heading)) is None:
            raise InputError(f"there is no column '{heading}'. {suggest(heading, self.headings)}")
        return index

    def number(self, cell: str, column: int, unit: str) -> float:
        """The value of one cell in `unit`. A unit in the cell itself overrules the heading's."""
        if not cell:
            raise InputError("the cell is empty; fill it or remove the row.")
        if not unit and cell.lower() in _SWITCHES:
            return _SWITCHES[cell.lower()]
        text = with_point(cell, self._marks_for(column) if is_in_doubt(cell) else None)
        if self.units[column] and text[-1] in "0123456789." and ":" not in text:
            text = f"{text} {self._unit(column, unit)}"
        return parse_quantity(text, unit)

    def numbers(self, column: int, unit: str) -> Floats:
        if self.units[column]:
            with located(f"column '{self.headings[column]}'"):
                conversion_factor(self._unit(column, unit), unit)
        values = np.empty(len(self.rows))
        for position, (line, cells) in enumerate(self.rows):
            try:
                values[position] = self.number(cells[column], column, unit)
            except InputError as error:
                kind = AmbiguousNumber if isinstance(error, AmbiguousNumber) else InputError
                raise kind(f"line {line}, column '{self.headings[column]}': {error}") from None
        return values

    def _unit(self, column: int, unit: str) -> str:
        written = self.units[column] or ""
        return (
            written
            if self.are_units_checked
            else unit_in_heading(symbols(written), unit, self.headings[column].isupper())
        )

    def _marks_for(self, column: int) -> Marks:
        """The marks that the column proves, or else the table. Between commas, a point is decimal by default."""
        if self.decimal:
            return Marks.given(self.decimal)
        for scope in (column, None):
            if scope not in self._marks:
                cells = (cell for _, row in self.rows for cell in (row if scope is None else row[scope : scope + 1]))
                self._marks[scope] = Marks.proved_by(cells)
            if self._marks[scope].decimal:
                return self._marks[scope]
        return Marks(frozenset("." if self.delimiter == "," else ""), frozenset())


def heading_key(heading: str) -> str:
    """The form in which headings are compared: letter case, spaces, - and _ make no difference."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", heading).strip().casefold())


def _names(title: str) -> set[str]:
    """The keys by which a column can be named: its whole heading, that without brackets, and what precedes a unit."""
    if len(title) > _LONGEST_HEADING:
        return {heading_key(title)}
    title = title.translate(_WIDE_BRACKETS)
    if not BRACKETS.search(title):
        name, _, unit = title.rpartition(" in ")
        return {heading_key(title), heading_key(name if name and is_known(unit) else title)}
    return set(map(heading_key, (title, _heading(title)[0], BRACKETS.sub("", title), BRACKETS.split(title)[0])))


def _heading(cell: str) -> tuple[str, str | None]:
    match = _HEADING_WITH_UNIT.fullmatch(cell.translate(_WIDE_BRACKETS)) if len(cell) <= _LONGEST_HEADING else None
    return (match[1], match[2].strip().removeprefix("in ").strip("-") or None) if match else (cell, None)


def _split(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that have content, without their empty cells at the end."""
    line = 1

    def lines() -> Iterator[str]:
        for number, content in enumerate(io.StringIO(text), 1):
            yield _without_open_quote(content, delimiter) if number == line and "#" in content else content

    reader = csv.reader(lines() if "#" in text else io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and (cells[-1][0] != "-" or "".join(cells).strip("-")):  # dashes alone are a rule, or no units
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line}: a cell is too long to be one; look for a quote that is not closed.") from None


def _without_open_quote(first_line: str, delimiter: str) -> str:
    """A comment ends with its line, so a quote in it must not take the rows below into a cell."""
    if '"' not in first_line or not first_line.lstrip(" ").startswith("#"):
        return first_line
    cells, *following = csv.reader([first_line, _END], delimiter=delimiter, skipinitialspace=True)
    return first_line if following or not is_comment([cell.strip() for cell in cells]) else first_line.replace('"', "'")


def read_table(path: Path, expected: str) -> Table:
    """The table whose header is the row that has the heading `expected`. Titles above it are passed over."""
    text = read_table_text(path, expected)
    delimiter, (header_line, header) = find_header(text, expected)
    return make_table(header, [row for row in read_rows(text, delimiter) if row[0] > header_line], delimiter)


def read_table_text(path: Path, expected: str) -> str:
    text = read_text(path, MAX_MEBIBYTES, expected)
    if (lines := text.count("\n")) > MAX_LINES:
        raise InputError(f"has {lines:,} lines, and the limit is {MAX_LINES:,}; keep only the part that is needed.")
    return text


def read_rows(text: str, delimiter: str) -> list[Row]:
    if (count := text.count("\n") + text.count(delimiter)) > MAX_CELLS:
        raise InputError(f"has {count:,} cells, and the limit is {MAX_CELLS:,}; keep only the part that is needed.")
    *rows, (last_line, last) = _split(f"{text}\n{_END}", delimiter)
    if last != [_END]:
        raise InputError(f"line {last_line}: a quote opens here and never closes.")
    return rows


def top_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows among which a header may stand."""
    top = "\n".join(text[:_TOP_CHARACTERS].split("\n")[: _MAX_LINES_ABOVE_HEADER + 1])
    return _split(top, delimiter) if delimiter in top or delimiter == "," else iter(())


def is_comment(cells: list[str]) -> bool:
    """Beside a number, ##### is what a spreadsheet saves for a time that it cannot show."""
    if not _COMMENT.match(cells[0]):
        return False
    return not (re.fullmatch("#{5,}", cells[0]) and any(map(_NUMBER.match, cells[1:])))


def make_table(header: list[str], rows: list[Row], delimiter: str) -> Table:
    """From the header and the rows below it, of which the first may hold units."""
    rows = [row for row in rows if row[1] != header and not is_comment(row[1])]
    if not rows:
        raise InputError("there is no row below the header; add the data.")
    for line, cells in rows:
        if len(cells) > len(header):
            advice = "a decimal comma needs semicolons between the cells" if delimiter == "," else "head each column"
            raise InputError(f"line {line} has {len(cells)} cells under {len(header)} headings; {advice}.")
    if len(header) * len(rows) > MAX_CELLS:
        raise InputError(f"has more than the limit of {MAX_CELLS:,} cells; keep only the part that is needed.")
    for _, cells in rows:
        cells += [""] * (len(header) - len(cells))
    headings, units = zip(*map(_heading, header), strict=True)
    table = Table(header, list(headings), list(units), rows, delimiter)
    _take_row_of_units(table)
    return table


def _take_row_of_units(table: Table) -> None:
    """Loggers put units below the header. A row of names such as A, C and V is none, so it needs another sign."""
    line, cells = table.rows[0]
    units = [cell.strip("[]()-") for cell in cells]
    has_time = any(re.fullmatch("[mµμu]?s|min|h|hh:mm.*|TS", symbols(unit)) for unit in units)
    is_marked = units != cells or not cells[0] or has_time
    is_named = table.find("name") is not None and units[table.index("name")] == cells[table.index("name")] != ""
    if is_named or not is_marked or len(table.rows) < 2 or not any(map(is_known, units)):
        return
    if any(re.match(r"[+.,]?[0-9](?!/)", unit) for unit in units):
        return
    for column, unit in enumerate(units):
        if unit and table.units[column] and not is_known(table.units[column] or ""):  # a name, as in X(CH1)
            table.headings[column], table.units[column] = table.titles[column], None
        if unit and table.units[column] not in (None, unit):
            raise InputError(f"line {line}: the unit '{unit}' is not that in its heading; keep one.")
        table.units[column] = table.units[column] or unit or None
    del table.rows[0]


def find_header(
    text: str, expected: str, is_likely: Callable[[list[str]], bool] = bool, given_delimiter: str | None = None
) -> tuple[str, Row]:
    """The delimiter, and the row that has the heading `expected`.

    A title may hold that word too. So a row that `is_likely` wins, then one that has just that heading, then the one
    with the most headings, and of those the last before the data.
    """
    best: tuple[tuple[bool, bool, bool, int, int], str, Row] | None = None
    seen: list[str] = []
    wanted = {heading_key(expected), heading_key(_heading(expected)[0])}
    for delimiter in given_delimiter or DELIMITERS:
        rows_of_numbers, taken = 0, []
        for line, cells in top_rows(text, delimiter):
            is_remark = is_comment(cells)  # numpy.savetxt writes its header as one
            if is_remark and cells[0] != "#":
                cells[0] = cells[0].lstrip("# ")
            if any(wanted.intersection(_names(cell)) for cell in cells) and cells not in taken:
                is_exact = any(heading_key(_heading(cell)[0]) in wanted for cell in cells)
                rank = (is_likely(cells), not is_remark and len(cells) > 1, is_exact, len(cells), -rows_of_numbers)
                if best is None or rank > best[0] or (rank == best[0] and delimiter == best[1] and len(cells) > 1):
                    best = rank, delimiter, (line, cells)
                taken.append(cells)
            elif any(map(_NUMBER.match, cells)):
                rows_of_numbers += bool(taken)
            elif len(cells) > 1:
                seen += [cell[:_LONGEST_HEADING] for cell in cells]
    if best is None:
        hint = suggest(expected, seen) if seen else "It needs a row of headings, with commas, semicolons or tabs."
        raise InputError(f"no header row has a column '{expected}'. {hint}")
    return best[1], best[2]
