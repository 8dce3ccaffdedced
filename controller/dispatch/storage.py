"""Batteries over periods, with losses [Alzahrani 2018, eqs. 4.27-4.28; Disfani 2015, eqs. 5.8d and 5.8j-5.8k]."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from controller.dispatch.forecast import Forecast, Requirements
from controller.dispatch.libraries import ca
from controller.dispatch.program import Limit, Program, Solution, column, names_of, selection
from gridstep_core.fields import Floats
from plant.network.units import Battery, Unit

_SOC_TOLERANCE = 1e-6
_BAND_TOLERANCE = 1e-3  # a plant leaves a battery a little beyond a limit, which is worth no second solve


class Storage:
    """A lossy battery's drain is only bounded from below, which is convex. So a solution may waste energy that a real
    battery would keep: `overcharged` finds where that matters, and `hold_directions` rules it out.
    """

    def __init__(self, program: Program, units: Sequence[Unit], unit_energy: Any, requirements: Requirements) -> None:
        self.rows = [row for row, unit in enumerate(units) if isinstance(unit, Battery)]
        self.batteries = batteries = [units[row] for row in self.rows]
        self._requirements, self._efficiency = requirements, column(batteries, "efficiency")
        self._soc = program.variable(
            len(batteries), Limit(names_of(batteries), "soc_min", "soc_max", "", 1.0, weight=20)
        )
        self._start = program.parameter(len(batteries), 1)
        given = selection(self.rows, len(units), 1 / column(batteries, "capacity")[:, 0]) @ unit_energy
        before = ca.horzcat(self._start.symbol, self._soc.symbol)[:, : program.periods] if batteries else given
        drain, efficiency = before - self._soc.symbol, program.per_period(self._efficiency)
        self._discharging = program.constraint(drain - given / efficiency)
        self._charging = program.constraint(drain - given * efficiency)
        end = Limit(names_of(batteries), "soc_initial", "soc_initial", "", 1.0, weight=0.5, waiver='final_soc = "free"')
        self._end = program.constraint(self._soc.symbol[:, -1], end)
        program.outputs["given"] = given

    def update(self, forecast: Forecast) -> None:
        batteries, lossy = self.batteries, self._efficiency < 1
        self._start.value[:] = start = forecast.table(batteries, "soc")[:, :1]
        # One that starts outside its band may stay there, as on the plant, but gets no worse.
        low, high = np.minimum(column(batteries, "soc_min"), start), np.maximum(column(batteries, "soc_max"), start)
        self._soc.bound(low, high).value[:] = start
        self._discharging.bound(0.0, np.where(lossy, np.inf, 0.0))
        self._charging.bound(np.where(lossy, 0.0, -np.inf), np.inf)
        # One that goes off keeps its charge, so it must have it back by then. One that is never on can do nothing.
        restores = forecast.table(batteries, "online").any(axis=1, keepdims=True) & self._requirements.restore_charge
        restored = np.minimum(column(batteries, "soc_initial"), column(batteries, "soc_max"))
        self._end.bound(np.where(restores, restored, -np.inf), np.inf)

    def soc(self, solution: Solution) -> Floats:
        """The state of charge at the end of each period, from the powers alone."""
        given = solution.outputs["given"]
        drained: Floats = np.cumsum(np.maximum(given / self._efficiency, given * self._efficiency), axis=1)
        return self._start.of(solution.parameters) - drained

    def overcharged(self, solution: Solution) -> list[str]:
        beyond = self.soc(solution) > self._soc.upper + _SOC_TOLERANCE
        return [battery.name for battery, periods in zip(self.batteries, beyond, strict=True) if periods.any()]

    def _regained_band(self, solution: Solution) -> tuple[Floats, Floats]:
        """The band of charge left in each period, as a battery outside its band may only move towards it."""
        soc = np.hstack([self._start.of(solution.parameters), solution[self._soc]])
        low = np.minimum(np.maximum.accumulate(soc, axis=1), column(self.batteries, "soc_min"))
        high = np.maximum(np.minimum.accumulate(soc, axis=1), column(self.batteries, "soc_max"))
        return low[:, 1:], high[:, 1:]

    def leaving_band(self, solution: Solution) -> list[str]:
        """The batteries that started outside their band of charge, and move away from it in this solution."""
        soc, (low, high) = solution[self._soc], self._regained_band(solution)
        beyond = (soc < low - _BAND_TOLERANCE) | (soc > high + _BAND_TOLERANCE)
        return [battery.name for battery, periods in zip(self.batteries, beyond, strict=True) if periods.any()]

    def hold_band(self, solution: Solution) -> None:
        """Until the next update, each battery keeps what it has regained of its band in this solution."""
        self._soc.bound(*self._regained_band(solution))

    def hold_directions(self, solution: Solution) -> None:
        """Until the next update, each battery charges or discharges when it does in this solution, without waste."""
        charges = (solution.outputs["given"] < 0) & (self._efficiency < 1)
        self._charging.upper[charges] = self._discharging.upper[~charges] = 0.0
