"""Warnings of circuits whose results would look plausible, and be wrong."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from plant.circuit.dc_stability import Worst, instability_warnings
from plant.circuit.resonances import Rings, find_rings, harmonic_error, ringing_cables, unresolved_resonances
from plant.network.element import System
from plant.network.model import Network, OpenSwitches
from plant.network.passive import Line, Phases, Short, Transformer
from plant.network.units import Grid

_MOST_SHARES = {"magnitude": 3.0, "harmonics": 1.0}  # a larger value was probably meant as a percentage
_MOST_ERROR, _MOST_FACTOR = 0.05, 100  # of a harmonic; of the substeps that are advised


def fidelity_warnings(
    network: Network, dt: float, worst: Worst, states: list[OpenSwitches], cuts_ac: bool
) -> Iterator[str]:
    """`dt` is one substep, and `states` begins with that of the start."""
    with np.errstate(all="ignore"):
        rings = find_rings(network, dt, states)
        dynamics = [*unresolved_resonances(rings, dt), *ringing_cables(network, rings, dt, cuts_ac)]
        dynamics += instability_warnings(network, dt, worst, states)
    yield from dynamics
    yield from _ideal_return_paths(network)
    for grid in network.all(Grid):
        if grid.is_ac:
            yield from _unresolved_harmonics(grid, network.frequency, rings, dt, worst)
        for key, most in _MOST_SHARES.items() if grid.is_ac else ():
            if (share := worst(grid, key).max()) > most:
                yield f'{grid.where}: {key}: {share:g} means {share:.0%}; for a percentage, write "{share:g} %".'


def _unresolved_harmonics(grid: Grid, frequency: float, rings: Rings, dt: float, worst: Worst) -> Iterator[str]:
    orders = [int(order) for order in np.flatnonzero(worst(grid, "harmonics")) if order > 1]
    if orders and orders[-1] * frequency * dt >= 0.5:
        yield (
            f"{grid.where}: harmonics: order {orders[-1]} is above half the step rate, and would appear at a lower "
            "frequency. Shorten run.step."
        )
        return

    def largest_error(step_s: float) -> tuple[float, int]:
        return max(((harmonic_error(rings, math.tau * frequency * k, step_s), k) for k in orders), default=(0.0, 0))

    error, order = largest_error(dt)
    if error > _MOST_ERROR:
        factor = next((n for n in range(2, _MOST_FACTOR) if largest_error(dt / n)[0] <= _MOST_ERROR), _MOST_FACTOR)
        size = f"{error:.0%}" if error < 1 else f"a factor of {1 + error:.2g}"
        yield (
            f"{grid.where}: harmonics: at this step, the currents of order {order} may be off by {size}. "
            f"Make network.substeps {factor} times as large, or shorten run.step."
        )


def _ideal_return_paths(network: Network) -> Iterator[str]:
    for short in network.all(Short):
        if network.system(short) == System.AC and Phases(short.phases).is_earthed and short.phases != Phases.ABCG:
            buses = set(network.subgrid_of(short.bus))
            lines = [line for line in network.lines if type(line) is Line and line.bus in buses]
            transformers = [line for line in network.all(Transformer) if line.bus in buses]
            if lines and not any(line.has_return_impedance for line in (*lines, *transformers)):
                yield (
                    f"{short.where}: its current returns through a neutral without impedance, so it is too large. Give "
                    f"{lines[0].where} and the other lines a neutral_resistance and a neutral_inductance, even of 0."
                )
