"""Reads a profile's column in the unit of its signal."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridstep.files.csv_tables import heading_key
from gridstep.files.customary_units import customary_factor
from gridstep.files.unit_names import energy_factor
from gridstep.scenario.profiles.column_units import has_units_in_cells, written_unit
from gridstep.scenario.profiles.intervals import (
    GAP,
    from_readings,
    intervals,
    is_cumulative,
    refuse_coarser_series,
    stamps_are_ends,
)
from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep.scenario.profiles.layout import Sheet
from gridstep.scenario.profiles.time_cells import Times
from gridstep_core.errors import InputError, suggest
from gridstep_core.fields import Floats
from gridstep_core.units import describe_unit, format_quantity

_NO_VALUE = re.compile(
    r"|-+|#?n/?a|n/e|nan|null|none|unavailable|unknown|\?|#[a-z/0]+[!?]|[+-]?(?:inf|infinity|\u221e)", re.IGNORECASE
)
_PLACEHOLDER = re.compile(r"-9(?:99+|900)(?:\.0*)?|[+-]?9\.91?0*e\+?37", re.IGNORECASE)  # weather files' and SCPI's
_BRIGHTEST_W_M2 = 2500  # above the peaks that the edges of clouds cause


@dataclass
class Profile:
    """A column as it was read: values in the signal's unit, at seconds into the run."""

    times_s: Floats
    values: Floats
    hold: bool
    reading: str  # how it was read, for `gridstep check`
    warnings: list[str]
    lines: Sequence[int] = ()  # of each value, in a text file
    cells: Sequence[str] = ()  # the text of each value, unless it comes from two readings


def chosen_rows(sheet: Sheet, where: dict[str, list[str]]) -> Sheet:
    rows = sheet.table.rows
    for heading, choices in where.items():
        column = sheet.index(heading)
        found = {cell: heading_key(cell) for cell in {cells[column] for _, cells in rows}}
        for wanted in choices:
            if heading_key(wanted) not in found.values():
                hint = suggest(wanted, sorted(found)[:100])
                raise InputError(f"where: no row has '{wanted}' under '{heading}'. {hint}")
        chosen = set(map(heading_key, choices))
        rows = [row for row in rows if found[row[1][column]] in chosen]
    return sheet.with_rows(rows)


def read_profile(sheet: Sheet, times: Times, keys: ProfileKeys, unit: str) -> Profile:
    column, warnings = sheet.index(keys.column), list(times.warnings)
    rows = sheet.table.rows[:: -1 if times.is_reversed else 1]
    kept = _rows_with_values(sheet.with_rows(rows), times, column, keys, warnings)
    sheet = sheet.with_rows([rows[position] for position in kept])
    written = written_unit(sheet, column, keys, unit, warnings)
    to_energy = energy_factor(written, unit) if written else None
    marks_ends = stamps_are_ends(times, keys, to_energy is not None, warnings)
    is_interval = to_energy is not None or times.is_range or marks_ends or keys.stamp is not None
    if to_energy is None and keys.energy:
        raise InputError(
            f'energy: {sheet.name(column)} holds no energy; give its unit, as in unit = "kWh", or remove this key.'
        )
    if keys.interval and to_energy is None and not marks_ends and not times.is_sampled:
        raise InputError("interval has no effect, as the file has its own times and no energies; remove it.")
    if keys.energy == "cumulative" and (keys.stamp or (keys.interval and not times.is_sampled)):
        raise InputError("stamp and interval have no effect on a meter's readings; remove them.")
    if factor := customary_factor(written or "", unit):
        is_bare = [cells[column][-1] in "0123456789." for _, cells in sheet.table.rows]
        values = sheet.numbers(column, None, unit) * np.where(is_bare, factor, 1.0)
    else:
        values = sheet.numbers(column, written, unit if to_energy is None else written or "")
    warnings += sheet.doubts_of_decimal(column) + _doubts_of_column(sheet, keys)
    times_s, how = times.starts_s[kept], f"in {written or describe_unit(unit)}"
    if unit and not written:
        how = "in the units of its cells" if has_units_in_cells(sheet, column) else f"{how} (it names no unit)"
    origin = times.origin
    with np.errstate(all="ignore"):
        if to_energy is not None and is_cumulative(sheet, column, values, keys, times):
            times_s, values = from_readings(sheet, times_s, values * to_energy, warnings)
            how = f"as a meter's readings {how}"
        elif to_energy is not None or marks_ends:
            starts_s, lengths_s = intervals(rows, times, keys, to_energy is not None, marks_ends)
            if origin and marks_ends and keys.start is None:
                origin = f"{_span(lengths_s[~np.isnan(lengths_s)][0])} before {origin}"
            times_s, lengths_s = starts_s[kept], lengths_s[kept]
            if to_energy is not None:
                refuse_coarser_series(sheet.name(column), kept, times, keys)
                if len(gaps := np.flatnonzero(np.diff(times_s) > GAP * lengths_s[:-1])) and times.ends_s is not None:
                    line = sheet.table.rows[gaps[0]][0]
                    warnings.append(f"no interval follows that of line {line}, so its power holds until the next.")
                values, how = values * to_energy / lengths_s, f"as energy for each interval {how}"
            how += ", each up to its time" * marks_ends
        values = values * keys.scale
    if len(wrong := np.flatnonzero(~np.isfinite(values) | ~np.isfinite(times_s))):
        raise InputError(f"line {sheet.table.rows[wrong[0]][0]}: the value or its time is too large; correct it.")
    if keys.start is not None and times_s[-1] < 0:
        raise InputError(f"start: {keys.start} lies after the last row; choose a time that the file has.")
    if unit == "W/m2" and keys.unit is None and values.max() > _BRIGHTEST_W_M2:
        warnings.append(
            f"{sheet.name(column)} reaches {values.max():g} W/m2, which no sunlight does. Give its true unit, "
            'as in unit = "W/m2", or name the cells that stand for no value with `missing`.'
        )
    hold = is_interval if keys.hold is None else keys.hold
    span = " to ".join(_span(time_s) for time_s in (times_s[0], times_s[-1]))
    extremes = " to ".join(format_quantity(value + 0.0, unit) for value in (values.min(), values.max()))
    reading = (
        f"{sheet.name(column)} {how}{f', times {keys.scale:g}' * (keys.scale != 1)}: {len(values):,} values from "
        f"{extremes}, {'held' if hold else 'interpolated'}, at t = {span}. "
        f"Time from {times.source}{f'; t = 0 is {origin}' * bool(origin)}."
    )
    lines, cells = zip(*((line, cells[column]) for line, cells in sheet.table.rows), strict=True)
    return Profile(times_s, values, hold, reading, warnings, lines, cells if len(cells) == len(values) else ())


def _doubts_of_column(sheet: Sheet, keys: ProfileKeys) -> list[str]:
    """Keysight's oscilloscopes head each channel with its number, which is not its place."""
    number, titles = keys.column, sheet.table.titles
    if isinstance(number, str) or str(number) not in titles or titles[number - 1] == str(number):
        return []
    return [
        f"column = {number} counts from the left, and so is {sheet.name(number - 1)}. For the one headed {number}, "
        f'give column = "{number}"; else give this one by its heading.'
    ]


def _span(time_s: float) -> str:
    return f"{time_s / 3600:,.6g} h" if abs(time_s) >= 3600 else format_quantity(time_s + 0.0, "s")


def _rows_with_values(sheet: Sheet, times: Times, column: int, keys: ProfileKeys, warnings: list[str]) -> list[int]:
    kept, missing, is_warned = [], {text.casefold() for text in keys.missing}, False
    missing |= {text.removesuffix(".0") for text in missing}
    for position, ((line, cells), is_skipped) in enumerate(
        zip(sheet.table.rows, np.isnan(times.starts_s), strict=True)
    ):
        cell = cells[column]
        is_blank = _NO_VALUE.fullmatch(cell)
        if (missing and {cell.casefold(), re.sub(r"\.0*$", "", cell)} & missing) or (is_skipped and is_blank):
            continue
        if is_skipped:
            raise InputError(f"line {line}: the clocks skip this time in that zone; correct time_zone, or the row.")
        if is_blank or (not is_warned and _PLACEHOLDER.fullmatch(cell)):
            cure = f"To pass over such rows, give missing = {json.dumps([*keys.missing, cell])}."
            where = f"line {line}, {sheet.name(column)}"
            if is_blank:
                raise InputError(f"{where}: {f'{cell!r} is not a quantity' if cell else 'the cell is empty'}. {cure}")
            warnings.append(f"{where}: {cell} is read as a value, but often stands for none. {cure}")
            is_warned = True
        kept.append(position)
    if not kept:
        raise InputError(f"{sheet.name(column)} has no value in any row; choose another column.")
    return kept
