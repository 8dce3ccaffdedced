"""Reads a profile's column in the unit of its signal, and turns a meter's energies into powers."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass

import numpy as np

from gridstep.files.csv_tables import heading_key
from gridstep.files.customary_units import customary_factor
from gridstep.files.unit_names import energy_factor
from gridstep.scenario.profiles.column_units import has_units_in_cells, written_unit
from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep.scenario.profiles.layout import Sheet
from gridstep.scenario.profiles.time_cells import Times
from gridstep_core.errors import InputError, suggest
from gridstep_core.fields import Floats
from gridstep_core.units import describe_unit, format_quantity

_NO_VALUE = re.compile(r"|-+|#?n/?a|n/e|nan|null|none|\?|#[a-z/0]+[!?]|[+-]?(?:inf|infinity|\u221e)", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"-9(?:99+|900)(?:\.0*)?|9\.91?0*e\+?37", re.IGNORECASE)  # weather files' and SCPI's
_BRIGHTEST_W_M2 = 2500  # above the peaks that the edges of clouds cause
_GAP = 1.5  # a step this many times its neighbours has lost rows


@dataclass
class Profile:
    """A column as it was read: values in the signal's unit, at seconds into the run."""

    times_s: Floats
    values: Floats
    hold: bool
    reading: str  # how it was read, for `gridstep check`
    warnings: list[str]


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
    is_interval = to_energy is not None or times.is_range or keys.stamp is not None
    if to_energy is None and keys.energy:
        raise InputError(
            f'energy: {sheet.name(column)} holds no energy; give its unit, as in unit = "kWh", or remove this key.'
        )
    if keys.interval and to_energy is None and keys.stamp != "end" and not times.is_sampled:
        raise InputError("interval has no effect, as the file has its own times and no energies; remove it.")
    if keys.energy == "cumulative" and (keys.stamp or (keys.interval and not times.is_sampled)):
        raise InputError("stamp and interval have no effect on a meter's readings; remove them.")
    if factor := customary_factor(written or "", unit):
        is_bare = [cells[column][-1] in "0123456789." for _, cells in sheet.table.rows]
        values = sheet.numbers(column, None, unit) * np.where(is_bare, factor, 1.0)
    else:
        values = sheet.numbers(column, written, unit if to_energy is None else written or "")
    times_s, how = times.starts_s[kept], f"in {written or describe_unit(unit)}"
    if unit and not written:
        how = "in the units of its cells" if has_units_in_cells(sheet, column) else f"{how} (it names no unit)"
    with np.errstate(all="ignore"):
        if to_energy is not None and _is_cumulative(sheet, column, values, keys, times):
            times_s, values = _from_readings(sheet, times_s, values * to_energy)
            how = f"as a meter's readings {how}"
        elif to_energy is not None or keys.stamp == "end":
            times_s, lengths_s = (side[kept] for side in _intervals(rows, times, keys, to_energy is not None))
            if to_energy is not None:
                _refuse_coarser_series(sheet.name(column), kept, times, keys)
                if len(gaps := np.flatnonzero(np.diff(times_s) > _GAP * lengths_s[:-1])) and times.ends_s is not None:
                    line = sheet.table.rows[gaps[0]][0]
                    warnings.append(f"no interval follows that of line {line}, so its power holds until the next.")
                values, how = values * to_energy / lengths_s, f"as energy for each interval {how}"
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
        f"{extremes}, {'held' if hold else 'interpolated'}, at t = {span}. Time from {times.source}."
    )
    return Profile(times_s, values, hold, reading, warnings)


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


def _refuse_coarser_series(name: str, kept: list[int], times: Times, keys: ProfileKeys) -> None:
    """Some meters put hourly energies into every fourth row of a table of quarter hours."""
    strides = np.diff(kept)
    if len(strides) > 1 and strides.min() > 1 and times.ends_s is None and not keys.interval:
        raise InputError(
            f"{name} has a value in only one row of {strides.min()}, so the rows do not show what time each energy "
            'covers; give that, as in interval = "1 h".'
        )


def _is_cumulative(sheet: Sheet, column: int, energies: Floats, keys: ProfileKeys, times: Times) -> bool:
    if keys.energy:
        return keys.energy == "cumulative"
    rises, falls = np.count_nonzero(np.diff(energies) > 0), np.count_nonzero(np.diff(energies) < 0)
    if rises > 10 * falls and (times.ends_s is None or rises > 10):
        raise InputError(
            f"{sheet.name(column)} keeps rising, so it could be a meter's readings or the energy of each interval; "
            'give energy = "cumulative" or "interval".'
        )
    return False


def _from_readings(sheet: Sheet, times_s: Floats, readings: Floats) -> tuple[Floats, Floats]:
    """The mean power from each reading of a meter to the next."""
    if len(readings) < 2:
        raise InputError("one reading of a meter gives no power; add a second.")
    for faults, what in (
        (np.diff(readings) < 0, "the meter's reading falls"),
        (np.diff(times_s) == 0, "the time repeats"),
    ):
        if faults.any():
            raise InputError(f"line {sheet.table.rows[faults.argmax() + 1][0]}: {what}; correct or remove the row.")
    return times_s[:-1], np.diff(readings) / np.diff(times_s)


def _intervals(
    rows: list[tuple[int, list[str]]], times: Times, keys: ProfileKeys, is_energy: bool
) -> tuple[Floats, Floats]:
    """The start and the length of each row's interval."""
    known = np.flatnonzero(~np.isnan(times.starts_s))
    times_s, steps_s = times.starts_s[known], np.diff(times.starts_s[known])
    marks_ends = times.marks_ends if keys.stamp is None else keys.stamp == "end"
    if times.ends_s is not None:
        if marks_ends or keys.interval:
            raise InputError("its rows have a start and an end, so stamp and interval have no effect; remove them.")
        lengths_s = _up_to_ends(times_s, times.ends_s[known])
    elif keys.interval:
        lengths_s = np.full(len(times_s), keys.interval)
    elif not len(steps_s):
        raise InputError('one row does not show how long its interval is; give that, as in interval = "15 min".')
    else:
        lengths_s = np.append(steps_s[0], steps_s) if marks_ends else np.append(steps_s, steps_s[-1])
        around_s = np.pad(steps_s, 1, mode="reflect") if len(steps_s) > 1 else np.repeat(steps_s, 3)
        gaps = np.flatnonzero(steps_s > _GAP * np.maximum(around_s[:-2], around_s[2:]))
        if is_energy and len(gaps) and keys.energy is None and steps_s.all():
            raise InputError(
                f"line {rows[known[gaps[0] + 1]][0]}: rows seem to be missing before this one. Give the time that each "
                'energy covers, as in interval = "15 min", or energy = "interval" if it covers the whole gap. '
                "If the clocks go forward here, give time_zone."
            )
    if is_energy and len(empty := np.flatnonzero(~(lengths_s > 0))):
        raise InputError(
            f"line {rows[known[empty[0]]][0]}: its interval has no length. If the clocks go back here, give time_zone; "
            "if the file holds several series, choose one with `where`."
        )
    if marks_ends:  # without `start`, a dated file begins with its first interval
        times_s = times_s - lengths_s + lengths_s[0] * (times.is_dated and keys.start is None)
    starts, lengths = np.full((2, len(rows)), np.nan)
    starts[known], lengths[known] = np.maximum.accumulate(times_s), lengths_s
    return starts, lengths


def _up_to_ends(starts_s: Floats, ends_s: Floats) -> Floats:
    """The lengths of intervals. Some meters end one at 00:14 or at 00:14:59 when the next begins at 00:15."""
    lengths_s = ends_s - starts_s
    for short_s in (1, 60):
        if np.median((lengths_s + short_s) % 300) == 0:
            lengths_s = lengths_s + short_s
            break
    up_to_next_s: Floats = np.minimum(lengths_s, np.append(np.diff(starts_s), np.inf))
    return up_to_next_s
