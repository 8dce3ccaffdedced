"""Explains an infeasible program by the limits that the nearest operating point would pass."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from controller.dispatch.forecast import HOUR_S, Forecast
from controller.dispatch.libraries import ca
from controller.dispatch.program import Program, Rows, Solution, joined, stacked
from controller.dispatch.solvers import ipopt
from gridstep_core.errors import Fault
from gridstep_core.fields import Floats
from gridstep_core.units import format_quantity

_TOLERANCE = 1e-6  # per unit
_UNBOUNDED_PU = 1e5  # per unit
_MAX_NAMES = 8


@dataclass
class Violation:
    limit: str  # as NAME.FIELD
    excess: float
    unit: str
    periods: list[int]
    hours: list[float] = field(default_factory=list)  # when those periods begin


class Infeasible(Fault):
    def __init__(self, message: str, violations: list[Violation]) -> None:
        super().__init__(message)
        self.violations = violations


def explain(failed: Solution, forecast: Forecast) -> Fault:
    """The error to raise for a failed solve of a program that is not conic."""
    found = violations(failed.program)
    if not found:
        hint = " The cost has no floor: give the units a p_min and a p_max."
        is_unbounded = any(word in failed.status for word in ("Diverging", "DualInfeasible", "nbounded"))
        is_unbounded |= bool(abs(failed.x).max() > _UNBOUNDED_PU)
        return Fault(f"the solver stopped without an answer ({failed.status}).{hint * is_unbounded}")
    for each in found:
        each.hours = (forecast.times_s[each.periods] / HOUR_S).tolist()
    texts = [
        f"{each.limit} by {format_quantity(each.excess, each.unit)}"
        + (f" (at {forecast.name_periods(each.periods)})" if forecast.periods > 1 else "")
        for each in found[:_MAX_NAMES]
    ]
    more = f", and {len(found) - _MAX_NAMES} more" * (len(found) > _MAX_NAMES)
    cures = _waivers(failed.program, found)
    return Infeasible(f"it is infeasible: the nearest operating point passes {'; '.join(texts)}{more}.{cures}", found)


def _waivers(program: Program, found: list[Violation]) -> str:
    """A sentence on each setting that would drop a limit, if that gives a plan or the limit is among those `found`."""
    text = ""
    for rows in program.constraints:
        if (limit := rows.limit) and limit.waiver and np.isfinite(lower := rows.lower.copy()).any():
            rows.lower[:] = -np.inf
            try:
                beyond = _elastic_optimum(program)
            finally:
                rows.lower[:] = lower
            if beyond is not None and abs(beyond).max() <= _TOLERANCE:
                text += f" With {limit.waiver} there is a plan."
            elif any(each.limit.endswith(f".{limit.low}") for each in found):
                text += f" {limit.waiver} drops the limit {limit.low}, but does not give a plan by itself."
    return text


def violations(program: Program) -> list[Violation]:
    """The limits passed at the optimum of the elastic problem, in which each has a slack. The worst is first."""
    if (beyond := _elastic_optimum(program)) is None:
        return []
    soft = _limited(program)
    parts = np.split(beyond, np.cumsum([rows.lower.size for rows in soft]))
    merged: dict[str, tuple[float, Violation]] = {}
    for rows, part in zip(soft, parts, strict=False):
        _collect(rows, part.reshape(rows.lower.shape, order="F"), program.periods, merged)
    return [violation for _, violation in sorted(merged.values(), key=lambda pair: -pair[0])]


def _limited(program: Program) -> list[Rows]:
    return [rows for rows in program.variables + program.constraints if rows.limit]


def _elastic_optimum(program: Program) -> Floats | None:
    """How far each limit is passed, or None if the solver fails."""
    x, p, _ = program.symbols
    soft = _limited(program)
    hard = [rows for rows in program.constraints if not rows.limit]
    values = joined([rows.symbol for rows in soft])
    count = values.numel()
    under, over = ca.SX.sym("under", count), ca.SX.sym("over", count)
    weights = np.concatenate([np.full(rows.lower.size, rows.limit.weight) for rows in soft if rows.limit])
    g = ca.vertcat(values + under - over, joined([rows.symbol for rows in hard]))
    solver = ipopt({"x": ca.vertcat(x, under, over), "p": p, "f": ca.dot(ca.DM(weights), under + over), "g": g})
    named = np.concatenate([np.full(rows.lower.size, bool(rows.limit)) for rows in program.variables])
    lower, upper = (stacked(program.variables, side) for side in ("lower", "upper"))
    is_voltage = np.concatenate(
        [np.full(r.lower.size, bool(r.limit and r.limit.unit == "V")) for r in program.variables]
    )
    found = solver(
        x0=np.append(stacked(program.variables, "value"), np.zeros(2 * count)),
        p=stacked(program.parameters, "value"),
        lbx=np.append(np.where(is_voltage, 0.1, np.where(named, -np.inf, lower)), np.zeros(2 * count)),
        ubx=np.append(np.where(named, np.inf, upper), np.tile(np.where(stacked(soft, "is_firm"), 0.0, np.inf), 2)),
        lbg=stacked(soft + hard, "lower"),
        ubg=stacked(soft + hard, "upper"),
    )
    if not solver.stats()["success"]:
        return None
    shortfall, surplus = np.split(found["x"].full().ravel()[x.numel() :], 2)
    beyond: Floats = surplus - shortfall
    return beyond


def _collect(rows: Rows, beyond: Floats, periods: int, merged: dict[str, tuple[float, Violation]]) -> None:
    limit = rows.limit
    assert limit
    scales = np.broadcast_to(limit.scale, (len(limit.names), 1))
    for row, period in np.argwhere(abs(beyond) > _TOLERANCE).tolist():
        excess, element = float(beyond[row, period]), row % len(limit.names)
        name = f"{limit.names[element]}.{limit.high if excess > 0 else limit.low}"
        if rows.squared:
            excess = math.sqrt(rows.upper[row, period] + excess) - math.sqrt(rows.upper[row, period])
        size, violation = merged.get(name, (0.0, Violation(name, 0.0, limit.unit, [])))
        violation.excess = max(violation.excess, abs(excess) * float(scales[element, 0]))
        violation.periods = sorted({*violation.periods, period + periods - beyond.shape[1]})  # one column is the last
        merged[name] = max(size, abs(excess)), violation
