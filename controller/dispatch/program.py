"""An optimisation problem over periods. It is built once; between solves only bounds and parameters change."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from controller.dispatch.libraries import ca
from gridstep_core.fields import Floats

POLYGON = [(math.cos(k * math.pi / 6), math.sin(k * math.pi / 6)) for k in range(6)]  # normals of a 12-gon, both ways


class Formulation(enum.Enum):
    NONLINEAR = enum.auto()
    CONIC = enum.auto()
    LINEAR = enum.auto()


@dataclass(frozen=True)
class Limit:
    """The names that a scenario has for some rows' bounds, so that an infeasible problem can be explained."""

    names: Sequence[str]
    low: str
    high: str
    unit: str
    scale: Any  # SI units in one of the rows' own
    weight: float = 1.0  # how reluctantly a diagnosis blames it
    waiver: str = ""  # the setting that drops it, if there is one


class Rows:
    """Variables, parameters or constraints: a row for each element, and usually a column for each period."""

    def __init__(self, symbol: Any, offset: int, limit: Limit | None = None) -> None:
        self.symbol, self.limit = symbol, limit
        self.span = slice(offset, offset + symbol.numel())
        self.lower, self.upper = np.full(symbol.shape, -np.inf), np.full(symbol.shape, np.inf)
        self.value = np.zeros(symbol.shape)  # of a parameter, or a variable's first guess
        self.is_firm = np.zeros(symbol.shape, bool)  # bounds that no limit gives, as those of a unit that is off
        self.squared = False
        self.copies = 1

    def bound(self, low: Any, high: Any) -> Rows:
        """Set the bounds, which are in SI units if the rows have a `limit`."""
        scale = self.limit.scale if self.limit else 1.0
        low, high = (
            np.tile(side / scale, (self.copies, 1)) if np.ndim(side / scale) else side / scale for side in (low, high)
        )
        self.lower[:], self.upper[:] = (-np.inf, np.square(high)) if self.squared else (low, high)
        return self

    def of(self, vector: Floats) -> Floats:
        return vector[self.span].reshape(self.lower.shape, order="F")


def stacked(blocks: list[Rows], attribute: str) -> Floats:
    return np.concatenate([np.empty(0), *(getattr(rows, attribute).ravel("F") for rows in blocks)])


def joined(symbols: Sequence[Any]) -> Any:
    return ca.vertcat(ca.SX(0, 1), *map(ca.vec, symbols))


def selection(indices: Sequence[int], count: int, weights: Any = 1.0) -> Any:
    """The matrix that takes these rows out of `count`. Its transpose adds rows into them."""
    values = ca.DM(np.broadcast_to(weights, len(indices)).astype(float))
    return ca.DM.triplet(list(range(len(indices))), [int(index) for index in indices], values, len(indices), count)


def total(rows: Any) -> Any:
    """The sum of the rows in each period, which is zero if there are none."""
    return ca.DM.ones(1, rows.shape[0]) @ rows


def column(elements: Sequence[Any], key: str) -> Floats:
    return np.array([getattr(element, key) for element in elements], float).reshape(-1, 1)


def names_of(elements: Sequence[Any]) -> list[str]:
    return [element.name for element in elements]


class Program:
    def __init__(self, periods: int, formulation: Formulation) -> None:
        self.periods, self.formulation = periods, formulation
        self.variables: list[Rows] = []
        self.parameters: list[Rows] = []
        self.constraints: list[Rows] = []
        self.cones: list[Any] = []  # three rows each: the first is at least the length of the other two
        self.objective: Any = ca.SX(0)
        self.objective_scale = 1.0  # a solver sees the objective over this
        self.is_flat = False  # only small losses may decide the optimum, so a solver must go further
        self.outputs: dict[Any, Any] = {}

    def per_period(self, values: Any) -> Any:
        """A constant for each element, the same in every period."""
        values = np.reshape(values, (-1, 1))
        return ca.repmat(ca.DM(values), 1, self.periods) if len(values) else ca.DM(0, self.periods)

    def variable(self, count: int, limit: Limit | None = None, columns: int | None = None) -> Rows:
        return _append(self.variables, ca.SX.sym("x", count, columns or self.periods), limit)

    def parameter(self, count: int, columns: int | None = None) -> Rows:
        return _append(self.parameters, ca.SX.sym("p", count, columns or self.periods), None)

    def constraint(self, expression: Any, limit: Limit | None = None) -> Rows:
        return _append(self.constraints, ca.densify(ca.SX(expression)), limit)

    def cone(self, length: Any, x: Any, y: Any) -> None:
        self.cones.append(ca.horzcat(ca.vec(length), ca.vec(x), ca.vec(y)).T)

    def circle(self, x: Any, y: Any, limit: Limit) -> Rows:
        """Constrain (x, y) to a circle. Set its radius r with `bound(-r, r)` on the rows returned."""
        if self.formulation is Formulation.CONIC:
            rows = self.variable(x.shape[0], limit)
            self.cone(rows.symbol, x, y)
        elif self.formulation is Formulation.LINEAR:
            rows = self.constraint(ca.vertcat(*(cos * x + sin * y for cos, sin in POLYGON)), limit)
            rows.copies = len(POLYGON)
        else:
            rows = self.constraint(x * x + y * y, limit)
            rows.squared = True
        return rows

    @cached_property
    def symbols(self) -> tuple[Any, Any, Any]:
        """All variables, parameters and constraints. Nothing may be added after this is read."""
        x, p, g = (joined([rows.symbol for rows in b]) for b in (self.variables, self.parameters, self.constraints))
        return x, p, g

    @cached_property
    def reader(self) -> Any:
        return ca.Function("outputs", self.symbols[:2], [ca.densify(joined(list(self.outputs.values())))])


def _append(blocks: list[Rows], symbol: Any, limit: Limit | None) -> Rows:
    blocks.append(Rows(symbol, blocks[-1].span.stop if blocks else 0, limit))
    return blocks[-1]


@dataclass
class Solution:
    program: Program
    solved: bool
    status: str  # the solver's own word
    objective: float
    x: Floats
    parameters: Floats
    duals: Floats  # what a unit more of each constraint's bound adds to the objective
    iterations: int

    def __getitem__(self, variable: Rows) -> Floats:
        return variable.of(self.x)

    def dual(self, constraint: Rows) -> Floats:
        return constraint.of(self.duals)

    @cached_property
    def outputs(self) -> dict[Any, Floats]:
        flat, found, start = self.program.reader(self.x, self.parameters).full().ravel(), {}, 0
        for key, expression in self.program.outputs.items():
            found[key] = flat[start : start + expression.numel()].reshape(expression.shape, order="F")
            start += expression.numel()
        return found
