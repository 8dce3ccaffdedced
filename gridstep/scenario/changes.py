"""The `profiles`, `events` and `trips` sections."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gridstep.csv_tables import read_table
from gridstep.scenario.document import flatten
from gridstep.scenario.draft import Draft
from gridstep.scenario.validation import Model, Time
from gridstep_core.assembly import Trip
from gridstep_core.errors import InputError, located
from gridstep_core.fields import Floats
from gridstep_core.units import parse_quantity

_TIME_HEADINGS = ("t", "time", "timestamp", "seconds")


class ProfileTable(Model):
    signal: str
    file: str
    column: str
    time_column: str | None = None
    hold: bool = False


class EventTable(Model):
    at: Time
    ramp: Time = 0.0
    set: dict[str, Any]


class TripTable(Model):
    signal: str
    min: Any = None
    max: Any = None


def add_profiles(draft: Draft) -> None:
    for name, profile in draft.elements("profiles", ProfileTable):
        with draft.problems.at(f"profiles.{name}"):
            target = draft.changeable(profile.signal)
            path = draft.document.beside(profile.file)
            with located(str(path)):
                times_s, values = _read_profile(draft, profile, target.unit)
                draft.assembly.schedule.add_profile(target, times_s, values, profile.hold)


def _read_profile(draft: Draft, profile: ProfileTable, unit: str) -> tuple[Floats, Floats]:
    table = read_table(draft.document.beside(profile.file), profile.column)
    if profile.time_column:
        time_column = table.index(profile.time_column)
    else:
        found = [index for index in map(table.find, _TIME_HEADINGS) if index is not None]
        if len(found) != 1:
            raise InputError("it needs one column called t or time; or name it with time_column in the scenario.")
        time_column = found[0]
    times_s = table.times_s(time_column)
    if len(backwards := np.flatnonzero(np.diff(times_s) < 0)):
        raise InputError(f"line {table.rows[backwards[0] + 1][0]}: time runs backwards; sort the rows by time.")
    return times_s, table.numbers(table.index(profile.column), unit)


def add_events(draft: Draft) -> None:
    for name, event in sorted(draft.elements("events", EventTable), key=lambda named: named[1].at):
        for reference, value in flatten(event.set).items():
            with draft.problems.at(f"events.{name}: {reference}"):
                draft.assembly.schedule.add_event(draft.changeable(reference), event.at, value, event.ramp)


def parse_limits(low: object, high: object, unit: str) -> tuple[float, float]:
    """`min` and `max`, of which one may be left out."""
    if low is None and high is None:
        raise InputError("give it a min, a max or both.")
    with located("min"):
        low_limit = -math.inf if low is None else parse_quantity(low, unit)
    with located("max"):
        high_limit = math.inf if high is None else parse_quantity(high, unit)
    if low_limit > high_limit:
        raise InputError(f"min, {low}, is above max, {high}; swap them.")
    return low_limit, high_limit


def add_trips(draft: Draft) -> None:
    for name, trip in draft.elements("trips", TripTable):
        with draft.problems.at(f"trips.{name}"):
            signal = draft.signal(trip.signal)
            draft.assembly.add_trip(Trip(name, signal, *parse_limits(trip.min, trip.max, signal.unit)))
