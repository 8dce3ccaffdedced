"""The power flow, from Python."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gridstep_core.errors import Fault, InputError
from gridstep_core.memory import address_of, call_kernel
from gridstep_core.units import format_quantity
from plant.network.element import System
from plant.network.model import Network
from plant.network.passive import Short
from plant.network.units import Control
from plant.nodal.failures import explain
from plant.nodal.layout import Layout, kernel_address
from plant.nodal.tables import CODE_STEP, Failure
from plant.powerflow.kernel import solve_flow
from plant.powerflow.start_angles import start_angles

_WIDTHS = {System.AC: 2, System.DC: 1, System.BIPOLAR: 3}
_LOADABILITY_HALVINGS = 10
# Generators keep their power when the load falls, so a light load may have no solution either.
_FIRST_SHARES = (0.5, 0.25, 0.75, 0.9, *(0.5**k for k in range(3, _LOADABILITY_HALVINGS + 1)))
_LOW_VOLTAGE_PU = 0.8  # below this, a solution may be on the lower branch of the nose curve
_VERY_LOW_VOLTAGE_PU = 0.7
_UNLIKELY_OHMS = 1e5


class NoSolution(Fault):
    """The network has no steady state."""


class PowerFlow:
    """A network, laid out once and solved as often as wanted.

    `flow["dg1.p"]` reads a value and `flow["load1.power"] = 5e3` changes one. `flow.column("buses", "v")` is
    one field of a whole family, in the network's order, and may be written to.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        widths = [_WIDTHS[bus.type] for bus in network.buses]
        unit_widths = [2 if network.system(unit) == System.AC else 1 for unit in network.units]
        self.layout = layout = Layout(network, widths, unit_widths, coupled=True)
        entries = 24 * len(network.lines) + 40 * len(network.units) + 5 * (len(network.loads) + len(network.shunts))
        # Pivoting fills in more than the order foresees. These are three times what the shipped cases need.
        layout.add_matrix(entries + 2 * layout.size, 30 * layout.filled_edges + 12 * layout.size + 400)
        layout["buses"]["angle_start"] = start_angles(network)
        layout.pack()
        self.kernel = kernel_address(solve_flow)

    def __getitem__(self, signal: str) -> Any:
        return self.layout.value(*signal.split("."))[()]

    def __setitem__(self, signal: str, value: Any) -> None:
        self.layout.value(*signal.split("."))[...] = value

    def column(self, family: str, field: str) -> Any:
        """One field of a whole family: buses, lines, shunts, loads or units."""
        return self.layout[family][field]

    @property
    def totals(self) -> Any:
        """`loss` in W, `v_min_pu`, `v_max_pu`, `iterations`, and `sequential` if that method gave the solution."""
        return self.layout.header

    def converges(self, load_scale: float = 1.0, warm: bool = False) -> bool:
        """Solve with every load multiplied by `load_scale`; if `warm`, starting from the last solution."""
        header = self.layout.header
        header.load_scale, header.started = load_scale, header.started and warm
        header.sequential = bool(np.any(self.column("units", "control") == Control.SHARING))
        call_kernel(self.kernel, address_of(self.layout.memory))
        return not header.fault

    def solve(self) -> PowerFlow:
        """Find the steady state. Raises `InputError` if nothing forms a subgrid, and else `NoSolution` if it fails."""
        if self.converges():
            if self.totals.v_min_pu < _LOW_VOLTAGE_PU:
                self._converges_from_flat_start(above_pu=self.totals.v_min_pu + 1e-3)
            return self
        code = int(self.layout.header.fault)
        if code // CODE_STEP == Failure.UNFORMED:
            raise InputError(explain(self.network, code))
        if self._converges_from_flat_start():
            return self
        carried = self._carried_share()
        if carried == 1.0:
            return self
        if not carried and code // CODE_STEP == Failure.COLLAPSE and not self.converges(0.0):
            raise NoSolution(
                "the power flow did not converge, even with no load, so the load is not the cause. Check the units' "
                f"set-points, the lines' impedances, and the transformers' tap and shift.{_unlikely_line(self.network)}"
            )
        if not carried:
            raise NoSolution(explain(self.network, code) + _unlikely_line(self.network))
        if code // CODE_STEP not in (Failure.OVERLOAD, Failure.OFF_FREQUENCY, Failure.UNSETTLED):
            per_unit = self.column("buses", "v") / self.column("buses", "voltage")
            code = Failure.COLLAPSE * CODE_STEP + int(np.argmin(np.where(per_unit > 0, per_unit, np.inf)))
        raise NoSolution(f"{explain(self.network, code)} There is a solution up to {carried:.1%} of the load.")

    def dead_buses(self) -> list[int]:
        """The buses that open switches cut off, and those with a load on a pole that nothing forms."""
        loads = self.layout["loads"]
        unfed = loads["bus"][(loads["live"] == 0) & loads["online"]]
        return sorted({*np.flatnonzero(self.column("buses", "v") == 0).tolist(), *unfed.tolist()})

    def low_voltage_warnings(self) -> list[str]:
        """A warning if the solution has a voltage so low that it may not be the one on which a network runs."""
        if self.totals.v_min_pu >= _VERY_LOW_VOLTAGE_PU or any(short.closed for short in self.network.all(Short)):
            return []
        return [
            f"The power flow's lowest voltage is {self.totals.v_min_pu:.2f} pu, and a flat start finds no higher one. "
            "The network is near voltage collapse, or this is an unstable solution: check the loads, the set-points, "
            "and the transformers' tap and shift."
        ]

    def _converges_from_flat_start(self, above_pu: float = 0.0) -> bool:
        """Try nominal voltages and the transformers' shifts as the first guess. Unless it serves, nothing changes."""
        v, angle = self.column("buses", "v_start"), self.column("buses", "angle_start")
        before, tried = self.layout.memory.copy(), [(v.tolist(), angle.tolist())]
        for flat in (0.0, math.nan):  # the second also follows small shifts, and those in a mesh
            guess = self.column("buses", "voltage").tolist(), start_angles(self.network, [flat] * len(v))
            if guess not in tried:
                tried.append(guess)
                v[:], angle[:] = guess
                if self.converges() and self.totals.v_min_pu > above_pu:
                    return True
        self.layout.memory[:] = before
        return False

    def _carried_share(self) -> float:
        """The largest share of the load that has a solution, which is left in the tables.

        Each trial starts from the last solution, so this also reaches a full load that a cold start misses.
        """
        low = next((share for share in _FIRST_SHARES if self.converges(share)), 0.0)
        solved, step = self.layout.memory.copy(), (1.0 - low) / 2
        while 0.0 < low < 1.0 and step >= 0.5**_LOADABILITY_HALVINGS:
            if self.converges(trial := min(low + step, 1.0), warm=True):
                low, solved = trial, self.layout.memory.copy()
            else:
                self.layout.memory[:], step = solved, step / 2
        return low


def _unlikely_line(network: Network) -> str:
    """A sentence on a line whose impedance is in megohms, as its prefix has probably lost its letter case.

    A case's own numbers have no prefix, but may be in another unit.
    """
    for line in network.lines:
        if line.closed and (ohms := math.hypot(line.resistance, line.reactance)) >= _UNLIKELY_OHMS:
            if math.isclose(ohms, network.case.branch_ohms.get(line.name, 0.0)):
                per_unit = ohms * network.base_power / network.nominal_voltage(line, 1) ** 2
                return f" {line.name} has {per_unit:.4g} pu; a case gives r and x in per unit, not in ohms."
            return f" {line.name} has {format_quantity(ohms, 'ohm')}; if milliohms are meant, write mohm."
    return ""
