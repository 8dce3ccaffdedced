"""Decides which columns of a table hold its time."""

from __future__ import annotations

import itertools
import json
import re
from dataclasses import dataclass, field

from gridstep.files.csv_tables import Table, heading_key
from gridstep.files.timestamps import as_date_text, is_time_of_day, is_timestamp, split_range
from gridstep.files.unit_names import BRACKETS, fitting
from gridstep_core.errors import InputError
from gridstep_core.units import parse_quantity

_USUAL = re.compile(r"t|_?time|time_?stamp|seconds|date_?/?_?time|date_(?:and|&)_time")
# These headings win over any other, also with a unit after them.
_PLAINEST = re.compile(
    r"(?:t|time|time_?stamp|seconds|date[_/]?time)(?:(?:_in_|_|_?/_?)(?:[mun\u03bc]?s|sec|seconds|min|minutes|h|hours))?"
)
_OTHER = re.compile(r"x|x_axis|mtu|zeit|uhrzeit|zeitstempel|heure|horodate|(?:elapsed|relative|local|utc)_time|elapsed")
_DATE = re.compile(r"date|datum|fecha|day|read_date|local_date|settlement_?date")
_START = re.compile(
    r"(?:.*_)?(?:start|from|beginn?|beginning|anfang|von|van|d[e\xe9]but|desde|inicio|inizio)(?:_.*)?"
    r"|start(?:time|date|zeit|datum)|(?:period|interval)start"
)
_END = re.compile(
    r"(?:.*_)?(?:ende?|ending|to|until|bis|tot|einde?|fine?|hasta|slutt?)(?:_.*)?"
    r"|end(?:time|date|zeit|datum)|(?:period|interval|hour)end(?:ing)?"
)
PARTS = {
    "year": re.compile("years?|yr|yyyy|jahr"),
    "month": re.compile("months?|mo|mon|monat"),
    "day": re.compile("days?|dy|doy|day_of_year|tag"),
    "hour": re.compile("hours?|hr|hh|hour_?(?:ending|beginning|of_day)|stunde"),
    "minute": re.compile("minutes?|min|mn"),
    "second": re.compile("seconds?|sec"),
}


@dataclass
class TimeColumns:
    """The cells of `start` are joined into one time, as are those of `end`. `parts` has numbers, such as the hour."""

    start: list[int] = field(default_factory=list)
    end: list[int] = field(default_factory=list)
    parts: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    is_verbatim: bool = False  # the cells go to `time_format` as they are

    @property
    def all(self) -> list[int]:
        return sorted({*self.start, *self.end, *self.parts.values()})


def plain_name(title: str) -> str:
    """A heading's key without its unit: "Time (ms)", "time_ms" and "time in ms" are all "time"."""
    name = BRACKETS.split(title[:100])[0].strip()
    match = re.fullmatch(r"(.+?)(?:\s+in\s+|\s*/\s*|[_ ])([^\s_]+)", name)
    is_unit = match and (fitting(match[2].lower(), "s") or match[2].upper() == "UTC")
    if match and is_unit and match[1] == "in":  # Rohde & Schwarz head their times "in s"
        return "time"
    return heading_key(match[1] if match and is_unit else name)


def names_a_time(title: str) -> bool:
    name = plain_name(title)
    return any(pattern.fullmatch(name) for pattern in (_USUAL, _OTHER, _DATE, PARTS["hour"], PARTS["second"]))


def is_usual(title: str) -> bool:
    """Whether numbers under this heading are seconds unless it says otherwise."""
    return bool(_USUAL.fullmatch(plain_name(title)))


def names_an_end(title: str) -> bool:
    return bool(_END.fullmatch(plain_name(title)))


def find_time_columns(table: Table, given: list[int], value_column: int) -> TimeColumns | None:
    names, first = [plain_name(title) for title in table.titles], table.rows[0][1]
    others = [index for index in range(len(names)) if index != value_column]
    stamped = [index for index in others if is_timestamp(first[index])]
    clocks = [index for index in stamped if is_time_of_day(split_range(first[index])[0])]
    if clocks or any(map(PARTS["hour"].fullmatch, names)):  # beside a time of day, a date may be a number
        stamped += [k for k in others if _DATE.fullmatch(names[k]) and as_date_text(first[k]) != first[k]]
    dates = [index for index in stamped if ":" not in first[index]]
    parts = {
        part: index
        for part, pattern in PARTS.items()
        for index in reversed(others)
        if pattern.fullmatch(names[index])
        and index not in stamped
        and (part == "month" or first[index].lstrip("+-.")[:1].isdigit())
    }

    def called(pattern: re.Pattern[str], among: list[int]) -> list[int]:
        return [index for index in among if pattern.fullmatch(names[index])]

    if len(given) > 1:
        return _several(given, parts, stamped)
    found = given or _usual_columns(table, called(_USUAL, others), stamped, parts)
    if not given and (plain := _plain_choice(table, found, stamped, parts, value_column)):
        return plain
    if found and not given and found[0] in parts.values() and len(parts) > 1 and not _counts_on(table, found[0], parts):
        found = []  # the seconds of a date in several columns
    if not found:
        # A time that never changes is that of the query or the export.
        moving = [k for k in stamped if any(cells[k] != first[k] for _, cells in table.rows)] or stamped
        starts = called(_START, [index for index in moving if index not in dates]) or called(_START, moving)
        found = starts or clocks or called(_OTHER, others) or called(_DATE, stamped) or moving
        found = found or ([] if parts else called(_DATE, others))
    if len(found) > 1 and len({names[index] for index in found}) == 1:  # each channel has a time of its own
        found = [index for index in found if index < value_column][-1:]
    if not found and not any(names) and value_column:
        found = [0]
    if not found and parts.keys() - {"year", "month"}:
        return TimeColumns(list(parts.values())) if len(parts) == 1 else TimeColumns(parts=parts)
    if len(found) != 1:
        return None
    (start,) = found
    ends = [] if names_an_end(table.titles[start]) or start not in stamped else called(_END, stamped)
    ends.sort(key=lambda index: index < start)  # of tables side by side, each has its own
    if start in clocks:
        day = (called(_START, dates) or called(_DATE, dates) or dates)[:1]
        end = [index for index in ends if index in clocks][:1]
        day_parts = {part: index for part, index in parts.items() if part in ("year", "month", "day")}
        end_day = [index for index in ends if index in dates][:1] if end else []
        return TimeColumns([*day, start], end_day + end, day_parts if "day" in parts and not day else {})
    if start in dates and "hour" in parts and not given:
        return TimeColumns([start], parts={part: parts[part] for part in ("hour", "minute", "second") if part in parts})
    return TimeColumns([start], ends[:1])


def _is_plainest(table: Table, column: int) -> bool:
    return bool(_PLAINEST.fullmatch(heading_key(table.headings[column])))


def _usual_columns(table: Table, usual: list[int], stamped: list[int], parts: dict[str, int]) -> list[int]:
    """Of the columns with a usual heading for a time, those that are left once the plainest has won."""
    has_date = "date" in map(heading_key, table.headings)
    if len(usual) > 1 or stamped or parts or has_date:  # T is then a temperature, unless it behaves as a time
        is_dated = "month" in parts or any(":" in table.rows[0][1][index] for index in stamped)
        is_alone = sum(_is_plainest(table, index) for index in usual) == 1
        usual = [
            index
            for index in usual
            if table.headings[index] != "T" or index in stamped or (is_alone and _is_elapsed(table, index, is_dated))
        ]
    plainest = [index for index in usual if _is_plainest(table, index)]
    return plainest if len(plainest) == 1 else usual


def _plain_choice(
    table: Table, usual: list[int], stamped: list[int], parts: dict[str, int], value_column: int
) -> TimeColumns | None:
    """A column headed T or date that is the whole time by itself, whatever other columns there are."""
    first = table.rows[0][1]
    if len(usual) == 1 and table.headings[usual[0]] == "T" and usual[0] not in stamped and (stamped or parts):
        return _in_spite_of(table, usual[0], stamped[:1] or list(parts.values()))
    dates = [index for index, heading in enumerate(table.headings) if heading_key(heading) == "date"]
    if len(dates) != 1 or dates == [value_column] or any(_is_plainest(table, index) for index in usual):
        return None
    (date,) = dates
    is_day = date in stamped and ":" not in first[date]
    if date in stamped and not is_day:
        ends = [index for index in stamped if names_an_end(table.titles[index]) and ":" in first[index]]
        return TimeColumns([date], ends[:1])
    seconds = [] if is_day else _rising(table, date)
    is_day_of_month = "month" in parts and max(seconds, default=0) <= 31
    if not _are_distinct(table, date) or not (is_day or (seconds and not is_day_of_month)):
        return None
    hours = [index for index in stamped if ":" in first[index]] + [parts[part] for part in parts if part == "hour"]
    if is_day and hours:
        is_clock = hours[0] not in stamped or is_time_of_day(split_range(first[hours[0]])[0])
        return _in_spite_of(table, date, [date, hours[0]] if is_clock else hours[:1])
    return TimeColumns([date])


def _in_spite_of(table: Table, column: int, rivals: list[int]) -> TimeColumns:
    """The time is in `column` alone, with a warning that names what else it could be."""
    title, others = table.titles[column], [table.titles[index] for index in rivals]
    warning = (
        f"its time is read from column '{title}' alone. To confirm that, give time_column = {json.dumps(title)}; "
        f"else name others, as in time_column = {json.dumps(others)}."
    )
    return TimeColumns([column], warnings=[warning])


def _are_distinct(table: Table, column: int) -> bool:
    """Whether each row has a date of its own, so that it needs no time of day."""
    return len({cells[column] for _, cells in table.rows}) == len(table.rows) > 2


def _rising(table: Table, column: int) -> list[float]:
    """The numbers of a column if they rise and never fall, and else none."""
    try:
        numbers = [parse_quantity(cells[column], "s") for _, cells in table.rows]
    except InputError:
        return []
    return numbers if numbers[0] < numbers[-1] and numbers == sorted(numbers) else []


def _is_elapsed(table: Table, column: int, must_be_regular: bool) -> bool:
    """Whether a column headed T is a time. A temperature may rise too, but seldom from zero or in even steps."""
    if table.units[column]:
        return bool(fitting(table.units[column] or "", "s"))
    numbers = _rising(table, column)
    steps = {round(other - one, 9) for one, other in itertools.pairwise(numbers)}
    return bool(numbers) and (not must_be_regular or numbers[0] == 0 or (len(numbers) > 2 and len(steps) == 1))


def _counts_on(table: Table, column: int, parts: dict[str, int]) -> bool:
    """Whether a column of seconds is the whole time: it rises, and passes a minute or is the only part that changes."""
    seconds, others = _rising(table, column), [index for index in parts.values() if index != column]
    are_others_constant = all(len({cells[index] for _, cells in table.rows}) == 1 for index in others)
    return bool(seconds) and (seconds[-1] >= 60 or are_others_constant)


def _several(given: list[int], parts: dict[str, int], stamped: list[int]) -> TimeColumns:
    """Columns that the user lists are a date and a time, or else numbers from the year or the hour down."""
    texts, numbers = [index for index in given if index in stamped], [index for index in given if index not in stamped]
    named = {part: index for part, index in parts.items() if index in numbers}
    if len(named) < len(numbers):
        order = list(PARTS)[3 if texts and texts[0] == given[0] else 0 :]
        if numbers[:2] == [named.get("year"), named.get("day")] and "month" not in named:  # the day of the year
            order = [part for part in order if part != "month"]
        named = dict(zip(order, numbers, strict=False))
    return TimeColumns(texts, parts=named)
