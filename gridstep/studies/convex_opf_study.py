"""`gridstep study convex_opf`: the relaxed optimal power flow of a DC network, checked for exactness."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from controller.dispatch.outlook import HOUR_S
from controller.dispatch.relaxation import ConvexOpf
from gridstep.studies.findings import Findings, Plot, Table
from gridstep.studies.plans import describe_plan, span
from gridstep.studies.setting import Periods, setting
from gridstep.studies.study import Study

_CLOSED = 1e-6  # of the cost


def run(study: Study) -> Findings:
    network, outlook, terms = setting(study, study.options(Periods))
    study.progress(f"solving for {len(network.buses):,} buses over {outlook.periods:,} periods")
    verdict = ConvexOpf(network, outlook, terms).solve(outlook)
    plan, bound = verdict.plan, verdict.lower_bound
    values = {"cost": plan.cost if plan else bound, "exact": verdict.exact, "lower_bound": bound}
    findings = Findings("", values=values | {"physical": bool(plan)}, units={"cost": "$", "exact": "", "physical": ""})
    if verdict.inexact_lines:
        hours = outlook.times_s / HOUR_S
        rows: list[Sequence[Any]] = [
            [name, watts.max(), hours[watts > 0].tolist()] for name, watts in verdict.inexact_lines.items()
        ]
        columns = {"name": "", "phantom_loss": "W", "hours": ""}
        findings.tables.append(Table("inexact_lines", "Losses that do not exist", columns, rows))
        findings.plots.append(Plot("Losses that do not exist", "h", "W", hours, verdict.inexact_lines))
    if plan and verdict.exact:
        findings.message = f"The relaxation is exact, so {plan.cost:,.2f} $ {span(plan)} is the global optimum."
    elif plan:
        findings.message = f"The nonlinear solve found a physical plan that costs {plan.cost:,.2f} $ {span(plan)}."
        if verdict.relaxed:
            findings.message += " It meets the lower bound, so it is the global optimum." * (verdict.gap < _CLOSED)
            findings.notes.append(verdict.why_inexact())
            findings.units["lower_bound"] = "$"
        else:
            findings.notes.append("The convex solver found no answer, so there is no lower bound.")
    else:
        findings.fail(verdict.failure())
    return describe_plan(findings, plan) if plan else findings
