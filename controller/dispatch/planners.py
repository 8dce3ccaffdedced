"""The optimisers that can run again and again on a moving horizon, behind one call."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from controller.dispatch.negotiation import Negotiation
from controller.dispatch.opf import Opf, Plan
from controller.dispatch.outlook import Outlook
from controller.dispatch.relaxation import ConvexOpf


class Outcome(NamedTuple):
    plan: Plan
    gap: float = 0.0  # from its cost down to a lower bound, as a share of the cost
    iterations: int = 1


Planner = Callable[[Outlook], Outcome]  # raises `Fault` if it has no physical plan


def central(model: Opf) -> Planner:
    model.solver.prepare()
    return lambda outlook: Outcome(model.solve(outlook))


def convex(model: ConvexOpf) -> Planner:
    model.prepare()

    def planner(outlook: Outlook) -> Outcome:
        verdict = model.solve(outlook)
        if not verdict.plan:
            raise verdict.failure()
        return Outcome(verdict.plan, verdict.gap)

    return planner


def negotiated(negotiation: Negotiation) -> Planner:
    negotiation.utility.opf.solver.prepare()

    def planner(outlook: Outlook) -> Outcome:
        agreement = negotiation.solve(outlook)
        if not (agreement.plan and agreement.converged):
            raise agreement.failure()
        return Outcome(agreement.plan, abs(agreement.rounds[-1].gap), len(agreement.rounds))

    return planner
