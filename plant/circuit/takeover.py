"""Inlets that take over, phase by phase, from a source's own waveform or from a bridge's modulator.

A row's `follows_e` or `follows_duty` has a bit for each phase that has been taken over. While it `AWAITS` an event,
the inlet shows the unit's own value, so a ramp starts from there, and any other value in it is the event's.
Until its `given_from` a source ignores the inlet: a delayed block or a recording has no value for it yet.
"""

from __future__ import annotations

ALL_PHASES, AWAITS = 7, 8
_LAST_DIGIT = 2.0**-52


def shown(value: float, last: float) -> float:
    """`value`, but never the same number twice: an event writes in every step, so even one to this value is noticed."""
    if value != last:
        return value
    return value * (1.0 - _LAST_DIGIT) if value != 0.0 else _LAST_DIGIT
