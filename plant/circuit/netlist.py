"""Turns a network into branches, each in the steady state of the power flow one step before time zero."""

from __future__ import annotations

import cmath
import math
from typing import Any

import numpy as np

from plant.circuit.branches import BRANCH, WINDING
from plant.circuit.loads import adapt
from plant.circuit.meters import FREQUENCY_FILTER_CYCLES
from plant.circuit.sources import PEAK
from plant.network.completion import SWITCH_RESISTANCE_PU
from plant.network.element import System
from plant.network.passive import Line, Short, Shunt, Transformer
from plant.network.units import Control, Converter, Unit
from plant.nodal.layout import Layout
from plant.powerflow.flow import PowerFlow

_SEQUENCE = np.exp(-2j * np.pi * np.arange(3) / 3)
_LEAK_PU = 1e-12
_EARTH_BIT = 8


class Netlist:
    """Voltages and currents are complex amplitudes here, whose real parts are the values at that instant."""

    def __init__(self, flow: PowerFlow, dt: float) -> None:
        self._flow, self._network, self._dt = flow, flow.network, dt
        network = flow.network
        widths = [1 if bus.type == System.DC else 3 for bus in network.buses]
        self.layout = layout = Layout(network, widths, [0] * len(network.units), coupled=False)
        self._earth = layout.size
        self._branches: list[tuple[Any, ...]] = []
        self._windings: list[Any] = []
        self._v = np.zeros(layout.size + 1, complex)
        self._omega = np.zeros(layout.size + 1)
        turn = math.tau * network.frequency * dt
        layout.header.dt, layout.header.turn_cosine, layout.header.turn_sine = dt, math.cos(turn), math.sin(turn)
        self._start_buses()
        for family, add in (("lines", self._line), ("shunts", self._shunt), ("units", self._unit)):
            for row, element in zip(layout[family], getattr(network, family), strict=True):
                row["branch"] = len(self._branches)
                add(row, element)
                row["branch_count"] = len(self._branches) - row["branch"]
        self._start_loads()

        layout.tables["branches"] = np.array(self._branches, BRANCH)
        layout.tables["windings"] = np.array([(turns,) for turns in self._windings], WINDING)
        entries = 4 * len(self._branches) + 12 * (len(self._windings) + len(network.loads)) + layout.size
        layout.add_matrix(entries, 24 * layout.filled_edges + 6 * layout.size + 100)
        layout["x"][:], layout["earlier"][:] = self._v.real, (self._v * np.exp(-1j * self._omega * dt)).real

    def _start_buses(self) -> None:
        flow, rows = self._flow, self.layout["buses"]
        for row, solved, bus in zip(rows, flow.layout["buses"], self._network.buses, strict=True):
            nodes = slice(row["node"], row["node"] + (1 if bus.type == System.DC else 3))
            per_unit = self._network.base_power / bus.voltage**2
            self.layout["nodes"]["scale"][nodes] = _LEAK_PU * per_unit
            row["frequency"] = row["turning"] = frequency = solved["frequency"] or self._network.frequency
            if bus.type == System.AC:
                self._omega[nodes] = math.tau * frequency
                row["phase"] = math.remainder(solved["angle"] - math.tau * frequency * self._dt, math.tau)
                self._v[nodes] = cmath.rect(PEAK * solved["v"], row["phase"]) * _SEQUENCE
                smoothing = self._dt * self._network.frequency / FREQUENCY_FILTER_CYCLES
                slip = cmath.exp(1j * math.tau * (self._network.frequency - frequency) * self._dt)
                positive = self._v[row["node"]] * smoothing / (1 - (1 - smoothing) * slip)
                row["positive_x"], row["positive_y"] = positive.real, positive.imag
            else:
                self._v[nodes] = flow.layout["x"][solved["node"] :][: nodes.stop - nodes.start]
            if bus.grounded:
                self._series(row["node"] + 1, self._earth, SWITCH_RESISTANCE_PU / per_unit, 0.0, True)

    def _series(
        self, a: int, b: int, resistance: float, inductance: float, closed: bool, turns: Any = None, current: Any = None
    ) -> None:
        u = (self._v[a] if turns is None else turns @ self._v[a : a + 3]) - self._v[b]
        if current is None:
            current = u / complex(resistance, max(self._omega[a], self._omega[b]) * inductance)
        companion = 2 * inductance / self._dt
        g = 1 / (resistance + companion)
        gains = (g, g * (companion - resistance), 0, g * companion) if inductance else (0, 0, 0, 0)
        winding = -1 if turns is None else len(self._windings)
        self._windings += [] if turns is None else [turns]
        self._branches.append((a, b, closed, winding, g, u.real, current.real * closed, 0, 0, *gains))

    def _capacitor(self, a: int, b: int, capacitance: float, closed: bool) -> None:
        u, g = (self._v[a] - self._v[b]) * closed, 2 * capacitance / self._dt
        current = 1j * self._omega[a] * capacitance * u
        self._branches.append((a, b, closed, -1, g, u.real, current.real, 0, 0, -g, -1, -g, 0))

    def _line(self, row: Any, line: Line) -> None:
        system = self._network.system(line)
        start, end = self.layout["buses"]["node"][list(line.buses)]
        count = 1 if system == System.DC else 3
        row["poles"], row["closed_seen"] = 3 * (system == System.AC), line.closed
        for k in range(count):
            if isinstance(line, Transformer):
                rotation = (
                    2 / 3 * np.cos(math.tau * (np.arange(3) - k) / 3 - line.shift) if line.shift else np.eye(3)[k]
                )
                self._series(start, end + k, line.resistance, line.inductance, line.closed, rotation / row["ratio"])
            else:
                resistance = line.neutral_resistance if system == System.BIPOLAR and k == 1 else line.resistance
                self._series(start + k, end + k, resistance, line.inductance, line.closed)
        for node, ratio in ((start, row["ratio"]), (end, 1.0)) if line.capacitance else ():
            for k in range(count):
                self._capacitor(node + k, self._earth, line.capacitance / 2 / ratio**2, line.closed)

    def _shunt(self, row: Any, shunt: Shunt) -> None:
        ends, is_ac = [(row["plus"], row["minus"])], self._network.system(shunt) == System.AC
        if is_ac:
            phases = shunt.phases if isinstance(shunt, Short) else 15
            nodes = [row["plus"] + k for k in range(3) if phases >> k & 1]
            ends = [(node, self._earth) for node in nodes] if phases & _EARTH_BIT else [(nodes[0], nodes[1])]
        # A short circuit is applied by the first step: the start is the steady state before it.
        closed = shunt.closed and not isinstance(shunt, Short)
        row["poles"], row["closed_seen"] = len(ends) * is_ac, closed
        for a, b in ends:
            self._series(a, b, shunt.resistance, 0.0, closed)
        for a, b in ends if math.isfinite(shunt.inductance) else ():
            self._series(a, b, 0.0, shunt.inductance, closed)
        for a, b in ends if shunt.capacitance else ():
            self._capacitor(a, b, shunt.capacitance, closed)

    def _unit(self, row: Any, unit: Unit) -> None:
        solved = self._flow.layout["units"][self.layout.places[unit.name][1]]
        live, bus = bool(solved["live"]), self.layout["buses"][unit.bus]
        for key in ("v_dc", "p_dc"):
            row[key] = solved[key]
        row["phase"], row["v_seen"] = bus["phase"], unit.v_set + unit.v_shift
        if row["is_ac"]:
            ends = [(bus["node"] + k, self._earth) for k in range(3)]
            power = complex(solved["p"], solved["q"])
            currents = [(power / (1.5 * self._v[node])).conjugate() if live else 0j for node, _ in ends]
        else:
            ends, currents = [(row["plus"], row["minus"])], [complex(solved["i"])]
        if unit.control == Control.SLACK:
            resistance = SWITCH_RESISTANCE_PU * row["v_nominal"] ** 2 / self._network.base_power
            for (plus, minus), current in zip(ends, currents, strict=True):
                self._series(minus, plus, resistance, 0.0, live, current=current)
            return
        omega, voltages = self._omega[ends[0][0]], []
        for (plus, minus), current in zip(ends, currents, strict=True):
            v = self._v[plus] - self._v[minus]
            bridge = current + 1j * omega * unit.filter_capacitance * v
            self._series(minus, plus, unit.filter_resistance, unit.filter_inductance, live, current=bridge)
            e = v + complex(unit.filter_resistance, omega * unit.filter_inductance) * bridge
            voltages.append((e * (1 + cmath.exp(1j * omega * self._dt)) / 2).real)
        row["e_abc"], row["e"] = voltages, voltages[0]
        for plus, minus in ends:
            self._capacitor(plus, minus, unit.filter_capacitance, live)
        if isinstance(unit, Converter):
            row["v_dc_nominal"] = self._network.nominal_voltage(unit, 1)
            self._capacitor(row["plus"], row["minus"], unit.dc_capacitance, live)

    def _start_loads(self) -> None:
        header = self.layout.header
        for row, solved in zip(self.layout["loads"].view(np.recarray), self._flow.layout["loads"], strict=True):
            plus, bus = row.plus, self.layout["buses"][row.bus]
            v = abs(self._v[plus]) / PEAK if row.is_ac else (self._v[plus] - self._v[row.minus]).real
            row.v_squared, row.live = (v / row.v_nominal) ** 2, solved["live"]
            row.smoothing, row.sense = -math.expm1(-self._dt / row.response), math.copysign(1, row.reactive_power)
            adapt(header, row, bus["frequency"])
            row.stamped = row.total
            if row.is_ac:
                row.stored = (self._v[plus : plus + 3] / complex(row.series, row.sense)).real
        header.damping = any(load.shares.max() > load.shares.min() for load in self._network.loads)
