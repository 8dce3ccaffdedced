"""The steady state of each unit's primary control as constraints, with its set-points free: Said (6.6)-(6.12).

"On its droop line or at a limit" is written as x = clip(x + urge), with the corners rounded by `smoothing`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from controller.dispatch.extra import ca
from controller.dispatch.opf import Opf
from controller.dispatch.program import Rows, Solution
from plant.network.element import System
from plant.network.units import Control, Converter, Unit
from plant.nodal.devices import SUPPORT_SLOPE, normalised

_FORMING = (Control.SLACK, Control.MASTER, Control.AC_SLACK)


class DroopLaws:
    """`shifts` move the set-points, as shares of their bands. The gains stay, and with them the loops' dynamics."""

    def __init__(self, model: Opf) -> None:
        self._model, self._network, self._program = model, model.network, model.program
        self.smoothing = model.program.parameter(1, 1)
        self.shifts: list[tuple[Rows, Unit, tuple[str, ...], float]] = []  # with the keys that it moves, and the band
        for part in model.parts:
            voltages = self._program.outputs[part, "units", "v"]
            for k, (row, unit) in enumerate(zip(part.rows["units"], part.units, strict=True)):
                if unit.online:
                    is_ac = self._network.system(unit) == System.AC
                    (self._ac if is_ac else self._dc)(unit, row, voltages[k, :])

    def settings(self, solution: Solution) -> dict[str, float]:
        return {
            f"{unit.name}.{key}": getattr(unit, key) + band * solution[shift].item()
            for shift, unit, keys, band in self.shifts
            for key in keys
        }

    def _shift(self, unit: Unit, band: float, *keys: str) -> Any:
        self.shifts.append((self._program.variable(1, columns=1), unit, keys, band))
        return band * self.shifts[-1][0].symbol

    def _powers(self, row: int) -> tuple[Any, Any, float, float]:
        """In W and var: p, q, and the limits of p."""
        devices = self._model.devices
        p, q = (devices.base * rows.symbol[row, :] for rows in (devices.p, devices.q))
        return p, q, devices.base * devices.p.lower[row, 0], devices.base * devices.p.upper[row, 0]

    def _size(self, unit: Unit) -> float:
        return float(unit.rating if unit.rating < 1e17 else self._network.base_power)

    def _band(self, unit: Unit, terminal: int = 0) -> float:
        bus = self._network.buses[unit.buses[terminal]]
        return float(max(bus.v_max - bus.v_min, 0.01 * bus.voltage) * self._network.poles(unit, terminal))

    def _dc(self, unit: Unit, row: int, v: Any) -> None:
        p, _, low, high = self._powers(row)
        if unit.control in (Control.POWER, Control.CURRENT):
            urge = ((unit.p_set if unit.control == Control.POWER else unit.i_set * v) - p) / self._size(unit)
        else:
            v_set = unit.v_set + (self._shift(unit, self._band(unit), "v_set") if unit.control == Control.DROOP else 0)
            droop = unit.droop * (p / v - unit.i_set) + unit.p_droop * (p - unit.p_set)
            urge = (v_set + unit.v_shift - droop - v) / self._band(unit)
        self._follow(unit, p, urge, low, high)

    def _ac(self, unit: Unit, row: int, v: Any) -> None:
        network, model = self._network, self._model
        p, q, low, high = self._powers(row)
        frequency, f_band = (
            network.frequency * model.ac.frequency[model.ac.index[unit.bus], :],
            network.f_max - network.f_min,
        )
        if unit.control == Control.DROOP or unit.control in _FORMING:
            f_set = unit.f_set + (self._shift(unit, f_band, "f_set") if unit.control == Control.DROOP else 0)
            urge = (f_set + unit.f_shift - unit.f_droop * (p - unit.p_set) - frequency) / f_band
        elif isinstance(unit, Converter) and unit.control != Control.POWER:
            v_dc = model.dc.converter_v[network.all(Converter).index(unit), :] * network.buses[unit.buses[1]].voltage
            urge = (v_dc - unit.v_dc_set) / self._band(unit, 1)
            if unit.control == Control.SHARING:
                v_dc -= self._shift(unit, unit.v_dc_max - unit.v_dc_min, "v_dc_min", "v_dc_max")
                urge = normalised(v_dc, unit.v_dc_min, unit.v_dc_max) - normalised(
                    frequency, network.f_min, network.f_max
                )
        else:
            urge = (unit.p_set - p) / self._size(unit)
        self._follow(unit, p, urge, low, high)
        if unit.q_min < unit.q_max:
            self._follow(unit, q, self._reactive_urge(unit, p, q, v), *self._reactive_range(unit, p))

    def _reactive_urge(self, unit: Unit, p: Any, q: Any, v: Any) -> Any:
        if not (unit.q_droop or unit.control in (Control.VOLTAGE, Control.DROOP, *_FORMING)):
            return (unit.q_set - q) / self._size(unit)
        v_set = unit.v_set + (self._shift(unit, self._band(unit), "v_set") if unit.q_droop else 0)
        r, x = unit.virtual_resistance, math.tau * self._network.frequency * unit.virtual_inductance
        inner = ca.sqrt((v + (r * p + x * q) / v) ** 2 + ((x * p - r * q) / v) ** 2) if r or x else v
        return (v_set + unit.v_shift - unit.q_droop * (q - unit.q_set) - inner) / self._band(unit)

    def _reactive_range(self, unit: Unit, p: Any) -> tuple[Any, Any]:
        """A converter has what its rating leaves, (5.24); in `sharing`, only while power flows to the AC side."""
        if not isinstance(unit, Converter) or unit.control == Control.AC_SLACK:
            return unit.q_min, unit.q_max
        share = p / unit.rating
        room = ca.sqrt(ca.fmax(1 - share * share, 0) + 1e-10)
        if unit.control == Control.SHARING:
            room = self._clip(SUPPORT_SLOPE * share, 0.0, room)
        low, high = (limit / unit.rating for limit in (unit.q_min, unit.q_max))
        low, high = (
            self._clip(limit, -room, room) if abs(limit) < 1 else limit * room / abs(limit) for limit in (low, high)
        )
        return unit.rating * low, unit.rating * high

    def _follow(self, unit: Unit, value: Any, urge: Any, low: Any, high: Any) -> None:
        """`urge` is positive when the control asks for more, and about 1 when it asks for the whole range."""
        size = self._size(unit)
        if isinstance(low, float) and low == high:
            return
        if unit.control not in _FORMING:  # one of those has no steady state at a limit
            low, high = (np.clip(s / size, -1e3, 1e3) if isinstance(s, float) else s / size for s in (low, high))
            urge = self._clip(value / size + urge, low, high) - value / size
        self._program.constraint(urge).bound(0.0, 0.0)

    def _clip(self, x: Any, low: Any, high: Any) -> Any:
        """Always between the two."""
        rounding = self.smoothing.symbol**2
        return (low + high + ca.sqrt((x - low) ** 2 + rounding) - ca.sqrt((x - high) ** 2 + rounding)) / 2
