"""A DC or bipolar grid as a linear circuit, about the steady state of a power flow."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from gridstep_core.fields import Floats
from plant.network.control_modes import Control, forms_dc_side, forms_grid
from plant.network.element import Element, System
from plant.network.model import OpenSwitches, components
from plant.network.passive import Load
from plant.network.units import Converter
from plant.powerflow.flow import PowerFlow

Ends = tuple[int, int]  # two nodes, as the power flow numbers them

_LEAST_CAPACITOR_S = 1e-9  # times the base impedance, for a node that has none to earth
_VOLTAGE_LOOP_SHARE = 0.9  # the usual voltage loop crosses over at this share of the filter's resonance


class LinearGrid:
    """Each conductor of a bus is a node. A unit that forms the grid counts as the conductance of its voltage loop."""

    def __init__(self, flow: PowerFlow, buses: list[int], opened: OpenSwitches) -> None:
        self._flow, self._network, self._buses, self._opened = flow, flow.network, set(buses), opened
        self._number_nodes()
        conductors, size = list(self._conductors()), self._earth
        coils = [conductor for conductor in conductors if conductor[2]]
        self._matrix, self._storage = np.zeros((2, size + len(coils), size + len(coils)))
        for k, (ends, resistance, inductance) in enumerate(coils, size):
            self._matrix[k, :size], self._matrix[:size, k] = self._across(ends), -self._across(ends)
            self._matrix[k, k], self._storage[k, k] = -resistance, inductance
        direct = [(ends, 1 / resistance) for ends, resistance, inductance in conductors if not inductance]
        self._following: list[tuple[Load, float]] = []  # each with the conductance that lags
        for ends, conductance in (*direct, *self._shunt_conductances(), *self._load_conductances()):
            self._matrix[:size, :size] -= conductance * np.outer(self._across(ends), self._across(ends))
        capacitors, capacitance = list(self._capacitors()), self._storage[:size, :size]
        for ends, farads in capacitors:
            capacitance += farads * np.outer(self._across(ends), self._across(ends))
        least = _LEAST_CAPACITOR_S * self._network.base_power / self._network.buses[buses[0]].voltage ** 2
        capacitance += np.diag(np.maximum(least - capacitance.sum(axis=1), 0))
        groups = components(flow.layout.size + 1, (ends for ends, _ in direct))
        charged = {flow.layout.size, *(node for ends, farads in capacitors if farads for node in ends)}
        self._buffered = {node for nodes in groups if not charged.isdisjoint(nodes) for node in nodes}

    def has_capacitor(self, load: Load) -> bool:
        """Whether both its terminals reach a capacitor through no inductance."""
        return self._buffered.issuperset(self._ends(load))

    def fastest_growth(self, response_s: Callable[[Load], float]) -> complex:
        """Return the rightmost eigenvalue, if each load follows the voltage with this time constant."""
        lags = [response_s(load) for load, _ in self._following]
        matrix, storage = (np.pad(part, (0, sum(map(bool, lags)))) for part in (self._matrix, self._storage))
        seen, size = len(self._matrix), self._earth  # `seen` is the state that holds the voltage as a load sees it
        for (load, conductance), lag in zip(self._following, lags, strict=True):
            across = self._across(self._ends(load))
            if lag:
                matrix[:size, seen], matrix[seen, :size] = -conductance * across, across
                matrix[seen, seen], storage[seen, seen] = -1, lag
                seen += 1
            else:
                matrix[:size, :size] -= conductance * np.outer(across, across)
        try:
            modes = np.linalg.eigvals(np.linalg.solve(storage, matrix)) if size else np.zeros(1)
        except np.linalg.LinAlgError:
            modes = np.zeros(1)
        return complex(modes[modes.real.argmax()]) - 1e-6

    def _number_nodes(self) -> None:
        """An ideal source joins its two nodes, and those that are earthed or dead do not move."""
        layout, nodes = self._flow.layout, self._flow.layout["nodes"]
        own = {node for bus in self._buses for node in self._nodes_of(bus)}
        joined = [(node, layout.size) for node in own if nodes["pinned"][node] or not nodes["live"][node]]
        slacks = (unit for unit in self._network.units if unit.control == Control.SLACK and self._has(unit))
        groups = components(layout.size + 1, [*joined, *map(self._ends, slacks)])
        free = [group for group in groups if group[0] in own and group[-1] != layout.size]
        self._index, self._earth = {node: k for k, group in enumerate(free) for node in group}, len(free)

    def _across(self, ends: Ends) -> Floats:
        """The weights of the free nodes in the voltage between two nodes."""
        weights = np.zeros(self._earth + 1)
        for node, sign in zip(ends, (1, -1), strict=True):
            weights[self._index.get(node, self._earth)] += sign
        return weights[:-1]

    def _has(self, element: Element, terminal: int = 0) -> bool:
        return element.buses[terminal] in self._buses and element not in self._opened

    def _nodes_of(self, bus: int) -> range:
        first = int(self._flow.column("buses", "node")[bus])
        return range(first, first + (3 if self._network.buses[bus].type == System.BIPOLAR else 1))

    def _ends(self, element: Element) -> Ends:
        return int(self._flow[f"{element.name}.plus"]), int(self._flow[f"{element.name}.minus"])

    def _conductors(self) -> Iterator[tuple[Ends, float, float]]:
        """Yield the ends, the resistance and the inductance of each."""
        for line in filter(self._has, self._network.lines):
            for k, (start, end) in enumerate(zip(*map(self._nodes_of, line.buses), strict=True)):
                if k == 1:
                    yield (start, end), line.neutral_resistance, line.neutral_inductance
                else:
                    yield (start, end), line.resistance, line.inductance

    def _capacitors(self) -> Iterator[tuple[Ends, float]]:
        network, earth = self._network, self._flow.layout.size
        for line in filter(self._has, network.lines):
            yield from (((node, earth), line.capacitance / 2) for bus in line.buses for node in self._nodes_of(bus))
        yield from ((self._ends(shunt), shunt.capacitance) for shunt in filter(self._has, network.shunts))
        for unit in network.units:
            if unit.has_bridge and self._has(unit):
                yield self._ends(unit), unit.filter_capacitance
            if unit.buses[1:] and self._has(unit, 1):
                ends = self._ends(unit) if unit.is_ac else (self._nodes_of(unit.buses[1])[0], earth)
                yield ends, getattr(unit, "dc_capacitance", 0.0)

    def _shunt_conductances(self) -> Iterator[tuple[Ends, float]]:
        network = self._network
        yield from ((self._ends(shunt), 1 / shunt.resistance) for shunt in filter(self._has, network.shunts))
        for unit in network.units:
            if isinstance(unit, Converter) and forms_dc_side(unit) and self._has(unit, 1):
                yield self._ends(unit), math.tau * 30 * unit.dc_capacitance
            elif forms_grid(unit) and unit.has_bridge and self._has(unit):
                gain = _VOLTAGE_LOOP_SHARE * math.sqrt(unit.filter_capacitance / unit.filter_inductance)
                yield self._ends(unit), gain / (1 + gain * (unit.droop + unit.p_droop * network.nominal_voltage(unit)))

    def _load_conductances(self) -> Iterator[tuple[Ends, float]]:
        """Yield each load's ratio of current to voltage. Where the power flow has no solution, that is nominal."""
        for load, row in zip(self._network.loads, self._flow.layout["loads"], strict=True):
            if self._has(load) and row["live"] and row["online"]:
                v = row["v_nominal"] if self._flow.totals.fault else row["v"]
                conductance = abs(row["power"]) * row["served"] * (v / row["v_nominal"]) ** load.p_exponent / v**2
                yield self._ends(load), conductance
                if row["power"] >= 0 and load.p_exponent != 2:
                    self._following.append((load, (load.p_exponent - 2) * conductance))
