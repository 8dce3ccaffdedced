"""Economic dispatch by exchanges between pairs of units [Cai 2014, ch. 6]."""

from __future__ import annotations

from controller.agents.convergence import SMALL_LIMIT, violation
from controller.agents.dispatchable import require_dispatchable, warn_of_line_limits
from controller.agents.scales import refuse_unequal_bases, typical_demand
from controller.agents.trading import TRADE_WIDTH, Trader
from controller.group import Attachment, Group
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, inlet, outlet, param
from plant.network.control_modes import forms_grid
from plant.network.limits import LARGE
from plant.network.units import Unit


class PairwiseDispatch(Trader):
    """Dispatches by pairs: two units move to the same incremental cost and keep their sum [Cai 2014, sec. 6.2].

    The total of the set-points stays, and their cost never rises. With `follow`, a unit that forms the grid then
    takes what it really gives as its set-point, so the dispatch follows the load and the losses.
    """

    kind = "pairwise_dispatch"

    follow: bool = param("", "The total of the set-points follows the load and the losses", default=True)
    forming: bool = param(
        "", "The unit forms the grid, and so supplies the mismatch; from its control", default=False, fixed=True
    )
    cost_fixed: float = param("$/s", "Constant term of the unit's running cost", default=0.0, shared=True)
    cost_quadratic: float = param(
        "$/J/W", "Quadratic coefficient of the unit's running cost", default=0.0, ge=0, shared=True
    )

    cost_linear: float = inlet("$/J", "Linear coefficient of the unit's running cost")
    online: bool = inlet("", "The unit is connected", default=True)
    p: float = inlet("W", "Measured power of the unit")
    p_floor: float = inlet("W", "Lowest power that the unit can give now")
    p_available: float = inlet("W", "Highest power that the unit can give now")
    p_planned: float = inlet("W", "Power set-point of the unit, read in the first round")
    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", 1 + TRADE_WIDTH))

    p_set: float = outlet("W", "New power set-point of the unit")
    power: float = outlet("W", "Power set-point of the unit, or 0 while it is offline")
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", 1 + TRADE_WIDTH))

    def step(self) -> None:
        if self.rounds == 0:
            self.p_set = self.p_planned
        mismatch = self.p - self.p_set if self.follow and self.forming and self.online else 0.0
        mismatch_pu = abs(mismatch) / self.power_scale
        if (self.settled_hops >= self.horizon or self.rounds == 0) and mismatch_pu > 0.5 * self.tolerance:
            self.p_set, self.settled_hops = self.p_set + mismatch, 0
        low, high = max(self.p_floor, -LARGE), min(self.p_available, LARGE)
        low, high = (low, high) if self.online else (0.0, 0.0)
        due, residual = self.trade(self.p_set, low, high, self.cost_linear, self.cost_quadratic)
        self.p_set += due
        self.incremental_cost = self.cost_linear + 2.0 * self.cost_quadratic * self.p_set
        cost = self.cost_fixed + (self.cost_linear + self.cost_quadratic * self.p_set) * self.p_set
        self.power, self.cost = (self.p_set, cost) if self.online else (0.0, 0.0)
        beyond = violation(self.p, low, high, SMALL_LIMIT * self.power_scale) if self.online else 0.0
        self.update_convergence(residual, mismatch_pu)
        self.judge_limits(beyond)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        network, units = group.network, group.members
        if others := [member.name for member in units if not isinstance(member, Unit)]:
            raise InputError(f"units: {cls.kind} has an agent at each unit, and {others[0]} is none.")
        subgrid = group.require_one_grid()
        require_dispatchable(network, units)
        refuse_unequal_bases(group)
        warn_of_line_limits(group, cls.kind)
        demand = typical_demand(group, subgrid)
        attachments, settings = super().configure(group), cls.trade_settings(group, units, demand)
        for attachment, unit in zip(attachments, units, strict=True):
            attachment.values |= settings | {"forming": forms_grid(unit)}
            attachment.inputs |= {"p_planned": f"{unit.name}.p_set", "online": f"{unit.name}.connected"}
        return attachments
