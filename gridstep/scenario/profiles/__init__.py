"""The `profiles` section: a signal that follows a column of a CSV file. docs/profiles.md lists the forms."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from gridstep.files.csv_tables import read_table_text
from gridstep.scenario.document import Document
from gridstep.scenario.draft import Draft
from gridstep.scenario.profiles import comtrade_channels
from gridstep.scenario.profiles.day_rows import unfold_days
from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep.scenario.profiles.layout import Sheet, read_sheet
from gridstep.scenario.profiles.time_cells import Times
from gridstep.scenario.profiles.time_formats import with_plain_clocks
from gridstep.scenario.profiles.times import read_times, time_columns
from gridstep.scenario.profiles.values import Profile, chosen_rows, read_profile
from gridstep_core.errors import InputError, located
from gridstep_core.signals import Signal

_VALUE_KEYS = {"signal", "column", "hold", "unit", "scale", "energy", "missing", "stamp"}  # no effect on the times


def add_profiles(draft: Draft) -> None:
    files, read = ProfileFiles(), draft.document.profile_columns  # a network reads its profiles for its start, too
    for name, keys in draft.elements("profiles", ProfileKeys):
        with draft.problems.at(f"profiles.{name}"):
            target = draft.changeable(keys.signal)
            _refuse_override(draft.document, name, keys.signal)
            path = draft.document.beside(keys.file)
            with located(str(path)):
                key = (name, path, repr(keys), target.unit)
                if key not in read:
                    read[key] = files.read(path, keys, target.unit)
                profile: Profile = read[key]
                warnings = (f"{path}: {warning}" for warning in profile.warnings)
                draft.warnings += [warning for warning in warnings if warning not in draft.warnings]
                _refuse_out_of_range(profile, keys, target)
                draft.assembly.schedule.add_profile(target, profile.times_s, profile.values, profile.hold)


def describe_profiles(document: Document) -> list[str]:
    """A line for each profile of a scenario that has been built, which says how its file was read."""
    return [f"profiles.{name}: {path}, {read.reading}" for (name, path, *_), read in document.profile_columns.items()]


def _refuse_out_of_range(profile: Profile, keys: ProfileKeys, target: Signal) -> None:
    """The schedule would refuse these too, but it knows no lines."""
    if target.field.element is not float or not profile.lines:
        return
    for position in (int(profile.values.argmin()), int(profile.values.argmax())):
        try:
            target.field.parse(profile.values[position])
        except InputError as error:
            cure = ""
            if profile.cells:
                missing = json.dumps([*keys.missing, profile.cells[position]])
                cure = f" If that cell stands for no value, give missing = {missing}."
            raise InputError(f"line {profile.lines[position]}: {error}{cure}") from None


def _refuse_override(document: Document, name: str, signal: str) -> None:
    """The profile would silently win, and a sweep of the signal would repeat one case."""
    is_from_file = not any(key.split(".")[:2] == ["profiles", name] for key in document.overrides)
    if is_from_file and any(signal in (key, key.partition(".")[2]) for key in document.overrides):
        raise InputError(
            f"{signal} follows this profile, so the value given for it would have no effect. "
            f"To leave the profile out, add --set profiles.{name}=false."
        )


class ProfileFiles:
    """Reads profiles. Many often share one large file, which is then split and timed only once."""

    def __init__(self) -> None:
        self._sheets: dict[tuple[Path, str | None], Sheet] = {}
        self._times: dict[tuple[str, str], Times] = {}
        self._records: dict[Path, Any] = {}

    def read(self, path: Path, keys: ProfileKeys, unit: str) -> Profile:
        if path.suffix.lower() in comtrade_channels.SUFFIXES:
            if path not in self._records:
                self._records[path] = comtrade_channels.load_record(path)
            return comtrade_channels.read_channel(self._records[path], keys, unit)
        sheet = self._sheets.get((path, keys.delimiter))
        if sheet is None or isinstance(keys.column, int) or sheet.table.find_loosely(keys.column) is None:
            text = read_table_text(path, keys.column if isinstance(keys.column, str) else "")
            sheet = self._sheets[path, keys.delimiter] = read_sheet(text, keys)
        value_column = sheet.index(keys.column)
        sheet, keys = unfold_days(chosen_rows(sheet.with_decimal(keys.decimal), keys.where), keys)
        time_keys = repr(keys.model_dump(exclude=_VALUE_KEYS))
        sheet, keys = with_plain_clocks(sheet, keys)
        columns = time_columns(sheet, keys)
        if columns:
            sheet = sheet.without_empty_end([*columns.all, sheet.index(keys.column)])
        rows = sheet.table.rows
        key = repr((path, rows[0][0], len(rows), columns, keys.last_column and value_column)), time_keys
        if key not in self._times:
            self._times[key] = read_times(sheet, keys, columns)
        return read_profile(sheet, self._times[key], keys, unit)
