"""Reads a row of a MATPOWER case's costs."""

from __future__ import annotations

from gridstep.scenario.network.entries import Entry
from gridstep_core.errors import InputError
from plant.network.case_data import COST_KEYS

LARGEST = 1e15  # of any value in a case
MEGA, _HOUR_S = 1e6, 3600.0


def read_cost(entry: Entry, row: list[float], sign: float) -> None:
    """Give a unit its cost. The row has the cost of `sign` times the unit's power."""
    if not row:
        raise InputError("it has no row here; give the matrix one for each.")
    model, count = row[0], row[3] if len(row) > 3 else -1
    if model not in (1, 2) or not 0 <= count * (3 - model) <= len(row) - 4 or count % 1:
        raise InputError("a cost is model 1 with n points, or model 2 with n coefficients; correct this row.")
    values = row[4 : 4 + int(count * (3 - model))]
    if not all(abs(value) < LARGEST for value in values):
        raise InputError("a value of its cost is not a number, or is far too large; correct this row.")
    if model == 1:
        points = [(sign * p * MEGA, c / _HOUR_S) for p, c in zip(values[::2], values[1::2], strict=True)]
        entry.cost_points = tuple(points[:: int(sign)])
    elif any(values[:-3]):
        raise InputError("a cost above the second degree is not read; fit a quadratic to it.")
    elif count >= 3 and values[-3] < 0:
        raise InputError("its quadratic cost is concave, so an optimum would not be reliable; make it convex.")
    else:
        terms = zip(COST_KEYS, reversed(values), strict=False)
        entry.table |= {key: x / _HOUR_S / (sign * MEGA) ** degree for degree, (key, x) in enumerate(terms)}
