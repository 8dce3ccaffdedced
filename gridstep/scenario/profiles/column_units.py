"""Finds the unit of a profile's column, wherever its file states it."""

from __future__ import annotations

import json
import re

from gridstep.files.csv_tables import heading_key
from gridstep.files.customary_units import customary, customary_factor
from gridstep.files.heading_units import ENERGY_HEADING, HeadingUnit, unit_in_title
from gridstep.files.unit_names import (
    BRACKETS,
    doubtful_prefix,
    energy_factor,
    fitting,
    is_convertible,
    is_known,
    symbols,
    with_prefix_case,
)
from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep.scenario.profiles.layout import NUMBER, UNIT_HEADING, Sheet
from gridstep_core.errors import InputError
from gridstep_core.units import conversion_factor, describe_unit

_VALUE_HEADING = re.compile(r"val(?:ue|eur|or)|wert|waarde|reading|volume|quantity|amount", re.IGNORECASE)
_PREFIXED_UNIT = re.compile(r"(?<![\w.])(?<![0-9] )(?:[kMG](?:Wh?|var|J)|Wh|[km][VA])(?:/m\^?2)?(?![\w/])")
_SERIES_NAME = re.compile(r"[^\W\d][\w ./-]{1,200}")  # as in sensor.house_power_kw


def written_unit(sheet: Sheet, column: int, keys: ProfileKeys, unit: str, warnings: list[str]) -> str | None:
    """The unit of the column's numbers. It fits `unit`, is the energy of `unit`, or is a customary unit for it."""
    written, passed_over, name = keys.unit, None, sheet.name(column)
    try:
        if keys.unit is None:
            written, passed_over = _unit_in_file(sheet, column, unit)
        mended = with_prefix_case(written) if written and keys.unit is None else None
        is_in_capitals = sheet.table.titles[column].isupper() and keys.unit is None
        found = _checked(mended or written, unit, is_in_capitals) if written else None
    except InputError as error:
        is_energy = (
            unit == "W" and ENERGY_HEADING.search(sheet.table.titles[column]) and not customary(written or "", unit)
        )
        keys_to_give = 'unit = "kWh" or "Wh", or for a power "W"' if is_energy else _cure(written or "", unit)
        cure = f" To say what its numbers are in, give {keys_to_give}."
        is_customary = written and customary(written, unit)
        raise InputError(
            f"{name if keys.unit is None else 'unit'}: {error}{cure * bool(keys.unit is None or is_customary)}"
        ) from None
    if passed_over:
        how, confirmed = f"in {found or unit}" if found or unit else "as plain numbers", found or unit
        warnings.append(
            f"{name} is read {how}, though '{passed_over}' could be its unit. "
            f'To confirm the reading, give unit = "{confirmed}"; else give {_cure(passed_over, unit)}.'
        )
    elif mended:
        warnings.append(
            f"{name}: '{written}' has lost its letter case, and is read as {found}; unit = \"{found}\" confirms that."
        )
    elif written and keys.unit is None and (doubt := doubtful_prefix(written)):
        warnings.append(f'{name}: {doubt}, or else confirm it with unit = "{found}".')
    elif not written and unit and not has_units_in_cells(sheet, column):
        warnings += _doubts_of_si(sheet, column, unit)
    return found


def has_units_in_cells(sheet: Sheet, column: int) -> bool:
    return all(cells[column][-1] not in "0123456789." for _, cells in sheet.table.rows)


def _checked(written: str, unit: str, is_in_capitals: bool) -> str:
    """The unit in Gridstep's symbols. Raises `InputError` if it does not fit."""
    if energy_factor(written, unit) is not None:
        return symbols(written)
    found = fitting(written, unit, is_in_capitals)
    if found and found != "d":
        return found
    if not customary_factor(written, unit):
        conversion_factor(symbols(written), unit)  # it raises the usual message
    return written


def _cure(written: str, unit: str) -> str:
    """The keys for a column whose numbers are in `written`."""
    if conversion := customary(written, unit):
        if conversion.factor:
            return f'unit = "{unit}" and scale = {conversion.factor:.6g}'
        return f'unit = "{unit}" once the column is converted, as no factor turns {written} into {unit}'
    if written and is_convertible(written, unit) and (meant := with_prefix_case(written) or symbols(written)) != "MA":
        return f'unit = "{meant}"'
    return f'unit = "{unit}" or another that fits, and a scale if the numbers need one'


def _unit_in_file(sheet: Sheet, column: int, unit: str) -> HeadingUnit:
    in_cell = sheet.table.rows[0][1][column].lstrip("+-0123456789., ")
    if has_units_in_cells(sheet, column) and is_convertible(in_cell, unit) and not energy_factor(in_cell, unit):
        return HeadingUnit()
    if below := sheet.unit_below(column):
        return HeadingUnit(below)
    in_title = unit_in_title(sheet.table.titles[column], unit)
    if in_title.written:
        return in_title
    outside = _unit_outside_heading(sheet, column, unit)
    if not outside.written:
        outside = _unit_in_stacked_headings(sheet, column, unit) or outside
    if not outside.written and energy_factor(in_cell, unit):
        return HeadingUnit(in_cell)
    return outside if outside.written else HeadingUnit(None, in_title.passed_over or outside.passed_over)


def _unit_in_stacked_headings(sheet: Sheet, column: int, unit: str) -> HeadingUnit | None:
    """From the other rows of a header of several. A row above a complete header may be a mere title."""
    is_one_header = not sheet.table.titles[column] or any(cells[0] for cells in sheet.stacked)
    for cells in reversed(sheet.stacked):
        if written := _fitting_unit_in(cells[column] if column < len(cells) else "", unit):
            return HeadingUnit(written) if is_one_header or symbols(written) == unit else HeadingUnit(None, written)
    return None


def _fitting_unit_in(name: str, unit: str) -> str | None:
    try:
        written = unit_in_title(name, unit).written if unit else None
    except InputError:
        return None
    return written if written and is_convertible(written, unit) else None


def _is_unit(text: str, unit: str) -> bool:
    return is_known(text) or is_convertible(text, unit) or bool(with_prefix_case(text) or customary(text, unit))


def _unit_outside_heading(sheet: Sheet, column: int, unit: str) -> HeadingUnit:
    """An oscilloscope says volts whatever its probe measures, so out here a unit that does not fit is passed over."""
    stated, is_its_own = sheet.stated_unit(column), True
    if not stated:
        stated, is_its_own = _unit_in_rows(sheet, column, unit)
    if not stated and unit:
        stated, is_its_own = _unit_above_header(sheet, column, unit), True
    if not stated or not _is_unit(stated, unit):
        return HeadingUnit()
    if is_convertible(stated, unit) and (is_its_own or symbols(stated) == unit):
        return HeadingUnit(stated)
    if is_its_own and re.match("[kM](?:W|VA|var|J)", stated) and unit in ("W", "VA", "var", "W/m2"):
        return HeadingUnit(stated)  # whichever power is meant, the numbers are not in SI
    return HeadingUnit(None, stated)


def _unit_in_rows(sheet: Sheet, column: int, unit: str) -> tuple[str | None, bool]:
    """The unit that other cells of the rows give, and whether it is plainly this column's.

    Many meters have a column of units beside the values, or one that says "Active Import (kW)" in each row.
    """
    titles, rows = sheet.table.titles, sheet.table.rows
    named = [k for k, title in enumerate(titles) if UNIT_HEADING.fullmatch(heading_key(title))]
    index = column + 1 if column + 1 in named else named[0] if len(named) == 1 else None
    if index is not None:
        found = {cells[index]: cells[index] for _, cells in rows if cells[index]}
        is_its_own = not any(map(NUMBER.fullmatch, rows[0][1][column + 1 : index]))
    else:
        in_brackets = map(_in_last_brackets, rows[0][1])  # one letter there may as well name a phase
        index = next((k for k, text in enumerate(in_brackets) if len(text) > 1 and is_convertible(text, unit)), None)
        if index is None or not unit:
            return None, False
        found = {_in_last_brackets(text): text for text in dict.fromkeys(cells[index] for _, cells in rows)}
        is_its_own = bool(_VALUE_HEADING.search(titles[column]))
        if "" in found:
            return None, False  # a remark on some rows
    fits = [text for text in found if is_convertible(text, unit)]
    if len(found) > 1 and not any(len(text) > 1 for text in fits) and not (fits and all(map(is_known, found))):
        return None, False  # names, such as those of generating units
    if len(found) > 1 and is_its_own:
        first, second, *_ = found
        raise InputError(
            f"its rows are in '{first}' and in '{second}'; choose some, as in "
            f"where = {{ {json.dumps(titles[index])} = {json.dumps(found[first])} }}."
        )
    return max(fits or found, key=len, default=None), is_its_own


def _in_last_brackets(text: str) -> str:
    return str(found[-1]).strip() if text.endswith((")", "]")) and (found := BRACKETS.findall(text[-100:])) else ""


def _unit_above_header(sheet: Sheet, column: int, unit: str) -> str | None:
    """From a line that explains the column, as "load in kW" does, or from one for all columns: "UOM: kWh"."""
    name = re.escape(sheet.table.titles[column])
    for note in sheet.notes if name else ():
        if (said := re.search(rf"(?:^|[:,;] *){name} in ([^\s,;]+)", note)) and is_convertible(said[1], unit):
            return said[1]
        # A title may begin with the heading too. A legend has a colon or a gap after it, or a number before it.
        is_legend = re.match(rf"{name}(?::|\t|  )|[0-9]+\. {name}\. ", note)
        if is_legend and len(last := _in_last_brackets(note)) > 1 and is_known(last):
            return last
    stated = [values[0] for key, values in sheet.settings.items() if UNIT_HEADING.fullmatch(key) and len(values) == 1]
    lines = (set(note.split(sheet.table.delimiter)) - {""} for note in sheet.notes[-1:])
    stated += [text for cells in lines if len(cells) == 1 for text in cells if len(text) > 1]  # a unit by itself
    return next((written for written in stated if is_convertible(written, unit)), None)


def _doubts_of_si(sheet: Sheet, column: int, unit: str) -> list[str]:
    """A warning if a column that states no unit is probably not in the signal's own."""
    texts = (*sheet.notes, *sheet.legend.values(), *sheet.table.rows[0][1])
    mentioned = (word for text in texts for word in _PREFIXED_UNIT.findall(text) if is_convertible(word, unit))
    names = (cell for cell in sheet.table.rows[0][1] if _SERIES_NAME.fullmatch(cell))
    named = ((name, said) for name in names if len(said := _fitting_unit_in(name, unit) or "") > 1 and said != unit)
    if word := next(mentioned, None):
        reason = f"the file mentions {word}"
    elif series := next(named, None):
        word = (with_prefix_case(series[1]) or series[1]).replace("kw", "kW").replace("wh", "Wh")
        reason = f"its rows are named '{series[0]}'"
    elif unit == "W" and ENERGY_HEADING.search(sheet.table.titles[column]):
        word, reason = "kWh", "its heading suggests an energy"
    else:
        return []
    return [
        f"{sheet.name(column)} has no unit and is read in {describe_unit(unit)}, but {reason}; "
        f'give unit = "{word}" or "{unit}".'
    ]
