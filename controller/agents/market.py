"""A bus's units and loads as offers of power: Disfani (3.5) and (3.6)."""

from __future__ import annotations

from controller.agents.bus import LARGE, LinesAgent, at_buses, fill, power_scale, refuse_converters
from controller.agents.costs import CostsAgent
from controller.agents.steering import price_scale, require_costs
from controller.agents.waves import CURVE
from controller.group import Attachment, Group
from gridstep_core.fields import Floats, outlet, param, scratch, state

_VALUE_SHARE = 0.3  # when power is scarce, loads set the price, and it should still be a few pu at most


class MarketAgent(LinesAgent, CostsAgent):
    """Offers are numbered units first, then loads. A load offers a negative power, in pu like a unit's."""

    penalty: float = param("", "Gain on a disagreement about a line's flow; by default by the network", gt=0)
    relaxation: float = param("", "Share of each message that it takes in", default=0.5, gt=0, lt=1)
    value_linear: Floats = param("$/J", "Of each load", default=0.0, shape="room")
    value_quadratic: Floats = param("$/J/W", "Of each load", default=0.0, ge=0, shape="room")

    cost: float = outlet("$/s", "Of its present plan: its units' cost, less its loads' benefit")

    places: int = state("", "For offers and lines")
    plan: Floats = state("", "Each offer's power", shape="places")
    curves: Floats = scratch("", "Of the market that it clears", shape=("places", CURVE))

    def setup(self) -> None:
        self.places = 2 * self.room + self.ways

    def terms(self, k: int) -> tuple[float, float, float, float]:
        """An offer's incremental cost at no power, its rise, and its limits."""
        if k < self.unit_count:
            linear, quadratic = self.cost_linear[k], self.cost_quadratic[k]
            low, high = self.unit_range(k)
        else:
            linear, quadratic = self.value_linear[k - self.unit_count], self.value_quadratic[k - self.unit_count]
            least, most = self.load_range(k - self.unit_count)
            low, high = -most, -least
        rise = 2.0 * quadratic * self.power_scale / self.price_scale
        return linear / self.price_scale, rise, max(low, -LARGE) / self.power_scale, min(high, LARGE) / self.power_scale

    def report_cost(self) -> None:
        self.cost = 0.0
        for k in range(self.unit_count):
            self.cost += self.cost_of(k, self.plan[k] * self.power_scale)
        for k in range(self.load_count):
            p = -self.plan[self.unit_count + k] * self.power_scale
            self.cost -= (self.value_linear[k] - self.value_quadratic[k] * p) * p

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments = super().configure(group)
        refuse_converters(group)
        loads = at_buses(group, group.network.loads)
        units = [unit for here in at_buses(group, group.network.units) for unit in here]
        highest_value = max((abs(load.value_linear) for here in loads for load in here), default=0.0)
        scale = require_costs(max(price_scale(units, power_scale(group)), _VALUE_SHARE * highest_value))
        for attachment, here in zip(attachments, loads, strict=True):
            attachment.values["price_scale"] = scale
            for row, load in enumerate(here):
                fill(cls, attachment, row, value_linear=load.value_linear, value_quadratic=load.value_quadratic)
        return attachments
