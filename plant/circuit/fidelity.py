"""Warnings of circuits whose results would look plausible, and be wrong."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from gridstep_core.fields import Floats
from gridstep_core.units import format_quantity
from plant.circuit.resonances import Rings, capacitances, find_rings, harmonic_error, unresolved_resonances
from plant.network.control_modes import Control, forms_dc_side, forms_grid
from plant.network.element import Element, System
from plant.network.model import Network, components
from plant.network.passive import Line, Load, Phases, Short, Transformer
from plant.network.units import Converter, Grid

Largest = Callable[[Element, str], Floats]  # the largest magnitudes that a setting takes during the run

_MOST_SHARES = {"magnitude": 3.0, "harmonics": 1.0}  # a larger value was probably meant as a percentage
_MOST_ERROR, _MOST_FACTOR = 0.05, 100  # of a harmonic or a rate of growth; of the substeps that are advised
_MOST_BUSES = 150  # in a DC grid whose eigenvalues are worth the time
_LEAST_CAPACITOR_S = 1e-9  # times the base impedance, for a node that has none
_VOLTAGE_LOOP_SHARE = 0.9  # the usual voltage loop crosses over at this share of the filter's resonance


def fidelity_warnings(network: Network, dt: float, largest: Largest) -> Iterator[str]:
    """`dt` is one substep."""
    with np.errstate(all="ignore"):
        rings = find_rings(network, dt, lambda switch: bool(largest(switch, "closed")))
        dynamics = [*unresolved_resonances(rings, dt), *_hidden_instabilities(network, largest)]
        dynamics += _unresolved_instabilities(network, dt, largest)
    yield from dynamics
    yield from _ideal_return_paths(network)
    for grid in network.all(Grid):
        if grid.is_ac:
            yield from _unresolved_harmonics(grid, network.frequency, rings, dt, largest)
        for key, most in _MOST_SHARES.items() if grid.is_ac else ():
            if (share := largest(grid, key).max()) > most:
                yield f'{grid.where}: {key}: {share:g} means {share:.0%}; for a percentage, write "{share:g} %".'


def _unresolved_harmonics(grid: Grid, frequency: float, rings: Rings, dt: float, largest: Largest) -> Iterator[str]:
    orders = [int(order) for order in np.flatnonzero(largest(grid, "harmonics")) if order > 1]
    if orders and orders[-1] * frequency * dt >= 0.5:
        yield (
            f"{grid.where}: harmonics: order {orders[-1]} is above half the step rate, and would appear at a lower "
            "frequency. Shorten run.step."
        )
        return

    def worst(step_s: float) -> tuple[float, int]:
        return max(((harmonic_error(rings, math.tau * frequency * k, step_s), k) for k in orders), default=(0.0, 0))

    error, order = worst(dt)
    if error > _MOST_ERROR:
        factor = next((n for n in range(2, _MOST_FACTOR) if worst(dt / n)[0] <= _MOST_ERROR), _MOST_FACTOR)
        size = f"{error:.0%}" if error < 1 else f"a factor of {1 + error:.2g}"
        yield (
            f"{grid.where}: harmonics: at this step, the currents of order {order} may be off by {size}. "
            f"Make network.substeps {factor} times as large, or shorten run.step."
        )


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
            yield (
                f"{names}: under an ideal constant-power load the voltage would {_growth(mode)}. "
                f"The default response of 20 ms hides that. {cure}"
            )


def _unresolved_instabilities(network: Network, dt: float, largest: Largest) -> Iterator[str]:
    """An ideal load needs a capacitor, and a step that is short beside the oscillation that it feeds."""
    capacitance, nearby = capacitances(network)[0], nearby_capacitances(network)
    ideal = [x for x in network.loads if network.system(x) != System.AC and x.p_exponent < 1 and not x.response]
    for buses in network.subgrids() if ideal else ():
        loads = [load for load in ideal if load.bus in buses]
        if not loads or len(buses) > _MOST_BUSES:
            continue
        mode = _fastest_growth(network, buses, loads, capacitance, largest)
        if mode.real <= 0 or (abs(mode) * dt / 2) ** 2 <= _MOST_ERROR:
            continue
        if bare := [load for load in loads if not nearby[load.bus] and load.power >= 0]:
            yield (
                f"{bare[0].where}: without a capacitor at its bus, an ideal constant-power load is unstable, and "
                "the circuit cannot show that. Add its input capacitor as a shunt, or give it its real response."
            )
        else:
            factor = math.ceil(abs(mode) * dt / 2 / math.sqrt(_MOST_ERROR))
            yield (
                f"{loads[0].where}: under an ideal constant-power load the voltage will {_growth(mode)}, which this "
                f"step understates. Make network.substeps {factor} times as large, or shorten run.step."
            )


def _growth(mode: complex) -> str:
    how = f"swing at {format_quantity(abs(mode.imag) / math.tau, 'Hz')} and grow" if mode.imag else "run away"
    return f"{how} at about {mode.real:.3g} /s"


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
