"""A DC grid's sensitivity to its units' no-load voltages, and the supervisors' stability [Said 2016, sec. 4.3]."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridstep_core.fields import Floats
from plant.network.element import System
from plant.network.model import Network
from plant.network.units import Unit

_SEPARATION = 1e-3  # of a unit's droop: it keeps two units at one bus apart


class Sensitivity:
    """The linear model of the DC droop units under one group of supervisors. Load currents count as constant."""

    def __init__(self, network: Network, units: Sequence[Unit]) -> None:
        count = len(units)
        self.droops = np.array([unit.droop + unit.p_droop * network.nominal_voltage(unit) for unit in units])
        self.reduced = _reduced_conductance(network, units, self.droops)  # S, eq. 4.10
        if count == 1:
            self.gains = self.droops
            return
        decoupled = self.reduced + (np.diag(self.reduced) / (count - 1))[:, None]  # S_d, eqs. 4.12 and 4.14
        self.gains = np.diag(np.linalg.pinv(decoupled)) + self.droops  # the diagonal of S_I, eq. 4.19

    def _response(self, matrix: Floats) -> Floats:
        return np.asarray(np.linalg.solve(np.eye(len(matrix)) + self.droops[:, None] * self.reduced, matrix), float)

    def theta_limit(self) -> float:
        modes = np.linalg.eigvals(self._response(self.gains[:, None] * self.reduced))
        modes = modes[np.abs(modes) > 1e-7]
        return float(np.min(2 * modes.real / np.abs(modes) ** 2, initial=math.inf))

    def eigenvalues(self, theta: float) -> Any:
        """Return the eigenvalues of one cycle's transition matrix [Said 2016, eq. 4.22]."""
        count = len(self.gains)
        return np.linalg.eigvals(np.eye(count) - self._response(theta * self.gains[:, None] * self.reduced + 1 / count))


def _reduced_conductance(network: Network, units: Sequence[Unit], droops: Floats) -> Floats:
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import splu

    count = len(units)
    island = network.subgrid_of(units[0].bus)
    nodes = {bus: count + place for place, bus in enumerate(island)}
    is_bipolar = network.system(units[0]) == System.BIPOLAR
    branches = [
        (nodes[line.buses[0]], nodes[line.buses[1]], (1.0 if line.closed else 1e-9) / resistance)
        for line in network.lines
        for resistance in [line.resistance + is_bipolar * line.neutral_resistance]
        if line.bus in nodes
    ]
    shared = len({unit.bus for unit in units}) < count
    branches += [(k, nodes[u.bus], 1 / ((_SEPARATION if shared else 1e-6) * droops[k])) for k, u in enumerate(units)]
    first, second, conductance = map(np.array, zip(*branches, strict=True))
    places = np.concatenate([first, second, first, second]), np.concatenate([first, second, second, first])
    matrix = coo_array((np.concatenate([conductance, conductance, -conductance, -conductance]), places)).tocsc()
    coupling = matrix[count:, :count].toarray()
    return np.asarray(matrix[:count, :count].toarray() - coupling.T @ splu(matrix[count:, count:]).solve(coupling))
