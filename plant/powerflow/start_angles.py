"""The first guess of the buses' angles, for the power flow and for optimisers."""

from __future__ import annotations

import heapq
import math
from typing import NamedTuple

from plant.network.model import Network
from plant.network.passive import Transformer

_CLOCK_HOUR = math.radians(30)  # windings shift by multiples of this
_VECTOR_GROUP_SHIFT = math.radians(25)
_UNLIKELY_LOAD_ANGLE = math.radians(45)


class _Branch(NamedTuple):
    far_bus: int
    shift: float  # what it adds to the angle on the way there
    is_closed: bool


def start_angles(network: Network, given: list[float] | None = None) -> list[float]:
    """A first guess of each bus's angle, in rad, from the `given` ones or else the network's own.

    Where none is given, it follows the transformers' phase shifts from a bus that has one. Given angles that
    contradict a shift, as in a case that was solved without it, are turned to agree with it.
    """
    branches: list[list[_Branch]] = [[] for _ in network.buses]
    for line in network.lines:
        (start, end), shift = line.buses, line.shift if isinstance(line, Transformer) else 0.0
        branches[start].append(_Branch(end, -shift, line.closed))
        branches[end].append(_Branch(start, shift, line.closed))
    angles = _turned(given or [bus.angle_start for bus in network.buses], branches)
    for first in sorted(range(len(angles)), key=lambda bus: math.isnan(angles[bus])):
        angles[first] = 0.0 if math.isnan(angles[first]) else angles[first]
        pending = [first]
        for bus in pending:
            for other, shift, _ in branches[bus]:
                if math.isnan(angles[other]):
                    angles[other] = angles[bus] + shift
                    pending.append(other)
    return angles


def _turned(given: list[float], branches: list[list[_Branch]]) -> list[float]:
    """Each bus is reached past the fewest open branches, and then the fewest turns. A shifter in a mesh adds none."""
    added: dict[int, float] = {}
    for first in range(len(given)):
        pending = [(0, 0, first, 0.0)]
        while pending:
            opened, turns, bus, offset = heapq.heappop(pending)
            if bus in added:
                continue
            added[bus] = offset
            for other, shift, is_closed in branches[bus]:
                if other not in added:
                    turn = _missing_turn(given[other] - given[bus], shift)
                    heapq.heappush(pending, (opened + (not is_closed), turns + bool(turn), other, offset + turn))
    return [angle + added[bus] for bus, angle in enumerate(given)]


def _missing_turn(difference: float, shift: float) -> float:
    """What the far end of a branch needs so that its angle agrees with the shift, but for what a load explains."""
    if not math.isfinite(difference):
        return 0.0
    mismatch = math.remainder(shift - difference, math.tau)
    if abs(shift) >= _VECTOR_GROUP_SHIFT and abs(difference) < min(abs(mismatch), _CLOCK_HOUR):
        return shift
    return _CLOCK_HOUR * round(mismatch / _CLOCK_HOUR) if abs(mismatch) >= _UNLIKELY_LOAD_ANGLE else 0.0
