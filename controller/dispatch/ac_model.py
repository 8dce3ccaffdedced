"""The AC network in polar form [Disfani 2015, eq. 4.5], or linearised [Cai 2014, eqs. 2.11-2.12]."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from controller.dispatch.devices import Devices
from controller.dispatch.forecast import Forecast, Requirements
from controller.dispatch.libraries import ca
from controller.dispatch.network_model import BALANCE_WEIGHT, NetworkModel
from controller.dispatch.program import Formulation, Limit, Program, Rows, Solution, column, names_of, selection
from gridstep_core.fields import Floats
from plant.network.element import System
from plant.network.model import Network, components
from plant.network.units import Control
from plant.powerflow.start_angles import start_angles

_SQRT3 = math.sqrt(3)
_LARGE_ANGLE = 0.4  # rad; a first guess further than this from its island's datum is turned to meet it


class SeriesDevice(Protocol):
    """A device between buses and their lines' ends. Each list has the `from` ends, then the `to` ends."""

    def insert(self, model: AcModel, v: list[Any], angle: list[Any]) -> tuple[list[Any], list[Any]]:
        """The voltage magnitudes and angles at the lines' ends, behind the device."""

    def reactive_draw(self, side: int, v: Any, p: Any, q: Any) -> Any:
        """The reactive power that the buses supply when the lines take p and q."""


class AcModel(NetworkModel):
    systems = (System.AC,)

    def __init__(
        self,
        program: Program,
        network: Network,
        devices: Devices,
        forecast: Forecast,
        requirements: Requirements,
        series: SeriesDevice | None = None,
        islanded: bool = False,
    ) -> None:
        """With `islanded`, each subgrid's frequency is a variable, and reactances follow it."""
        super().__init__(program, network, devices, forecast, requirements)
        self.linear = program.formulation is Formulation.LINEAR
        count, names = len(self.buses), names_of(self.buses)
        self.v = program.variable(count, Limit(names, "v_min", "v_max", "V", self.voltages))
        self.angle = program.variable(count)
        self.frequency = self._free_frequency() if islanded else program.per_period(np.ones(count))
        (out_p, out_q), (load_p, load_q), (shunt_p, shunt_q) = self._lines(series), self._loads(), self._shunts()
        at_units, at_loads = self.at(self.units), self.at(self.loads).T
        p, q = (self.own_units @ rows.symbol for rows in (devices.p, devices.q))
        self.balance, self.reactive_balance = (
            program.constraint(surplus, Limit(names, key, key, unit, devices.base, BALANCE_WEIGHT)).bound(0.0, 0.0)
            for surplus, key, unit in (
                (at_units.T @ p - at_loads @ load_p - shunt_p - out_p, "balance", "W"),
                (at_units.T @ q - at_loads @ load_q - shunt_q - out_q, "reactive_balance", "var"),
            )
        )
        self._limit_angles()
        self._start_angles = np.reshape(start_angles(network), (-1, 1))[self.rows["buses"]]
        self.unit_v = at_units @ self.v.symbol
        capped = [row for row, unit in enumerate(self.units) if "current_limit" in unit.given]
        maximum = column(self.units, "current_limit")[capped]
        self._current_circle(self.units, capped, p, q, self.unit_v).bound(-maximum, maximum)
        self.output("buses", "v", self.v.symbol * program.per_period(self.voltages))
        self.output("buses", "angle", self.angle.symbol)
        self.output(
            "units", "v", self.unit_v * program.per_period([network.nominal_voltage(unit) for unit in self.units])
        )
        self.output("loads", "p", devices.base * load_p)

    def _free_frequency(self) -> Any:
        network, grids = self.network, components(len(self.buses), self.ends)
        limit = Limit(["network"] * len(grids), "f_min", "f_max", "Hz", network.frequency)
        frequency = self.program.variable(len(grids), limit).bound(network.f_min, network.f_max)
        frequency.value[:] = 1.0
        grid_of = {bus: number for number, grid in enumerate(grids) for bus in grid}
        return selection([grid_of[bus] for bus in range(len(self.buses))], len(grids)) @ frequency.symbol

    def _lines(self, series: SeriesDevice | None) -> tuple[Any, Any]:
        """The power that leaves each bus by its lines."""
        per_period, lines, base, network = self.program.per_period, self.lines, self.devices.base, self.network
        at = [self.at(lines, side) for side in range(2)]
        bus_v, angle = [end @ self.v.symbol for end in at], [end @ self.angle.symbol for end in at]
        v, angle = series.insert(self, bus_v, angle) if series else (bus_v, angle)
        ohms = np.array([network.nominal_voltage(line, 1) ** 2 / base for line in lines]).reshape(-1, 1)
        frequency, closed = at[0] @ self.frequency, self.closed.symbol
        r, x = per_period(column(lines, "resistance") / ohms), per_period(column(lines, "reactance") / ohms) * frequency
        g, b = closed * r / (r * r + x * x), -closed * x / (r * r + x * x)
        charging = closed * frequency * per_period(math.pi * network.frequency * column(lines, "capacitance") * ohms)
        taps = [per_period([1 / getattr(line, "tap", 1.0) for line in lines]), per_period(np.ones(len(lines)))]
        across = angle[0] - angle[1] - per_period([getattr(line, "shift", 0.0) for line in lines])
        cos, sin = ca.cos(across), ca.sin(across)
        flows = []
        for near, far, sign in ((0, 1, 1), (1, 0, -1)):
            if self.linear:
                own, real, imaginary = v[near], v[far], sign * across
            else:
                own, real, imaginary = v[near] * v[near], v[0] * v[1] * cos, sign * v[0] * v[1] * sin
            own, real, imaginary = own * taps[near] ** 2, real * taps[0], imaginary * taps[0]
            flows.append((g * (own - real) - b * imaginary, b * real - (b + charging) * own - g * imaginary))
        self._limit_lines(flows, v)
        self.output("lines", "p", base * flows[0][0])
        self.output("lines", "q", base * flows[0][1])
        self.output("lines", "loss", base * (flows[0][0] + flows[1][0]))
        drawn = [series.reactive_draw(side, bus_v[side], p, q) if series else q for side, (p, q) in enumerate(flows)]
        return at[0].T @ flows[0][0] + at[1].T @ flows[1][0], at[0].T @ drawn[0] + at[1].T @ drawn[1]

    def _limit_lines(self, flows: list[tuple[Any, Any]], v: list[Any]) -> None:
        if self.linear:  # one limit on the mean of both ends, as in [Cai 2014, eqs. 2.21-2.26]
            flows = [((flows[0][0] - flows[1][0]) / 2, (flows[0][1] - flows[1][1]) / 2)]
        rated, capped = self.limited("limit"), self.limited("current_limit")
        chosen = selection(rated, len(self.lines))
        for side, (p, q) in enumerate(flows):
            circle = self.program.circle(chosen @ p, chosen @ q, self.line_limit(rated))
            self.line_limits.append((circle, rated, "limit"))
            circle = self._current_circle(self.lines, capped, p, q, v[side], side)
            self.line_limits.append((circle, capped, "current_limit"))

    def _limit_angles(self) -> None:
        self._angled = [k for k, line in enumerate(self.lines) if min(-line.angle_min, line.angle_max) < math.inf]
        lines = [self.lines[k] for k in self._angled]
        difference = (self.at(lines, 0) - self.at(lines, 1)) @ self.angle.symbol
        limit = Limit(names_of(lines), "angle_min", "angle_max", "rad", 1.0)
        self._angle_limits = self.program.constraint(difference, limit)

    def _current_circle(self, elements: Sequence[Any], rows: list[int], p: Any, q: Any, v: Any, side: int = 0) -> Rows:
        chosen, capped = selection(rows, len(elements)), [elements[row] for row in rows]
        amperes = np.array([self.devices.base / (_SQRT3 * self.network.nominal_voltage(e, side)) for e in capped])
        limit = Limit(names_of(capped), "current_limit", "current_limit", "A", amperes.reshape(-1, 1))
        v = 1 if self.linear else chosen @ v
        return self.program.circle(chosen @ p / v, chosen @ q / v, limit)

    def _loads(self) -> list[Any]:
        at, per_period = self.at(self.loads), self.program.per_period
        v, deviation, drawn = at @ self.v.symbol, at @ self.frequency - 1, []
        for key, demand in (("p", self.devices.load_p), ("q", self.devices.load_q)):
            exponent, slope = (per_period(column(self.loads, f"{key}_{name}")) for name in ("exponent", "frequency"))
            by_voltage = 1 + exponent * (v - 1) if self.linear else v**exponent
            drawn.append(self.own_loads @ demand * by_voltage * (1 + slope * deviation))
        return drawn

    def _shunts(self) -> tuple[Any, Any]:
        at, per_period, shunts = self.at(self.shunts), self.program.per_period, self.shunts
        v, frequency, omega = at @ self.v.symbol, at @ self.frequency, math.tau * self.network.frequency
        ohms = per_period([self.network.nominal_voltage(shunt) ** 2 / self.devices.base for shunt in shunts])
        size = self.connected.symbol * ohms * (v if self.linear else v * v)
        inductive, capacitive = (
            per_period(1 / (omega * column(shunts, "inductance"))),
            omega * column(shunts, "capacitance"),
        )
        susceptance = inductive / frequency - per_period(capacitive) * frequency
        return at.T @ (size * per_period(1 / column(shunts, "resistance"))), at.T @ (size * susceptance)

    def update(self, forecast: Forecast) -> None:
        super().update(forecast)
        self.v.bound(*self.voltage_range(forecast))
        self.v.value[:] = column(self.buses, "v_start") / self.voltages
        self.angle.bound(-np.inf, np.inf).value[:] = self._start_angles
        angled, is_closed = [self.lines[k] for k in self._angled], self.closed.value[self._angled] > 0
        low, high = column(angled, "angle_min"), column(angled, "angle_max")
        self._angle_limits.bound(np.where(is_closed, low, -np.inf), np.where(is_closed, high, np.inf))
        dead = self.dead(forecast)[0]
        self.v.lower[dead] = self.v.upper[dead] = 1.0
        for balance in (self.balance, self.reactive_balance):
            balance.bound(np.where(dead, -np.inf, 0.0), np.where(dead, np.inf, 0.0))
        slacks = {self.index[unit.bus]: unit.angle for unit in self.units if unit.control == Control.SLACK}
        states, state_of = np.unique(self.closed.value, axis=1, return_inverse=True)
        for number, state in enumerate(states.T):
            closed = [ends for ends, is_on in zip(self.ends, state, strict=True) if is_on]
            for island in components(len(self.buses), closed):
                datum, periods = next((bus for bus in island if bus in slacks), island[0]), state_of.ravel() == number
                self.angle.lower[datum, periods] = self.angle.upper[datum, periods] = slacks.get(datum, 0.0)
                if abs(offset := slacks.get(datum, 0.0) - self._start_angles[datum, 0]) > _LARGE_ANGLE:
                    self.angle.value[np.ix_(np.array(island), np.flatnonzero(periods))] += offset

    def prices(self, solution: Solution) -> dict[str, Floats]:
        balances = {"price": self.balance, "reactive_price": self.reactive_balance}
        return {key: solution.dual(rows) / self.devices.energy for key, rows in balances.items()}
