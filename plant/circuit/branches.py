"""Branches: each is a conductance beside a current source that carries its past, i = g u + history.

The trapezoidal rule over a step and backward Euler over half a step have the same conductance. So after a
switch, two half steps damp the rule's ringing without another factorisation (Marti and Lin, 1989).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gridstep_core.block import unchecked
from gridstep_core.memory import F64, view
from plant.nodal.sparse import add

# From node `a` to node `b`. history = by_u * u + by_i * i + source, and the `half` gains are those of a half step.
# Behind a `winding`, the voltage at `a` is a weighted sum of three nodes from `a` on.
BRANCH = np.dtype(
    [("a", np.uint32), ("b", np.uint32), ("closed", np.int32), ("winding", np.int32)]
    + [(name, np.float64) for name in ("g", "u", "i", "history", "source", "by_u", "by_i", "half_u", "half_i")],
    align=True,
)
WINDING = np.dtype([("turns", np.float64, (3,))])
_LEAK = 1e-12  # of each conductance, to earth: it gives a part that floats a voltage


def stamp_conductance(net: Any, a: int, b: int, g: float) -> None:
    add(net, a, a, g * (1.0 + _LEAK))
    add(net, b, b, g * (1.0 + _LEAK))
    add(net, a, b, -g)
    add(net, b, a, -g)


def stamp_branches(net: Any) -> None:
    branches, windings = view(net.branches, net.branches_count, BRANCH), view(net.windings, net.windings_count, WINDING)
    for k in range(len(branches)):
        branch = branches[k]
        a, b = np.int64(branch.a), np.int64(branch.b)
        if branch.closed and branch.winding < 0:
            stamp_conductance(net, a, b, branch.g)  # type: ignore[arg-type]
        elif branch.closed:
            turns = windings[branch.winding].turns
            for row in range(4):
                for column in range(4):
                    g = branch.g * (turns[row] if row < 3 else -1.0) * (turns[column] if column < 3 else -1.0)
                    g *= 1.0 + _LEAK * (row == column)
                    add(net, a + row if row < 3 else b, a + column if column < 3 else b, g)  # type: ignore[arg-type]


@unchecked
def inject_histories(net: Any, half: bool) -> None:
    branches, windings = view(net.branches, net.branches_count, BRANCH), view(net.windings, net.windings_count, WINDING)
    right = view(net.right, net.right_count, F64)
    for k in range(len(branches)):
        branch = branches[k]
        if branch.closed:
            by_u, by_i = (branch.half_u, branch.half_i) if half else (branch.by_u, branch.by_i)
            branch.history = history = by_u * branch.u + by_i * branch.i + branch.source
            right[branch.b] += history
            if branch.winding < 0:
                right[branch.a] -= history
            else:
                for phase in range(3):
                    right[np.int64(branch.a) + phase] -= windings[branch.winding].turns[phase] * history


@unchecked
def update_currents(net: Any) -> None:
    """An open branch keeps its voltage, so a capacitor keeps its charge."""
    branches, windings = view(net.branches, net.branches_count, BRANCH), view(net.windings, net.windings_count, WINDING)
    x = view(net.x, net.x_count, F64)
    for k in range(len(branches)):
        branch = branches[k]
        if branch.closed:
            start = x[branch.a]
            if branch.winding >= 0:
                turns, a = windings[branch.winding].turns, np.int64(branch.a)
                start = turns[0] * start + turns[1] * x[a + 1] + turns[2] * x[a + 2]
            branch.u = start - x[branch.b]
            branch.i = branch.g * branch.u + branch.history
