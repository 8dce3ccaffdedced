"""Seeded random numbers for steps. Draw `k` of a seed depends on nothing else, so runs repeat exactly.

The bits are SplitMix64 (Steele, Lea and Flood, 2014). Normal values use the ziggurat method (Marsaglia and
Tsang, 2000) with 1,024 layers: the tails are whole, and values lie on a grid finer than 5e-6.
"""

from __future__ import annotations

import hashlib
import math

import numpy as np

from gridstep_core.block import unchecked
from gridstep_core.fields import Floats

_LAYERS = 1024
_TAIL_START = 4.038849846109504  # the one value for which that many layers of equal area close at the top
_TAIL_AREA = math.sqrt(math.pi / 2) * math.erfc(_TAIL_START / math.sqrt(2))
_LAYER_AREA = _TAIL_START * math.exp(-0.5 * _TAIL_START**2) + _TAIL_AREA
_HALF_BITS = 31
_HALF_MASK = 2**_HALF_BITS - 1


def _layer_widths() -> Floats:
    widths = [_LAYER_AREA / math.exp(-0.5 * _TAIL_START**2), _TAIL_START]
    while len(widths) < _LAYERS:
        widths.append(math.sqrt(-2 * math.log(_LAYER_AREA / widths[-1] + math.exp(-0.5 * widths[-1] ** 2))))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_GRID = _WIDTHS * 2.0**-21
_HEIGHTS = np.exp(-0.5 * _WIDTHS**2)


def derive_seed(seed: int, name: str) -> int:
    """A seed for one block, which does not change when other blocks come and go."""
    return int.from_bytes(hashlib.sha256(f"{seed}/{name}".encode()).digest()[:8], "little") >> 1


def random_bits(seed: int, draw: int) -> int:
    """62 random bits."""
    z = np.uint64(seed) + (np.uint64(draw) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(2))  # type: ignore[return-value]


def uniform(seed: int, draw: int) -> float:
    """Uniform on (0, 1]."""
    return ((random_bits(seed, draw) >> 9) + 1) * 2.0**-53


@unchecked
def fill_normal(values: Floats, seed: int, first_draw: int) -> None:
    """Standard normal values, two from each draw. It uses fewer than len(values) + 1 draws."""
    for pair in range(len(values) // 2):
        bits = random_bits(seed, first_draw + pair)
        values[2 * pair] = _normal(bits & _HALF_MASK, bits)
        values[2 * pair + 1] = _normal(bits >> _HALF_BITS, bits + 1)
    if len(values) % 2:
        bits = random_bits(seed, first_draw + len(values) // 2)
        values[len(values) - 1] = _normal(bits & _HALF_MASK, bits)


@unchecked
def _point(bits: int) -> tuple[int, float]:
    """A layer and a place across it, from 31 bits."""
    layer = bits & (_LAYERS - 1)
    return layer, ((bits >> 9 | 1) - 2**21) * _GRID[layer]


@unchecked
def _normal(bits: int, spare_seed: int) -> float:
    layer, x = _point(bits)
    return x if abs(x) < _WIDTHS[layer + 1] else _normal_at_edge(spare_seed, layer, x)


def _normal_at_edge(seed: int, layer: int, x: float) -> float:
    """The rare case: `x` fell where its layer sticks out of the curve."""
    draw = 0
    while abs(x) >= _WIDTHS[layer + 1]:
        if layer == 0:
            beyond = -math.log(uniform(seed, draw)) / _TAIL_START
            if -2.0 * math.log(uniform(seed, draw + 1)) > beyond * beyond:
                return math.copysign(_TAIL_START + beyond, x)
        else:
            height = _HEIGHTS[layer] + uniform(seed, draw) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
            if height < math.exp(-0.5 * x * x):
                return x
            layer, x = _point(random_bits(seed, draw + 1) & _HALF_MASK)
        draw += 2
    return x
