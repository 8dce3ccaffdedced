"""The `events` and `trips` sections."""

from __future__ import annotations

import math
from typing import Any

from gridstep.scenario.document import flatten
from gridstep.scenario.draft import Draft
from gridstep.scenario.validation import Model, Time
from gridstep_core.assembly import Trip
from gridstep_core.errors import InputError, located
from gridstep_core.units import parse_quantity


class EventTable(Model):
    at: Time
    ramp: Time = 0.0
    set: dict[str, Any]


class TripTable(Model):
    signal: str
    min: Any = None
    max: Any = None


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
