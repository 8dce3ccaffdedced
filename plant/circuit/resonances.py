"""Capacitors that ring faster than the step can show. The trapezoidal rule lowers a ring, to below half its rate."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from gridstep_core.fields import Floats
from gridstep_core.units import format_quantity
from plant.network.control_modes import Control
from plant.network.element import Element
from plant.network.genset import Genset
from plant.network.model import Network, components
from plant.network.passive import Line, Shunt
from plant.network.units import Unit

IsClosed = Callable[[Line | Shunt], bool]
Rings = dict[Element, list[complex]]  # the eigenvalues, in 1/s, of the modes of each element's capacitor

_LEAST_DRIVE = 0.04  # the share of a step of the bridge's voltage that reaches its capacitor's resonance
_TINY = 1e-9
_NEAREST_BUSES = 16  # a fast ring stays near its capacitor


def capacitances(network: Network, is_closed: IsClosed = lambda _: True) -> tuple[Floats, dict[int, Element]]:
    """The capacitance at each bus, and for those with a capacitor of their own, an element that has it."""
    total, owners = np.zeros(len(network.buses)), {}
    parts: list[tuple[Element, int, float]] = [(s, s.bus, s.capacitance) for s in filter(is_closed, network.shunts)]
    for unit in network.units:
        if unit.has_bridge:
            parts.append((unit, unit.bus, unit.filter_capacitance))
        parts += [(unit, bus, getattr(unit, "dc_capacitance", 0.0)) for bus in unit.buses[1:]]
    for element, bus, capacitance in parts:
        total[bus] += capacitance
        if capacitance:
            owners[bus] = element
    for line in filter(is_closed, network.lines):
        total[list(line.buses)] += line.capacitance / 2
    return total, owners


def nearby_capacitances(network: Network) -> Floats:
    """The capacitance at each bus, with that which closed breakers and lines without inductance join to it."""
    total, _ = capacitances(network)
    direct = (line.buses for line in network.lines if line.closed and not line.inductance)
    for buses in components(len(network.buses), direct):
        total[list(buses)] = total[list(buses)].sum()
    return total


def find_rings(network: Network, dt: float, ever_closed: IsClosed) -> Rings:
    """Find each capacitor's modes: with the switches as they start, and with all closed that ever are."""
    states: list[IsClosed] = [lambda switch: bool(switch.closed)]
    switches: list[Line | Shunt] = [*network.lines, *network.shunts]
    if any(not switch.closed and ever_closed(switch) for switch in switches):
        states.append(ever_closed)
    rings: Rings = defaultdict(list)
    for is_closed in states:
        phase = _OnePhase(network, is_closed)
        for bus, element in phase.owners.items():
            rings[element] += phase.rings(bus, dt)
    return rings


def unresolved_resonances(rings: Rings, dt: float) -> Iterator[str]:
    """Warn of each ring above a quarter of the step rate, which appears 15 % or more too low. `dt` is one substep."""
    for element, modes in rings.items():
        omega = max((mode.imag for mode in modes), default=0.0)
        ring, half = format_quantity(omega / math.tau, "Hz"), format_quantity(0.5 / dt, "Hz")
        if omega * dt > math.pi:
            effect = f"above half the step rate, {half}, so it would ring from step to step"
        elif omega * dt > math.pi / 2:
            shown = format_quantity(math.atan(omega * dt / 2) / (math.pi * dt), "Hz")
            effect = f"which this step shows at {shown}, and with too little damping"
        else:
            continue
        yield (
            f"{element.where}: its capacitor resonates at about {ring}, {effect}. Make network.substeps "
            f"{math.ceil(2 * omega * dt)} times as large, shorten run.step, or enlarge the filter."
        )


def harmonic_error(rings: Rings, omega: float, dt: float) -> float:
    """Estimate the relative error of the response to a harmonic, at which the circuit acts as at a higher frequency.

    A capacitor bank's resonance magnifies that. A unit's filter does not count, as its controller damps it.
    """
    warped = 2 / dt * math.tan(omega * dt / 2)
    banks = (mode for element, modes in rings.items() if isinstance(element, Shunt) for mode in modes)
    ratios = [max(abs(1j * warped - mode), _TINY) / max(abs(1j * omega - mode), _TINY) for mode in banks]
    return max(max(ratio, 1 / ratio) - 1 for ratio in (warped / omega, *ratios))


class _OnePhase:
    """One phase of the circuit with its sources shorted, and without its loads, whose damping may be switched off."""

    def __init__(self, network: Network, is_closed: IsClosed) -> None:
        self._network = network
        self._capacitance, self.owners = capacitances(network, is_closed)
        self._held = {unit.bus for unit in network.units if unit.control == Control.SLACK}
        self._lines: dict[int, list[Line]] = defaultdict(list)
        self._to_earth: dict[int, list[tuple[float, float]]] = defaultdict(list)  # resistance and inductance
        for line in filter(is_closed, network.lines):
            for bus in line.buses:
                self._lines[bus].append(line)
        for shunt in filter(is_closed, network.shunts):
            parts = ((shunt.resistance, 0.0), (0.0, shunt.inductance))
            self._to_earth[shunt.bus] += [part for part in parts if math.isfinite(sum(part))]
        for unit in network.units:
            if unit.has_bridge:
                self._to_earth[unit.bus].append((unit.filter_resistance, unit.filter_inductance))
            elif isinstance(unit, Genset):
                base = network.nominal_voltage(unit) ** 2 / unit.rating
                inductance = unit.x_subtransient * base / (math.tau * network.frequency)
                self._to_earth[unit.bus].append((unit.r_stator * base, inductance))

    def rings(self, bus: int, dt: float) -> list[complex]:
        """Return the eigenvalues of the oscillations that store most of their energy at this bus."""
        if bus in self._held:
            return []
        buses = self._nearest(bus)
        rates, shapes = self._modes(buses, dt)
        energy = self._capacitance[buses, None] * np.abs(shapes) ** 2
        rings = (rates.imag > -rates.real) & (energy[0] >= 0.99 * energy.max(axis=0))
        if isinstance(owner := self.owners[bus], Unit) and owner.bus == bus:
            # A bridge hardly excites the ring between its capacitor and a short cable.
            rings &= np.abs(rates) ** 2 * self._capacitance[bus] * owner.filter_inductance * _LEAST_DRIVE < 1
        return list(map(complex, rates[rings]))

    def _nearest(self, first: int) -> list[int]:
        buses = [first]
        for bus in buses:
            for other in (end for line in self._lines[bus] for end in line.buses):
                if len(buses) < _NEAREST_BUSES and other not in buses and other not in self._held:
                    buses.append(other)
        return buses

    def _modes(self, buses: list[int], dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues, and the buses' voltages in each. Buses further off count as earth, but for dead ends."""
        index = {bus: k for k, bus in enumerate(buses)}
        branches = [({bus: 1.0}, *impedance) for bus in buses for impedance in self._to_earth[bus]]
        for line in dict.fromkeys(line for bus in buses for line in self._lines[bus]):
            if all(end in index or self._carries_current(end) for end in line.buses):
                turns = dict(zip(line.buses, (1 / abs(self._network.turns_ratio(line)), -1.0), strict=True))
                branches.append((turns, line.resistance, line.inductance))
        storage = np.array([*self._capacitance[buses], *(inductance for _, _, inductance in branches)]) / dt
        matrix = np.zeros((len(storage), len(storage)))
        for k, (turns, resistance, _) in enumerate(branches, len(buses)):
            matrix[k, k] = -resistance
            for bus in turns.keys() & index.keys():
                matrix[k, index[bus]], matrix[index[bus], k] = turns[bus], -turns[bus]
        try:  # shifted and inverted, because a bus may have no capacitor and a line no inductance
            inverses, shapes = np.linalg.eig(np.linalg.solve(matrix - np.diag(storage), np.diag(storage)))
        except np.linalg.LinAlgError:
            return np.zeros(0), np.zeros((len(buses), 0))
        is_finite = np.abs(inverses) > 1e-6
        return (1 + 1 / inverses[is_finite]) / dt, shapes[: len(buses), is_finite]

    def _carries_current(self, bus: int) -> bool:
        return bool(bus in self._held or self._capacitance[bus] or self._to_earth[bus] or len(self._lines[bus]) > 1)
