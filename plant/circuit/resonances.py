"""Capacitors that ring faster than the step can show. The trapezoidal rule lowers a ring, to below half its rate."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from gridstep_core.fields import Floats
from gridstep_core.units import format_quantity
from plant.network.control_modes import Control
from plant.network.element import Element, Pole, System
from plant.network.genset import Genset
from plant.network.model import Network, OpenSwitches
from plant.network.passive import Line, Shunt
from plant.network.units import Unit

Rings = dict[Element, list[complex]]  # the eigenvalues, in 1/s, of the modes of each element's capacitor

_LEAST_DRIVE = 0.04  # the share of a step of the bridge's voltage that reaches its capacitor's resonance
_TINY = 1e-9
_ACROSS = {Pole.POSITIVE: (1.0, 0.0), Pole.NEGATIVE: (0.0, 1.0), Pole.BOTH: (1.0, 1.0)}
_THROUGH_NEUTRAL = np.array([[1.0, -1.0], [-1.0, 1.0]])  # it carries the difference of the poles' currents
_NEAREST_BUSES = 16  # a fast ring stays near its capacitor
_MOST_CABLE_ENDS = 32  # that are examined: a feeder may have thousands, and one warning serves them all
# Speeds of a cable's ring, as omega * dt. The damping after a jump leaves 4 / speed^2 of a step of voltage. Of a
# current that is cut, it leaves a ring that falls only as 1 / speed. Beyond these limits, either is under 1 %.
_FASTEST_AFTER_A_STEP, _FASTEST_AFTER_A_CUT = 20.0, 1000.0
_WORST_CABLE_RING = 10.0


def find_rings(network: Network, dt: float, states: list[OpenSwitches]) -> Rings:
    """Find each capacitor's modes, in each state of the switches."""
    rings: Rings = defaultdict(list)
    for opened in states:
        phase = _OnePhase(network, opened)
        for bus in (*phase.capacitors, *phase.suspect_cable_ends(dt)):
            rings[phase.capacitors.get(bus) or phase.cable_at(bus)] += phase.rings(bus, dt)
    return rings


def unresolved_resonances(rings: Rings, dt: float) -> Iterator[str]:
    """Warn of each ring above a quarter of the step rate, which appears 15 % or more too low. `dt` is one substep."""
    for element, modes in rings.items():
        if isinstance(element, Line):
            continue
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


def ringing_cables(network: Network, rings: Rings, dt: float, cuts_ac: bool) -> Iterator[str]:
    """Warn once of the lines that ring from step to step. `cuts_ac` says that an AC current may stop before its zero.

    A pi section only roughly has its cable's resonance, so a ring that merely appears too low gets no warning.
    """

    def fastest(cable: Line) -> float:
        return _FASTEST_AFTER_A_CUT if cuts_ac or network.system(cable) != System.AC else _FASTEST_AFTER_A_STEP

    found = [
        (mode.imag, cable)
        for cable, modes in rings.items()
        for mode in modes
        if isinstance(cable, Line) and math.pi < mode.imag * dt < fastest(cable)
    ]
    if found:
        omega, cable = max(found, key=lambda ring: ring[0])
        ring, half = format_quantity(omega / math.tau, "Hz"), format_quantity(0.5 / dt, "Hz")
        others = " Other lines do so too." * any(other is not cable for _, other in found)
        yield (
            f"{cable.where}: its capacitance resonates at about {ring}, above half the step rate, {half}, so it would "
            f"ring from step to step where no load damps it.{others} Make network.substeps {math.ceil(2 * omega * dt)} "
            "times as large, shorten run.step, or leave out the capacitance of short lines."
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
    """One phase of the circuit with its sources shorted, and without its loads, whose damping may be switched off.

    A bipolar bus has two voltages, those of its poles, and its lines have two currents.
    """

    def __init__(self, network: Network, opened: OpenSwitches) -> None:
        self._network = network
        self._capacitance = np.zeros(len(network.buses))
        self.capacitors: dict[int, Element] = {}  # for each bus with a capacitor that is no line's, one of its owners
        self._held: set[int] = set()
        self._lines: dict[int, list[Line]] = defaultdict(list)
        self._by_pole: dict[int, list[tuple[Floats, float]]] = defaultdict(list)  # weights and capacitance
        self._to_earth: dict[int, list[tuple[Floats, float, float]]] = defaultdict(list)  # weights, R and L
        for line in (line for line in network.lines if line not in opened):
            for bus, ratio in zip(line.buses, (abs(network.turns_ratio(line)), 1.0), strict=True):
                self._lines[bus].append(line)
                if line.capacitance:
                    self._capacitance[bus] += (half := line.capacitance / 2 / ratio**2)
                    self._by_pole[bus] += [(weights, half) for weights in np.eye(self._poles(bus))]
        for shunt in (shunt for shunt in network.shunts if shunt not in opened):
            parts = ((shunt.resistance, 0.0), (0.0, shunt.inductance))
            self._to_earth[shunt.bus] += [(self._across(shunt), *part) for part in parts if math.isfinite(sum(part))]
            self._add_capacitor(shunt, shunt.bus, shunt.capacitance)
        for unit in (unit for unit in network.units if unit not in opened):
            if unit.control == Control.SLACK:
                self._held.add(unit.bus)
            elif unit.has_bridge:
                self._to_earth[unit.bus].append((self._across(unit), unit.filter_resistance, unit.filter_inductance))
                self._add_capacitor(unit, unit.bus, unit.filter_capacitance)
            elif isinstance(unit, Genset):
                base = network.nominal_voltage(unit) ** 2 / unit.rating
                inductance = unit.x_subtransient * base / (math.tau * network.frequency)
                self._to_earth[unit.bus].append((self._across(unit), unit.r_stator * base, inductance))
            self._add_capacitor(unit, unit.buses[-1], getattr(unit, "dc_capacitance", 0.0))

    def _add_capacitor(self, owner: Element, bus: int, capacitance: float) -> None:
        if capacitance:
            self._capacitance[bus] += capacitance
            self._by_pole[bus].append((self._across(owner, bus), capacitance))
            self.capacitors[bus] = owner

    def _poles(self, bus: int) -> int:
        return 2 if self._network.buses[bus].type == System.BIPOLAR else 1

    def _across(self, element: Any, bus: int | None = None) -> Floats:
        """The weights of a bus's voltages in that across a shunt or a unit."""
        return np.array(_ACROSS[element.pole] if self._poles(element.bus if bus is None else bus) == 2 else (1.0,))

    def cable_at(self, bus: int) -> Line:
        return max(self._lines[bus], key=lambda line: line.capacitance)

    def suspect_cable_ends(self, dt: float) -> list[int]:
        """Return the buses that have only their lines' capacitance, or those of them that are likeliest to ring."""

        def mismatch(bus: int) -> float:
            stiffness = sum(1 / line.inductance for line in self._lines[bus] if line.inductance)
            return abs(math.log(_TINY + dt * math.sqrt(stiffness / self._capacitance[bus]) / _WORST_CABLE_RING))

        ends = set(np.flatnonzero(self._capacitance).tolist()) - self.capacitors.keys() - self._held
        return sorted(sorted(ends), key=mismatch)[:_MOST_CABLE_ENDS]

    def rings(self, bus: int, dt: float) -> list[complex]:
        """Return the eigenvalues of the oscillations that store most of their energy at this bus."""
        if bus in self._held:
            return []
        buses = self._nearest(bus)
        rates, energy = self._modes(buses, dt)
        rings = (rates.imag > -rates.real) & (energy[0] >= 0.99 * energy.max(axis=0))
        if isinstance(owner := self.capacitors.get(bus), Unit) and owner.bus == bus:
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
        """The eigenvalues, and each bus's energy in each. Buses further off count as earth, but for dead ends."""
        poles, branches = self._poles(buses[0]), list(self._branches(buses))
        rows, nodes = {bus: slice(poles * k, poles * (k + 1)) for k, bus in enumerate(buses)}, poles * len(buses)
        matrix, storage = np.zeros((2, *[nodes + sum(len(resistance) for _, resistance, _ in branches)] * 2))
        for bus in buses:
            for weights, capacitance in self._by_pole[bus]:
                storage[rows[bus], rows[bus]] += capacitance / dt * np.outer(weights, weights)
        if poles == 2:  # a pole may have nothing on it
            matrix[range(nodes), range(nodes)] = -_TINY
        currents = slice(nodes, nodes)
        for incidences, resistance, inductance in branches:
            currents = slice(currents.stop, currents.stop + len(resistance))
            matrix[currents, currents], storage[currents, currents] = -resistance, inductance / dt
            for bus in incidences.keys() & rows.keys():
                matrix[currents, rows[bus]], matrix[rows[bus], currents] = incidences[bus], -incidences[bus].T
        try:  # shifted and inverted, because a bus may have no capacitor and a line no inductance
            inverses, shapes = np.linalg.eig(np.linalg.solve(matrix - storage, storage))
        except np.linalg.LinAlgError:
            return np.zeros(0), np.zeros((len(buses), 0))
        is_finite = np.abs(inverses) > 1e-6
        voltages = shapes[:nodes, is_finite]
        energy = (voltages.conj() * (storage[:nodes, :nodes] @ voltages)).real
        return (1 + 1 / inverses[is_finite]) / dt, energy.reshape(len(buses), poles, is_finite.sum()).sum(axis=1)

    def _branches(self, buses: list[int]) -> Iterator[tuple[dict[int, Floats], Floats, Floats]]:
        """Yield the matrices of each: its incidence at each bus, its resistance and its inductance."""
        for bus in buses:
            for weights, resistance, inductance in self._to_earth[bus]:
                yield {bus: weights[None]}, np.array([[resistance]]), np.array([[inductance]])
        each = np.eye(self._poles(buses[0]))
        for line in dict.fromkeys(line for bus in buses for line in self._lines[bus]):
            if all(end in buses or self._carries_current(end) for end in line.buses):
                resistances, inductances = each * line.resistance, each * line.inductance
                if len(each) == 2:
                    resistances += _THROUGH_NEUTRAL * line.neutral_resistance
                    inductances += _THROUGH_NEUTRAL * line.neutral_inductance
                ends = (each / abs(self._network.turns_ratio(line)), -each)
                yield dict(zip(line.buses, ends, strict=True)), resistances, inductances

    def _carries_current(self, bus: int) -> bool:
        return bool(bus in self._held or self._capacitance[bus] or self._to_earth[bus] or len(self._lines[bus]) > 1)
