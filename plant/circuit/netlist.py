"""Turns a network into branches, each in the steady state of the power flow one period before time zero."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from plant.circuit import passive
from plant.circuit.branches import BRANCH, WINDING, WINDING_NODES
from plant.circuit.loads import adapt
from plant.circuit.meters import FREQUENCY_FILTER_CYCLES
from plant.circuit.models.base import MODEL_ENTRY, Site, load_model
from plant.circuit.sources import PEAK
from plant.network.completion import SWITCH_RESISTANCE_PU
from plant.network.element import System
from plant.network.model import components
from plant.network.units import Control, Converter, Unit
from plant.nodal.layout import Layout, kernel_address
from plant.powerflow.flow import PowerFlow

_SEQUENCE = np.exp(-2j * np.pi * np.arange(3) / 3)
_LEAK_PU = 1e-12


class Netlist:
    """Voltages and currents are complex amplitudes here, whose real parts are the values at that instant."""

    def __init__(self, flow: PowerFlow, period: float, substeps: int = 1, seed: int = 0) -> None:
        self._flow, self.network, self.seed = flow, flow.network, seed
        self.period, self.substeps, self.dt = period, substeps, period / substeps
        network = flow.network
        widths = [1 if bus.type == System.DC else 3 for bus in network.buses]
        line_widths = [passive.has_star_node(network, line) for line in network.lines]
        self.layout = layout = Layout(network, widths, list(map(_extra_nodes, network.units)), False, line_widths)
        self.earth = layout.size
        self._branches: list[tuple[Any, ...]] = []
        self._windings: list[Any] = []
        self.v = np.zeros(layout.size + 1, complex)
        self._omega = np.zeros(layout.size + 1)
        header, omega = layout.header, math.tau * network.frequency
        header.period, header.dt, header.substeps, header.turn_cosine = (
            period,
            self.dt,
            substeps,
            math.cos(omega * self.dt),
        )
        header.time = -period
        header.period_cosine, header.period_sine = math.cos(omega * period), math.sin(omega * period)
        self._start_buses()
        self._add_model_tables()
        for family, add in (("lines", passive.add_line), ("shunts", passive.add_shunt), ("units", Netlist._add_unit)):
            for row, element in zip(layout[family], getattr(network, family), strict=True):
                row["branch"] = self.branch_count
                add(self, row, element)
                row["branch_count"] = self.branch_count - row["branch"]
        for row, line in zip(layout["lines"], network.lines, strict=True):  # no switch opens these
            passive.add_return_path(self, row, line)
        self._start_loads()

        layout.tables["branches"] = np.array(self._branches, BRANCH)
        layout.tables["windings"] = np.array(self._windings, WINDING)
        coupled = sum((count + 1) ** 2 for count, _, _ in self._windings)
        entries = 4 * self.branch_count + coupled + 12 * len(network.loads) + layout.size
        layout.add_matrix(entries, 24 * layout.filled_edges + 6 * layout.size + 20 * (layout.size - sum(widths)) + 100)
        layout["x"][:], layout["earlier"][:] = self.v.real, (self.v * np.exp(-1j * self._omega * self.dt)).real

    @property
    def branch_count(self) -> int:
        return len(self._branches)

    def add_series(
        self,
        a: int,
        b: int,
        resistance: float,
        inductance: float,
        closed: bool,
        turns: Mapping[int, float] | None = None,
        current: complex | None = None,
    ) -> None:
        """With `turns`, the voltage at `a` is that weighted sum of nodes. By default it carries its steady current."""
        u = (self.v[a] if turns is None else np.array([*turns.values()]) @ self.v[[*turns]]) - self.v[b]
        if current is None:
            current = u / complex(resistance, max(self._omega[a], self._omega[b]) * inductance) if u else 0j
        companion = 2 * inductance / self.dt
        g = 1 / (resistance + companion)
        gains = (g, g * (companion - resistance), 0, g * companion) if inductance else (0, 0, 0, 0)
        winding = -1 if turns is None else len(self._windings)
        if turns is not None:
            unused = [0] * (WINDING_NODES - len(turns))
            self._windings.append((len(turns), [*turns, *unused], [*turns.values(), *unused]))
        self._branches.append((a, b, closed, winding, g, u.real, current.real * closed, 0, 0, *gains))

    def add_capacitor(self, a: int, b: int, capacitance: float, closed: bool, resistance: float = 0.0) -> None:
        """With a `resistance` in series, if it has one."""
        u, g = (self.v[a] - self.v[b]) * closed, 2 * capacitance / self.dt
        current = (u * self._capacitor_admittance(a, capacitance, resistance)).real
        gains = (-g, -1.0, -g, 0.0)
        if resistance:
            total = 1 / (resistance + 1 / g)
            g, gains = total, (-total, total * (resistance - 1 / g), -total, total * resistance)
        self._branches.append((a, b, closed, -1, g, u.real, current, 0, 0, *gains))

    def add_ideal_source(self, site: Site) -> None:
        resistance = SWITCH_RESISTANCE_PU * site.row["v_nominal"] ** 2 / self.network.base_power
        for (plus, minus), current in zip(site.ends, site.currents, strict=True):
            star = site.row["column"] if site.unit.wires == 3 else minus
            self.add_series(star, plus, resistance, 0.0, site.live, current=current)

    def add_filter(self, site: Site, damping_resistance: float = 0.0) -> None:
        """Inductors, capacitors and a converter's DC capacitor. It sets the bridge voltage that holds their state."""
        unit, row = site.unit, site.row
        omega, voltages = self._omega[site.ends[0][0]], []
        # A single-phase unit's other phases have branches without conductance, so that all meters are the same.
        used = [not unit.is_single_phase or phase == unit.phases for phase in range(len(site.ends))]
        for (plus, minus), current, is_used in zip(site.ends, site.currents, used, strict=True):
            v = self.v[plus] - self.v[minus]
            bridge = current + self._capacitor_admittance(plus, unit.filter_capacitance, damping_resistance) * v
            star = row["column"] if unit.wires == 3 else minus
            if is_used:
                self.add_series(star, plus, unit.filter_resistance, unit.filter_inductance, site.live, current=bridge)
            else:
                self.add_capacitor(star, plus, 0.0, site.live)
            e = v + complex(unit.filter_resistance, omega * unit.filter_inductance) * bridge
            voltages.append((e * (1 + cmath.exp(1j * omega * self.period)) / 2).real * is_used)
        row["e_abc"], row["e"], row["has_filter"] = voltages, voltages[0], 1
        for (plus, minus), is_used in zip(site.ends, used, strict=True):
            star = row["column"] + 1 if unit.wires == 3 else minus
            self.add_capacitor(plus, star, unit.filter_capacitance * is_used, site.live, damping_resistance)
        if isinstance(unit, Converter):
            row["v_dc_nominal"] = self.network.nominal_voltage(unit, 1)
            self.add_capacitor(row["plus"], row["minus"], unit.dc_capacitance, site.live)

    def is_stiff(self, bus: int, capacitance: float) -> bool:
        """Whether an ideal source charges a capacitor at this bus within a substep."""
        network = self.network
        direct = (
            line.buses for line in network.lines if not line.inductance and line.resistance * capacitance < self.dt
        )
        together = next(buses for buses in components(len(network.buses), direct) if bus in buses)
        return any(unit.control == Control.SLACK and unit.bus in together for unit in network.units)

    def _capacitor_admittance(self, node: int, capacitance: float, resistance: float) -> complex:
        admittance = complex(1j * self._omega[node] * capacitance)
        return admittance / (1 + resistance * admittance) if resistance else admittance

    def _start_buses(self) -> None:
        flow, rows, network = self._flow, self.layout["buses"], self.network
        per_unit = np.array([network.base_power / bus.voltage**2 for bus in network.buses])
        self.layout["nodes"]["scale"][:-1] = _LEAK_PU * per_unit[self.layout["nodes"]["bus"][:-1]]
        for row, solved, bus in zip(rows, flow.layout["buses"], network.buses, strict=True):
            nodes = slice(row["node"], row["node"] + (1 if bus.type == System.DC else 3))
            row["frequency"] = row["turning"] = frequency = solved["frequency"] or network.frequency
            if bus.type == System.AC:
                self._omega[nodes] = math.tau * frequency
                row["phase"] = math.remainder(solved["angle"] - math.tau * frequency * self.period, math.tau)
                self.v[nodes] = cmath.rect(PEAK * solved["v"], row["phase"]) * _SEQUENCE
                smoothing = self.period * network.frequency / FREQUENCY_FILTER_CYCLES
                slip = cmath.exp(1j * math.tau * (network.frequency - frequency) * self.period)
                positive = self.v[row["node"]] * smoothing / (1 - (1 - smoothing) * slip)
                row["positive_x"], row["positive_y"] = positive.real, positive.imag
            else:
                self.v[nodes] = flow.layout["x"][solved["node"] :][: nodes.stop - nodes.start]
            if bus.grounded:
                self.add_series(row["node"] + 1, self.earth, SWITCH_RESISTANCE_PU / per_unit[bus.bus], 0.0, True)

    def _add_model_tables(self) -> None:
        served: dict[str, list[Unit]] = {}
        for unit in self.network.units:
            for name in unit.circuit_models:
                served.setdefault(name, []).append(unit)
        entries = self.layout.tables["models"] = np.zeros(len(served), MODEL_ENTRY)
        for index, (name, units) in enumerate(served.items()):
            model = load_model(name)
            self.layout.add_model_table(name, model.row_type, units)
            self.layout.point("models", index, "rows", name)
            entries[index] = kernel_address(model.kernel), model.stages, 0, len(units)

    def _add_unit(self, row: Any, unit: Unit) -> None:
        solved = self._flow.layout["units"][self.layout.places[unit.name][1]]
        live, bus = bool(solved["live"]), self.layout["buses"][unit.bus]
        for key in ("v", "v_dc", "p_dc"):
            row[key] = solved[key]
        row["v_seen"] = unit.v_set + unit.v_shift
        if row["is_ac"]:
            ends = [(bus["node"] + k, self.earth) for k in range(3)]
            power = complex(solved["p"], solved["q"])
            currents = [(power / (1.5 * self.v[node])).conjugate() if live else 0j for node, _ in ends]
            if unit.is_single_phase:
                currents = [3 * current * (phase == unit.phases) for phase, current in enumerate(currents)]
        else:
            ends, currents = [(row["plus"], row["minus"])], [complex(solved["i"])]
        site, models = Site(unit, row, live, ends, currents), {name: load_model(name) for name in unit.circuit_models}
        row["is_modelled"] = any(model.has_branches for model in models.values())
        if not row["is_modelled"]:
            (self.add_ideal_source if unit.control == Control.SLACK else self.add_filter)(site)
        for name, model in models.items():
            model.build(self, site, self.layout[name][self.layout.model_places[unit.name][name]])

    def _start_loads(self) -> None:
        header = self.layout.header
        for row, solved in zip(self.layout["loads"].view(np.recarray), self._flow.layout["loads"], strict=True):
            plus, bus = row.plus, self.layout["buses"][row.bus]
            v = abs(self.v[plus]) / PEAK if row.is_ac else (self.v[plus] - self.v[row.minus]).real
            row.v_squared, row.live = (v / row.v_nominal) ** 2, solved["live"]
            row.smoothing = -math.expm1(-self.dt / row.response) if row.response else 1.0
            if row.is_ac:
                row.by_phase = np.ptp(row.shares) > 0 and not row.p_exponent == row.q_exponent == 2
            elif not row.response:
                row.is_ideal = header.has_ideal_loads = True
                row.demand_seen = row.power * row.served * row.online
            row.sense = math.copysign(1, row.reactive_power)
            adapt(header, row, bus["frequency"])
            row.stamped = row.total
            if row.is_ac:
                row.stored = (self.v[plus : plus + 3] / complex(row.series, row.sense)).real
        header.damping = bool(self.network.unbalanced_loads) or any(u.is_single_phase for u in self.network.units)


def _extra_nodes(unit: Unit) -> int:
    """Without a neutral, the star points of its bridge and of its capacitors."""
    return max((load_model(name).extra_nodes(unit) for name in unit.circuit_models), default=2 * (unit.wires == 3))
