"""The power flow, from Python."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gridstep_core.errors import Fault, InputError
from gridstep_core.memory import address_of, call_kernel
from plant.network.element import System
from plant.network.model import Network
from plant.network.passive import Transformer
from plant.network.units import Control
from plant.nodal.failures import explain
from plant.nodal.layout import Layout, kernel_address
from plant.nodal.tables import CODE_STEP, Failure
from plant.powerflow.kernel import solve_flow

_WIDTHS = {System.AC: 2, System.DC: 1, System.BIPOLAR: 3}
_LOADABILITY_HALVINGS = 10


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
        layout["buses"]["angle_start"] = _start_angles(network)
        layout.pack()
        self.kernel = kernel_address(solve_flow)

    def __getitem__(self, signal: str) -> Any:
        return self.layout.value(*signal.split("."))[()]

    def __setitem__(self, signal: str, value: Any) -> None:
        self.layout.value(*signal.split("."))[...] = value

    def column(self, family: str, field: str) -> Any:
        """`family` is buses, lines, shunts, loads or units."""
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
        """Raises `InputError` if nothing forms a subgrid, and `NoSolution` with the reason if there is none."""
        if self.converges():
            return self
        code = int(self.layout.header.fault)
        if code // CODE_STEP == Failure.UNFORMED:
            raise InputError(explain(self.network, code))
        carried = self._carried_share()
        if not carried:
            raise NoSolution(explain(self.network, code))
        if code // CODE_STEP not in (Failure.OVERLOAD, Failure.OFF_FREQUENCY):
            per_unit = self.column("buses", "v") / self.column("buses", "voltage")
            code = Failure.COLLAPSE * CODE_STEP + int(np.argmin(np.where(per_unit > 0, per_unit, np.inf)))
        raise NoSolution(f"{explain(self.network, code)} There is a solution up to {carried:.1%} of the load.")

    def dead_buses(self) -> list[int]:
        """Those that open switches cut off, and those with a load on a pole that nothing forms."""
        loads = self.layout["loads"]
        unfed = loads["bus"][(loads["live"] == 0) & loads["online"]]
        return sorted({*np.flatnonzero(self.column("buses", "v") == 0).tolist(), *unfed.tolist()})

    def _carried_share(self) -> float:
        """By bisection, which leaves the solution at that share in the tables."""
        low, high = 0.0, 1.0
        for _ in range(_LOADABILITY_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.converges(middle) else (low, middle)
        return low if low and self.converges(low) else 0.0


def _start_angles(network: Network) -> list[float]:
    """Where none is given, the phase shifts of the transformers on the way from a bus that has one."""
    angles = [bus.angle_start for bus in network.buses]
    neighbours: list[list[tuple[int, float]]] = [[] for _ in angles]
    for line in network.lines:
        (start, end), shift = line.buses, line.shift if isinstance(line, Transformer) else 0.0
        neighbours[start].append((end, -shift))
        neighbours[end].append((start, shift))
    for first in sorted(range(len(angles)), key=lambda bus: math.isnan(angles[bus])):
        angles[first] = 0.0 if math.isnan(angles[first]) else angles[first]
        pending = [first]
        for bus in pending:
            for other, shift in neighbours[bus]:
                if math.isnan(angles[other]):
                    angles[other] = angles[bus] + shift
                    pending.append(other)
    return angles
