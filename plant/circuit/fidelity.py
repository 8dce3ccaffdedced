"""Warnings of circuits whose results would look plausible, and be wrong."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from gridstep_core.fields import Floats
from gridstep_core.units import format_quantity
from plant.circuit.resonances import capacitances, unresolved_resonances
from plant.network.control_modes import Control, forms_dc_side, forms_grid
from plant.network.element import Element, System
from plant.network.model import Network, components
from plant.network.passive import Line, Load, Phases, Short, Transformer
from plant.network.units import Converter, Grid

Largest = Callable[[Element, str], Floats]  # the largest magnitudes that a setting takes during the run

_MOST_SHARES = {"magnitude": 3.0, "harmonics": 1.0}  # a larger value was probably meant as a percentage
_MOST_BUSES = 150  # in a DC grid whose eigenvalues are worth the time
_LEAST_CAPACITOR_S = 1e-9  # times the base impedance, for a node that has none
_VOLTAGE_LOOP_SHARE = 0.9  # the usual voltage loop crosses over at this share of the filter's resonance


def fidelity_warnings(network: Network, dt: float, largest: Largest) -> Iterator[str]:
    """`dt` is one substep."""
    with np.errstate(all="ignore"):
        dynamics = [*unresolved_resonances(network, dt, lambda switch: bool(largest(switch, "closed")))]
        dynamics += _hidden_instabilities(network, largest)
    yield from dynamics
    yield from _ideal_return_paths(network)
    for grid in network.all(Grid):
        order = np.flatnonzero(largest(grid, "harmonics")).max(initial=0) if grid.is_ac else 0
        if order * network.frequency * dt >= 0.5:
            yield (
                f"{grid.where}: harmonics: order {order} is above half the step rate, and would appear at a lower "
                "frequency. Shorten run.step."
            )
        for key, most in _MOST_SHARES.items() if grid.is_ac else ():
            if (share := largest(grid, key).max()) > most:
                yield f'{grid.where}: {key}: {share:g} means {share:.0%}; for a percentage, write "{share:g} %".'


def nearby_capacitances(network: Network) -> Floats:
    """The capacitance at each bus, with that which closed breakers and lines without inductance join to it."""
    total, _ = capacitances(network)
    direct = (line.buses for line in network.lines if line.closed and not line.inductance)
    for buses in components(len(network.buses), direct):
        total[list(buses)] = total[list(buses)].sum()
    return total


def _hidden_instabilities(network: Network, largest: Largest) -> Iterator[str]:
    """A load's default `response` damps the oscillation that an ideal constant-power load would feed."""
    capacitance, nearby = capacitances(network)[0], nearby_capacitances(network)
    suspects = [
        load
        for load in network.loads
        if network.system(load) != System.AC and load.p_exponent < 1 and "response" not in load.given
        if nearby[load.bus] > 0
    ]
    for buses in network.subgrids() if suspects else ():
        loads = [load for load in suspects if load.bus in buses]
        if not loads:
            continue
        names = ", ".join(load.where for load in loads[:3]) + " and others" * (len(loads) > 3)
        cure = 'Give response = "0 s" for an ideal load, or the time constant of the real one.'
        if len(buses) > _MOST_BUSES:
            if any(shunt.capacitance and shunt.bus in buses for shunt in network.shunts):
                yield f"{names}: the default response of 20 ms may hide an instability of constant-power loads. {cure}"
        elif (mode := _fastest_growth(network, buses, loads, capacitance, largest)).real > 0:
            how = f"swing at {format_quantity(abs(mode.imag) / math.tau, 'Hz')} and grow" if mode.imag else "run away"
            yield (
                f"{names}: under an ideal constant-power load the voltage would {how} at about {mode.real:.3g} /s. "
                f"The default response of 20 ms hides that. {cure}"
            )


def _fastest_growth(
    network: Network, buses: list[int], ideal: list[Load], capacitance: Floats, largest: Largest
) -> complex:
    """The rightmost eigenvalue of a DC grid, linearised at its nominal voltage and its largest loads.

    A unit that forms the grid counts as the conductance of its voltage loop. A bipolar grid counts as one pole.
    """
    index, voltage = {bus: k for k, bus in enumerate(buses)}, network.buses[buses[0]].voltage
    poles = 2 if network.buses[buses[0]].type == System.BIPOLAR else 1
    lines = [line for line in network.lines if line.bus in index and largest(line, "closed")]
    coils: list[Line] = [line for line in lines if line.inductance]
    matrix = np.zeros((len(buses) + len(coils),) * 2)
    for k, line in enumerate(coils, len(buses)):
        ends = [index[bus] for bus in line.buses]
        matrix[k, ends], matrix[ends, k], matrix[k, k] = (1, -1), (-1, 1), -line.resistance
    for line in (line for line in lines if not line.inductance):
        ends = [index[bus] for bus in line.buses]
        matrix[np.ix_(ends, ends)] -= np.array([[1, -1], [-1, 1]]) / line.resistance
    shunts = [(shunt.bus, shunt.closed / shunt.resistance) for shunt in network.shunts]
    for load in network.loads:
        power = float(largest(load, "power") * largest(load, "served") * largest(load, "online")) / poles
        slope = load.p_exponent - 1 if load in ideal or not load.response else 1
        shunts.append((load.bus, (slope if load.power >= 0 else 1) * power / voltage**2))
    held = {unit.bus for unit in network.units if unit.control == Control.SLACK}
    for unit in network.units:
        if isinstance(unit, Converter) and forms_dc_side(unit):
            shunts.append((unit.buses[1], math.tau * 30 * unit.dc_capacitance))
        elif forms_grid(unit) and unit.has_bridge and not unit.is_ac:
            gain = _VOLTAGE_LOOP_SHARE * math.sqrt(unit.filter_capacitance / unit.filter_inductance)
            shunts.append((unit.bus, gain / (1 + gain * (unit.droop + unit.p_droop * voltage))))
    for bus, conductance in shunts:
        if bus in index:
            matrix[index[bus], index[bus]] -= conductance
    least = _LEAST_CAPACITOR_S * network.base_power / voltage**2
    storage = np.array([*(max(capacitance[bus] / poles, least) for bus in buses), *(line.inductance for line in coils)])
    free = [k for k in range(len(matrix)) if k >= len(buses) or buses[k] not in held]
    matrix = (matrix / storage[:, None])[np.ix_(free, free)]
    modes = np.linalg.eigvals(matrix) if free and np.isfinite(matrix).all() else np.zeros(1)
    return complex(modes[modes.real.argmax()]) - 1e-6


def _ideal_return_paths(network: Network) -> Iterator[str]:
    for short in network.all(Short):
        if network.system(short) == System.AC and Phases(short.phases).is_earthed and short.phases != Phases.ABCG:
            buses = next(set(buses) for buses in network.subgrids() if short.bus in buses)
            lines = [line for line in network.lines if type(line) is Line and line.bus in buses]
            transformers = [line for line in network.all(Transformer) if line.bus in buses]
            if lines and not any(line.has_return_impedance for line in (*lines, *transformers)):
                yield (
                    f"{short.where}: its current returns through a neutral without impedance, so it is too large. Give "
                    f"{lines[0].where} and the other lines a neutral_resistance and a neutral_inductance, even of 0."
                )
