"""Power balance and economic dispatch in one agent: Cai 8.1 and 8.2."""

from __future__ import annotations

from controller.agents.balance import WIDTH as SWEEP_WIDTH
from controller.agents.balance import Balancer
from controller.agents.bus import at_buses, power_scale
from controller.agents.costs import CostsAgent
from controller.agents.trading import TRADE_WIDTH, Trader
from controller.group import Attachment, Group
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, inlet, outlet

WIDTH = SWEEP_WIDTH + TRADE_WIDTH


class Hierarchy(Balancer, Trader, CostsAgent):
    """`power_balance` sets the total, and `pairwise_dispatch` shares it at the least cost (Cai 8.1).

    An agent without a unit to steer passes requests on, so the units need no links of their own.
    """

    kind = "hierarchy"

    inbox: Floats = inlet("", "From each neighbour", default=0.0, shape=("slots", WIDTH))
    outbox: Floats = outlet("", "To each neighbour", shape=("slots", WIDTH))

    def step(self) -> None:
        self.take_over()
        row, p, low, high = 0, 0.0, 0.0, 0.0
        for k in range(self.unit_count):
            if self.steered[k]:
                row, p = k, self.p_set[k]
                low, high = self.unit_range(k)
        due, residual = self.trade(p, low, high, self.cost_linear[row], self.cost_quadratic[row])
        self.p_set[row] += due
        self.balance()
        self.incremental_cost = self.cost_linear[row] + 2.0 * self.cost_quadratic[row] * self.p_set[row]
        self.cost = 0.0
        for k in range(self.unit_count):
            self.cost += self.cost_of(k, self.p_set[k])
        self.judge(residual, self.imbalance)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments = super().configure(group)
        steered = [[unit for unit in here if cls.steers(group, unit)] for here in at_buses(group, group.network.units)]
        for bus, here in zip(group.members, steered, strict=True):
            if len(here) > 1:
                raise InputError(
                    f"{here[0].name} and {here[1].name} are both at {bus.name}, whose agent trades for one unit. "
                    "Give one a bus of its own, behind a breaker."
                )
        settings = cls.trade_settings(group, [unit for here in steered for unit in here], power_scale(group))
        for attachment in attachments:
            attachment.values |= settings
        return attachments
