"""Warnings that a DC grid is unstable under its constant-power loads, where the circuit would not show that rightly."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from gridstep_core.fields import Floats
from gridstep_core.units import format_quantity
from plant.circuit.resonances import capacitances, nearby_capacitances
from plant.network.control_modes import Control, forms_dc_side, forms_grid
from plant.network.element import Element, System
from plant.network.model import Network
from plant.network.passive import Load
from plant.network.units import Converter
from plant.powerflow.flow import PowerFlow

Largest = Callable[[Element, str], Floats]  # the largest magnitudes that a setting takes during the run

_LEAST_SHOWN = 0.95  # of a rate of growth
_FACTORS = (2, 3, 4, 5, 7, 10, 15, 20, 30, 50, 100, 200, 500)  # of the substeps, as advised
_MOST_BUSES = 150  # in a DC grid whose eigenvalues are worth the time
_LEAST_CAPACITOR_S = 1e-9  # times the base impedance, for a node that has none
_VOLTAGE_LOOP_SHARE = 0.9  # the usual voltage loop crosses over at this share of the filter's resonance
_GIVE_A_RESPONSE = 'Give response = "0 s" for an ideal load, or the time constant of the real one.'


def instability_warnings(network: Network, dt: float, largest: Largest) -> Iterator[str]:
    """Yield the warnings of each DC grid. `dt` is one substep."""
    suspects = [load for load in network.loads if network.system(load) != System.AC and load.p_exponent < 1]
    nearby = nearby_capacitances(network)
    suspects = [load for load in suspects if "response" in load.given or nearby[load.bus] > 0]
    if not suspects:
        return
    voltages = _loaded_voltages(network, largest)
    for buses in network.subgrids():
        members = set(buses)
        loads = [load for load in suspects if load.bus in members]
        unstated = [load for load in loads if "response" not in load.given]
        if len(buses) > _MOST_BUSES:
            if unstated and any(shunt.capacitance and shunt.bus in members for shunt in network.shunts):
                hidden = "the default response of 20 ms may hide an instability of constant-power loads"
                yield f"{_named(unstated)}: {hidden}. {_GIVE_A_RESPONSE}"
        elif loads:
            grid = _LinearGrid(network, buses, voltages, largest)
            if unstated:
                yield from _hidden_by_default(grid, unstated)
            if stated := [load for load in loads if "response" in load.given]:
                yield from _hidden_by_step(grid, stated, nearby, dt)


def _named(loads: list[Load]) -> str:
    return ", ".join(load.where for load in loads[:3]) + " and others" * (len(loads) > 3)


def _growth(mode: complex) -> str:
    how = f"swing at {format_quantity(abs(mode.imag) / math.tau, 'Hz')} and grow" if mode.imag else "run away"
    return f"{how} at about {mode.real:.3g} /s"


def _hidden_by_default(grid: _LinearGrid, loads: list[Load]) -> Iterator[str]:
    """A load's default `response` damps the oscillation that an ideal constant-power load would feed."""
    if (mode := grid.fastest_growth(lambda load: 0.0 if load in loads else load.response)).real > 0:
        yield (
            f"{_named(loads)}: under an ideal constant-power load the voltage would {_growth(mode)}. "
            f"The default response of 20 ms hides that. {_GIVE_A_RESPONSE}"
        )


def _hidden_by_step(grid: _LinearGrid, loads: list[Load], nearby: Floats, dt: float) -> Iterator[str]:
    """The step adds to a load's lag, and the trapezoidal rule slows the growth of a fast oscillation."""

    def stepped_lag(step_s: float, load: Load) -> float:
        if not load.response:
            return 0.0 if nearby[load.bus] else step_s
        return step_s / -math.expm1(-step_s / load.response)

    def is_shown(step_s: float) -> bool:
        shown = grid.fastest_growth(partial(stepped_lag, step_s))
        return shown.real / (1 + (abs(shown) * step_s / 2) ** 2) >= _LEAST_SHOWN * mode.real

    mode = grid.fastest_growth(lambda load: load.response)
    if mode.real <= 0 or is_shown(dt):
        return
    if bare := [load for load in loads if not (load.response or nearby[load.bus] or load.power < 0)]:
        yield (
            f"{_named(bare)}: without a capacitor at its bus, an ideal constant-power load is unstable, and "
            "the circuit cannot show that. Add its input capacitor as a shunt, or give it its real response."
        )
        return
    factor = next((factor for factor in _FACTORS if is_shown(dt / factor)), _FACTORS[-1])
    ideal = ' A load with response = "0 s" needs fewer.' * any(load.response for load in loads)
    yield (
        f"{_named(loads)}: under constant power the voltage will {_growth(mode)}, which this step hides or "
        f"understates. Make network.substeps {factor} times as large, or shorten run.step.{ideal}"
    )


def _loaded_voltages(network: Network, largest: Largest) -> Floats:
    """Return each bus's voltage at the largest loads. Where the power flow gives none, it is the nominal one."""
    flow, nominal = PowerFlow(network), np.array([bus.voltage for bus in network.buses])
    for load in network.loads:
        flow[f"{load.name}.power"] = math.copysign(float(largest(load, "power")), load.power)
        for key in ("served", "online"):
            flow[f"{load.name}.{key}"] = largest(load, key)
    for line in network.lines:
        flow[f"{line.name}.closed"] = largest(line, "closed")
    if not flow.converges():
        return nominal
    return np.where(flow.column("buses", "v") > 0, flow.column("buses", "v"), nominal)


class _LinearGrid:
    """A DC grid, linearised at its largest loads.

    A unit that forms the grid counts as the conductance of its voltage loop. A bipolar grid counts as one pole.
    """

    def __init__(self, network: Network, buses: list[int], voltages: Floats, largest: Largest) -> None:
        index, first = {bus: k for k, bus in enumerate(buses)}, network.buses[buses[0]]
        poles = 2 if first.type == System.BIPOLAR else 1
        lines = [line for line in network.lines if line.bus in index and largest(line, "closed")]
        coils = [line for line in lines if line.inductance]
        matrix = self._matrix = np.zeros((len(buses) + len(coils),) * 2)
        for k, line in enumerate(coils, len(buses)):
            ends = [index[bus] for bus in line.buses]
            matrix[k, ends], matrix[ends, k], matrix[k, k] = (1, -1), (-1, 1), -line.resistance
        for line in (line for line in lines if not line.inductance):
            ends = [index[bus] for bus in line.buses]
            matrix[np.ix_(ends, ends)] -= np.array([[1, -1], [-1, 1]]) / line.resistance
        shunts = [(shunt.bus, shunt.closed / shunt.resistance) for shunt in network.shunts]
        shunts += _voltage_loops(network, first.voltage)
        self._following: list[tuple[Load, int, float]] = []  # each with its row, and the conductance that lags
        for load in (load for load in network.loads if load.bus in index):
            power = float(largest(load, "power") * largest(load, "served") * largest(load, "online")) / poles
            conductance = power * (voltages[load.bus] / first.voltage) ** load.p_exponent / voltages[load.bus] ** 2
            shunts.append((load.bus, conductance))
            if load.power >= 0 and load.p_exponent != 2:
                self._following.append((load, index[load.bus], (load.p_exponent - 2) * conductance))
        for bus, conductance in shunts:
            if bus in index:
                matrix[index[bus], index[bus]] -= conductance
        capacitance, least = capacitances(network)[0], _LEAST_CAPACITOR_S * network.base_power / first.voltage**2
        self._storage = [*(max(capacitance[bus] / poles, least) for bus in buses), *(x.inductance for x in coils)]
        self._held = {index[unit.bus] for unit in network.units if unit.control == Control.SLACK and unit.bus in index}

    def fastest_growth(self, response_s: Callable[[Load], float]) -> complex:
        """Return the rightmost eigenvalue, if each load follows the voltage with this time constant."""
        lags = [response_s(load) for load, _, _ in self._following]
        matrix, storage = np.pad(self._matrix, (0, sum(map(bool, lags)))), list(self._storage)
        for (_, row, conductance), lag in zip(self._following, lags, strict=True):
            seen = len(storage) if lag else row  # the state that holds the voltage as the load sees it
            matrix[row, seen] -= conductance
            if lag:
                matrix[seen, [row, seen]] = 1, -1
                storage.append(lag)
        free = [k for k in range(len(matrix)) if k not in self._held]
        matrix = (matrix / np.array(storage)[:, None])[np.ix_(free, free)]
        modes = np.linalg.eigvals(matrix) if free and np.isfinite(matrix).all() else np.zeros(1)
        return complex(modes[modes.real.argmax()]) - 1e-6


def _voltage_loops(network: Network, voltage: float) -> Iterator[tuple[int, float]]:
    """Yield the bus and the conductance of each unit that forms a DC grid."""
    for unit in network.units:
        if isinstance(unit, Converter) and forms_dc_side(unit):
            yield unit.buses[1], math.tau * 30 * unit.dc_capacitance
        elif forms_grid(unit) and unit.has_bridge and not unit.is_ac:
            gain = _VOLTAGE_LOOP_SHARE * math.sqrt(unit.filter_capacitance / unit.filter_inductance)
            yield unit.bus, gain / (1 + gain * (unit.droop + unit.p_droop * voltage))
