"""Power balance and economic dispatch in one agent [Cai 2014, secs. 8.1 and 8.2]."""

from __future__ import annotations

from controller.agents.balance import WIDTH as SWEEP_WIDTH
from controller.agents.balance import Balancer, P
from controller.agents.bus import group_by_member
from controller.agents.costs import CostsAgent
from controller.agents.trading import TRADE_WIDTH, Trader
from controller.group import Attachment, Group
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, inlet, outlet, state

WIDTH = SWEEP_WIDTH + TRADE_WIDTH


class Hierarchy(Balancer, Trader, CostsAgent):
    """Sets the total as `power_balance` does, and shares it as `pairwise_dispatch` does [Cai 2014, sec. 8.1].

    An agent without a unit to dispatch forwards requests, so the units need no links of their own.
    """

    kind = "hierarchy"

    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", WIDTH))
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", WIDTH))

    just_traded: float = state("W", "Change of the set-point by a trade in this round, which no measurement shows yet")

    def step(self) -> None:
        self.read_initial_settings()
        row, p, low, high = 0, 0.0, 0.0, 0.0
        for k in range(self.unit_count):
            if self.steered[k]:
                row, p = k, self.p_set[k]
                low, high = self.unit_range(k)
        self.just_traded, residual = self.trade(p, low, high, self.cost_linear[row], self.cost_quadratic[row])
        self.p_set[row] += self.just_traded
        self.balance()
        self.incremental_cost = self.cost_linear[row] + 2.0 * self.cost_quadratic[row] * self.p_set[row]
        self.cost = 0.0
        for k in range(self.unit_count):
            self.cost += self.cost_of(k, self.p_set[k])
        self.update_convergence(residual, self.imbalance)
        self.judge_limits(max(self.unit_violation(), self.reactive_violation()))

    def delivered(self, k: int, axis: int) -> float:
        if axis == P:
            return float(self.p[k] + (self.just_traded if self.steered[k] else 0.0))
        return float(self.q[k])

    def dispatch_rests(self) -> bool:
        return self.settled_hops >= self.horizon

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments = super().configure(group)
        steered = [
            [unit for unit in here if cls.dispatches(group, unit)]
            for here in group_by_member(group, group.network.units)
        ]
        for bus, here in zip(group.members, steered, strict=True):
            if len(here) > 1:
                raise InputError(
                    f"{here[0].name} and {here[1].name} are both at {bus.name}, whose agent trades for one unit. "
                    "Give one a bus of its own, behind a breaker."
                )
        settings = cls.trade_settings(
            group, [unit for here in steered for unit in here], cls.default_power_scale(group)
        )
        for attachment in attachments:
            attachment.values |= settings
        return attachments
