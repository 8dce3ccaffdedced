"""Events, ramps and profiles. Each becomes knots of one piecewise-linear track for each value it changes."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, fit
from gridstep_core.signals import Signal
from gridstep_core.timebase import Timebase


@dataclass
class Track:
    """Knots in steps, never decreasing. Two knots at one position make a jump, and the last value holds."""

    target: Signal
    positions: Floats = field(default_factory=lambda: np.empty(0))
    values: Floats = field(default_factory=lambda: np.empty(0))
    from_profile: bool = False

    def value_at(self, position: float) -> float:
        if not len(self.positions) or position < self.positions[0]:
            return float(self.target.data)
        last = int(np.searchsorted(self.positions, position, side="right")) - 1
        return float(np.interp(position, self.positions[last : last + 2], self.values[last : last + 2]))

    def move(self, start: float, end: float, value: float) -> None:
        """Go to `value` from wherever the track is at `start`, cutting short a ramp under way."""
        kept = self.positions <= start
        self.values = np.append(self.values[kept], [self.value_at(start), value])
        self.positions = np.append(self.positions[kept], [start, end])


class Schedule:
    def __init__(self, timebase: Timebase) -> None:
        self._timebase = timebase
        self._tracks: dict[int, Track] = {}

    @property
    def tracks(self) -> list[Track]:
        return list(self._tracks.values())

    def add_event(self, target: Signal, at_s: float, value: object, ramp_s: float = 0.0) -> None:
        """Events must be added in order of time. One takes effect at the first step at or after `at_s`."""
        if ramp_s:
            _require_float(target)
        values = fit(target.field.parse(value), target.shape)
        start, end = self._timebase.position(at_s), self._timebase.position(at_s + ramp_s)
        for element, element_value in zip(target.elements(), values.flat, strict=True):
            track = self._tracks.setdefault(element.address, Track(element))
            if track.from_profile:
                raise _driven_twice(element)
            track.move(start, end, float(element_value))

    def add_profile(self, target: Signal, times_s: Floats, values: Floats, hold: bool = False) -> None:
        """The first value applies before the first time. `hold` keeps each value until the next."""
        if not hold:
            _require_float(target)
        for value in (values.min(), values.max()) if target.field.element is float else np.unique(values):
            target.field.parse(value if target.field.element is float or value % 1 else int(value))
        positions = np.array([self._timebase.position(time_s) for time_s in times_s])
        if hold:
            positions, values = np.repeat(positions, 2)[1:], np.repeat(values, 2)[:-1]
        positions, values = np.append(min(positions[0], 0.0), positions), np.append(values[0], values)
        for element in target.elements():
            if element.address in self._tracks:
                raise _driven_twice(element)
            self._tracks[element.address] = Track(element, positions, values, from_profile=True)


def _require_float(target: Signal) -> None:
    if target.field.element is not float:
        raise InputError(f"{target.name} takes whole values, so it can only jump: no ramp, no interpolation.")


def _driven_twice(target: Signal) -> InputError:
    return InputError(f"{target.name} follows a profile, so nothing else may change it; remove one of the two.")
