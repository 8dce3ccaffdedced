"""The block that runs a planner beside the loop."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from controller.dispatch.outlook import Outlook
from controller.dispatch.planners import Planner
from controller.dispatch.set_points import set_points
from gridstep_core.background import BackgroundBlock
from gridstep_core.fields import Bools, Floats, inlet, outlet, param


class Dispatcher(BackgroundBlock):
    """Each period it plans the horizon from the network's present state, and gives out the plan's first period."""

    kind = "dispatcher"

    size: int = param("", "Room in each of its arrays", ge=1, fixed=True)
    readings: Floats = inlet("", "Settings that can change, and states of charge", default=0.0, shape="size")
    switches: Bools = inlet("", "Switches that can change", default=False, shape="size")
    cost: float = outlet("$", "Of the plan in force, over its horizon")
    gap: float = outlet("", "From that cost down to a lower bound, as a share; 0 for an exact relaxation")
    iterations: int = outlet("", "Of the negotiation")
    set_points: Floats = outlet("", "One for each setting that it drives", shape="size")

    planner: Planner
    outlook: Outlook  # gives the periods
    driven: list[str]
    measured: dict[str, tuple[str, int]]  # for each NAME.FIELD, the inlet and the place in it
    forecasts: dict[str, Callable[[float], float]]  # by NAME.FIELD, of the time

    def solve(self) -> None:
        outlook = dataclasses.replace(self.outlook, start_s=float(self.t), series={})
        for name, (key, place) in self.measured.items():
            series: Any = np.full(outlook.periods, float(getattr(self, key)[place]))
            if name in self.forecasts:
                series[1:] = [self.forecasts[name](time_s) for time_s in outlook.times_s[1:] % outlook.repeat_s]
            outlook.series[name] = series
        plan, self.gap, self.iterations = self.planner(outlook)
        self.cost = plan.cost
        self.set_points[: len(self.driven)] = set_points(plan, self.driven)

    def describe(self) -> list[str]:
        shown = ", ".join(self.driven[:8]) + f" and {len(self.driven) - 8} more" * (len(self.driven) > 8)
        return [f"The dispatcher plans {self.outlook.periods} × {self.outlook.interval_s:g} s ahead and sets {shown}."]
