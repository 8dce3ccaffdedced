"""What the network models share: the elements on their kind of bus, their switches and their line limits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from controller.dispatch.devices import Devices
from controller.dispatch.outlook import Outlook, Terms
from controller.dispatch.program import Limit, Program, Rows, Solution, column, pick
from gridstep_core.fields import Floats
from plant.network.element import System
from plant.network.model import Network
from plant.network.units import Grid

BALANCE_WEIGHT = 100.0  # a diagnosis blames Kirchhoff's laws last


class Part:
    systems: ClassVar[tuple[System, ...]]

    def __init__(self, program: Program, network: Network, devices: Devices, outlook: Outlook, terms: Terms) -> None:
        self.program, self.network, self.devices = program, network, devices
        self._first_outlook, self._terms = outlook, terms
        self.rows = {
            family: [row for row, element in enumerate(getattr(network, family)) if self.holds(network, element)]
            for family in ("buses", "lines", "shunts", "loads", "units")
        }
        self.buses, self.lines, self.shunts, self.loads, self.units = (
            [getattr(network, family)[row] for row in rows] for family, rows in self.rows.items()
        )
        self.index = {bus: row for row, bus in enumerate(self.rows["buses"])}
        self.ends = [(self.index[line.buses[0]], self.index[line.buses[1]]) for line in self.lines]
        self.voltages = column(self.buses, "voltage")
        self.own_units = pick(self.rows["units"], len(network.units))
        self.own_loads = pick(self.rows["loads"], len(network.loads))
        self.closed, self.connected = program.parameter(len(self.lines)), program.parameter(len(self.shunts))
        self.line_limits: list[tuple[Rows, list[int], str]] = []  # with their lines, and the key that bounds them

    @classmethod
    def holds(cls, network: Network, element: Any) -> bool:
        return network.system(element) in cls.systems

    def at(self, elements: Sequence[Any], terminal: int = 0) -> Any:
        """The matrix that gives each element its bus's value."""
        return pick([self.index[element.buses[terminal]] for element in elements], len(self.buses))

    def limited(self, key: str) -> list[int]:
        """The lines that need a constraint for this limit."""
        needed = np.isfinite(self._first_outlook.table(self.lines, key)).any(axis=1) | self._terms.all_limits
        return [int(row) for row in np.flatnonzero(needed)]

    def line_limit(self, rows: list[int]) -> Limit:
        return Limit([self.lines[row].name for row in rows], "limit", "limit", "W", self.devices.base)

    def output(self, family: str, key: str, expression: Any) -> None:
        self.program.outputs[self, family, key] = expression

    def voltage_range(self, outlook: Outlook) -> tuple[Floats, Floats]:
        """In V. The utility's voltage is not ours to choose."""
        low, high = outlook.table(self.buses, "v_min"), outlook.table(self.buses, "v_max")
        for grid in (unit for unit in self.units if isinstance(unit, Grid)):
            row, online = self.index[grid.bus], outlook.table([grid], "online")[0] > 0
            low[row, online] = high[row, online] = outlook.table([grid], "v_set")[0, online] / self.network.poles(grid)
        return np.maximum(low, 0.01 * self.voltages), high

    def update(self, outlook: Outlook) -> None:
        self.closed.value[:] = outlook.table(self.lines, "closed")
        self.connected.value[:] = outlook.table(self.shunts, "closed")
        for rows, lines, key in self.line_limits:
            most = np.where(self.closed.value[lines] > 0, outlook.table([self.lines[k] for k in lines], key), np.inf)
            rows.bound(-most, most)

    def prices(self, solution: Solution) -> dict[str, Floats]:
        """Of each bus, in SI units."""
        raise NotImplementedError
