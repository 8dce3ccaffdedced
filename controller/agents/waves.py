"""What the optimising agents share: the relaxed ADMM of `supervisory.consensus`, and clearing one bus's market.

Across each line, an agent remembers one number for each quantity that both ends must agree on. It solves its own
bus as if it were pulled towards that number, and sends back its reflection, 2 * own - remembered. Late or lost
messages then slow the iteration and cannot upset it.
"""

from __future__ import annotations

import math

from controller.agents.scheme import clip
from gridstep_core.fields import Floats

OFFSET, SLOPE, LOW, HIGH, CURVE = range(5)  # a curve: what is given at a price, clip(offset + slope * price)
_NEGLIGIBLE = 1e-13


def absorb(memory: Floats, message: Floats, channel: int, relaxation: float) -> float:
    """Take in a new message. Returns how far both ends are from agreeing."""
    difference = message[channel] - memory[channel]
    memory[channel] += relaxation * difference
    return abs(float(difference))


def set_curve(curve: Floats, offset: float, slope: float, low: float, high: float) -> None:
    curve[OFFSET], curve[SLOPE], curve[LOW], curve[HIGH] = offset, slope, low, high


def set_offer(
    curve: Floats, linear: float, rise: float, last: float, least_rise: float, low: float, high: float
) -> None:
    """For the incremental cost `linear + rise * p`. One that is flatter than `least_rise` is held near its `last` p."""
    hold = max(least_rise - rise, 0.0)
    set_curve(curve, (hold * last - linear) / (rise + hold), 1.0 / (rise + hold), low, high)


def given(curve: Floats, price: float) -> float:
    return clip(curve[OFFSET] + curve[SLOPE] * price, curve[LOW], curve[HIGH])


def clear(curves: Floats, count: int, wanted: float, price: float) -> float:
    """The price at which `count` curves give `wanted`, or come nearest. It walks from `price`, corner by corner."""
    for _ in range(2 * count + 1):
        gap = wanted
        for k in range(count):
            gap -= given(curves[k], price)
        if abs(gap) < _NEGLIGIBLE:
            break
        sign, slope, corner = math.copysign(1.0, gap), 0.0, math.inf
        for k in range(count):
            curve = curves[k]
            if curve[HIGH] > curve[LOW]:
                first = sign * (curve[LOW if gap > 0.0 else HIGH] - curve[OFFSET]) / curve[SLOPE]
                last = sign * (curve[HIGH if gap > 0.0 else LOW] - curve[OFFSET]) / curve[SLOPE]
                if first > sign * price:
                    corner = min(corner, first)
                elif last > sign * price:
                    slope, corner = slope + curve[SLOPE], min(corner, last)
        if slope > 0.0 and sign * price + abs(gap) / slope <= corner:
            return price + gap / slope
        if corner == math.inf:
            break
        price = sign * corner
    return price
