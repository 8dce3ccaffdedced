"""Alzahrani's convex OPF, with the check of exactness that tells whether its answer can happen."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controller.dispatch.diagnosis import Infeasible
from controller.dispatch.opf import Opf, Plan
from controller.dispatch.outlook import Outlook, Terms
from controller.dispatch.program import Style
from gridstep_core.errors import Fault
from gridstep_core.fields import Floats
from gridstep_core.units import format_quantity
from plant.network.model import Network

_PHANTOM_PU = 1e-5
_NAMED = 6


@dataclass
class Verdict:
    """`plan` is physical. Without one, `fault` says why. `relaxed` is None if even the relaxation has no solution."""

    relaxed: Plan | None
    plan: Plan | None = None
    fault: Fault | None = None
    inexact_lines: dict[str, Floats] = field(default_factory=dict)  # W that vanish, in each period
    overfull: list[str] = field(default_factory=list)
    straying: list[str] = field(default_factory=list)
    gap: float = 0.0  # from the plan's cost down to the lower bound, as a share

    @property
    def exact(self) -> bool:
        return self.relaxed is not None and self.plan is self.relaxed

    @property
    def lower_bound(self) -> float:
        return self.relaxed.cost if self.relaxed else math.nan

    def why_inexact(self) -> str:
        assert self.relaxed
        name_periods, lines = self.relaxed.outlook.name_periods, list(self.inexact_lines.items())
        places = [
            f"in {name} (up to {format_quantity(watts.max(), 'W')}, at {name_periods(np.flatnonzero(watts).tolist())})"
            for name, watts in lines[:_NAMED]
        ]
        places += [f"in {len(lines) - _NAMED} more lines"] * (len(lines) > _NAMED)
        places += [f"in {name}, by charging and discharging at once" for name in self.overfull]
        reasons = [f"it burns power in losses that do not exist {', '.join(places)}"] * bool(places)
        reasons += [f"it uses charge of {name} outside soc_min to soc_max" for name in self.straying]
        return (
            f"The relaxation is not exact, so its cost of {self.lower_bound:z,.2f} $ is only a lower bound: "
            f"{'; '.join(reasons)}."
        )

    def failure(self) -> Fault:
        """Why there is no plan."""
        assert self.fault
        if not self.relaxed:
            return self.fault
        message = f"{self.why_inexact()} No physical solution was found: {self.fault}"
        return Infeasible(message, self.fault.violations) if isinstance(self.fault, Infeasible) else Fault(message)


class ConvexOpf:
    def __init__(self, network: Network, outlook: Outlook, terms: Terms) -> None:
        self._terms = terms
        self.relaxation = Opf(network, outlook, terms, Style.CONIC)

    @cached_property
    def _nonlinear(self) -> Opf:
        return Opf(self.relaxation.network, self.relaxation.outlook, self._terms)

    def prepare(self) -> None:
        """Build now what any solve may need."""
        assert self.relaxation.solver
        self._nonlinear.solver.prepare()

    def solve(self, outlook: Outlook) -> Verdict:
        model, network = self.relaxation, self.relaxation.network
        model.update(outlook)
        solution = model.solver.solve()
        verdict = Verdict(model.plan(solution) if solution.solved else None)
        if verdict.relaxed:
            phantom = solution.outputs["phantom_loss"]
            phantom = np.where(phantom > _PHANTOM_PU * network.base_power, phantom, 0.0)
            worst_first = np.argsort(-phantom.max(axis=1))
            verdict.inexact_lines = {network.lines[k].name: phantom[k] for k in worst_first if phantom[k].any()}
            verdict.overfull = model.devices.storage.overfull(solution)
            verdict.straying = model.devices.storage.straying(solution)
            if not (verdict.inexact_lines or verdict.overfull or verdict.straying):
                verdict.plan = verdict.relaxed
                return verdict
        try:
            verdict.plan = self._nonlinear.solve(outlook)
        except Fault as fault:
            verdict.fault = fault
        if verdict.plan and verdict.relaxed:
            verdict.gap = max(0.0, model.devices.gap(verdict.lower_bound, verdict.plan.cost))
        return verdict
