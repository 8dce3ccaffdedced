"""Telling a sensor's noise from a real change: noise zigzags, and steps and ramps do not."""

from __future__ import annotations

from gridstep_core.fields import Floats

LAST, SWING, ZIGZAG, NOISE_WIDTH = range(4)  # an estimate: the last reading, its last change, and the mean zigzag
_MAX_GROWTH = 3.0  # a sample counts for at most this many mean zigzags, so a step and its correction are no noise
_BAND = 8.0  # mean zigzags
_FADING = 0.02  # of the gain, while a reading stands still: its sensor may only be slower than the rounds


def noise_band(estimate: Floats, reading: float, gain: float, seed: float) -> float:
    """Update an estimate, and return a distance that white noise rarely exceeds: about 4 standard deviations.

    The estimate grows from zigzags of the size `seed`.
    """
    change = reading - estimate[LAST]
    if change == 0.0:
        estimate[ZIGZAG] -= _FADING * gain * estimate[ZIGZAG]
    else:
        zigzag = min(abs(change), abs(estimate[SWING])) if change * estimate[SWING] < 0.0 else 0.0
        estimate[ZIGZAG] += gain * (min(zigzag, _MAX_GROWTH * estimate[ZIGZAG] + seed) - estimate[ZIGZAG])
        estimate[LAST], estimate[SWING] = reading, change
    return float(_BAND * estimate[ZIGZAG])
