"""The observer that sums up a group of agents for checks and plots. No agent reads it."""

from __future__ import annotations

import math

from gridstep_core.block import Block
from gridstep_core.fields import Bools, Floats, inlet, outlet, param

_LEAST_RESIDUAL = 1e-16


class Watch(Block):
    kind = "watch"

    count: int = param("", "Agents", ge=1, fixed=True)
    room: int = param("", "For agents", ge=1)
    each_converged: Bools = inlet("", "Of each agent", default=False, shape="room")
    each_alone: Bools = inlet("", "Of each agent", default=False, shape="room")
    each_residual: Floats = inlet("", "Of each agent", default=0.0, shape="room")
    each_cost: Floats = inlet("$/s", "Of each agent", default=0.0, shape="room")
    each_revenue: Floats = inlet("$/s", "Of each agent", default=0.0, shape="room")
    each_power: Floats = inlet("W", "Of each agent", default=0.0, shape="room")
    each_shed: Floats = inlet("W", "Of each agent", default=0.0, shape="room")

    converged: bool = outlet("", "Some agents have company, and all of those have converged")
    alone: int = outlet("", "Agents that hear nobody")
    log_residual: float = outlet("", "Common logarithm of the largest residual")
    cost: float = outlet("$/s", "Total")
    revenue: float = outlet("$/s", "Total")
    power: float = outlet("W", "Total")
    shed: float = outlet("W", "Total")

    def step(self) -> None:
        self.cost = self.revenue = self.power = self.shed = 0.0
        self.alone, searching, residual = 0, False, _LEAST_RESIDUAL
        for k in range(self.count):
            self.cost += self.each_cost[k]
            self.revenue += self.each_revenue[k]
            self.power += self.each_power[k]
            self.shed += self.each_shed[k]
            if self.each_alone[k]:
                self.alone += 1
            else:
                searching = searching or not self.each_converged[k]
                residual = max(residual, self.each_residual[k])
        self.converged = self.alone < self.count and not searching
        self.log_residual = math.log10(residual) if self.alone < self.count else 0.0
