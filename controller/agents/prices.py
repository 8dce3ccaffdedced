"""Nodal prices on a radial network, by ADMM or by the gradient steps of [Disfani 2015, sec. 3.3]."""

from __future__ import annotations

from controller.agents.admm import CURVE, clearing_price, relax_towards, set_curve, set_offer, supply_at
from controller.agents.bus import NO_SLOT, group_by_member, set_row
from controller.agents.convergence import SMALL_LIMIT
from controller.agents.radial import RadialAgent
from controller.agents.tracking import TRACKING_WIDTH
from controller.group import Attachment, Group
from controller.supervisory import consensus
from gridstep_core.control.limits import clamp
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, inlet, outlet, param, scratch, state
from plant.network.element import System

FLOW, PRICE = 1, 2  # of a message; only the gradient steps send a price
WIDTH = FLOW + 1 + TRACKING_WIDTH
_MIN_CURVATURE = 0.01  # of the penalty
_MIN_PRICE_SPAN = 0.5  # for the default penalty, an offer's price rises by at least this over its range, in pu


class NodalPrices(RadialAgent):
    """Finds nodal prices and the cheapest dispatch of a radial network under line limits [Disfani 2015, sec. 3.3].

    Each bus measures its consumption, and clears its own market against its neighbours' last messages (ADMM). Units
    and flexible loads follow the plan while the residual is below `tracking_tolerance`. Prices include the marginal
    losses, which each bus takes from the measured losses of its lines.
    """

    kind = "nodal_prices"

    penalty: float = param(
        "", "ADMM penalty on a disagreement about a line's flow, in pu; by default from the ratings", gt=0
    )
    relaxation: float = param("", "Share of each new message that the ADMM takes in", default=0.5, gt=0, lt=1)

    line_q: Floats = inlet("var", "Measured reactive power into each line at its `from` end", default=0.0, shape="ways")
    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", WIDTH))
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", WIDTH))

    auxiliary: Floats = state("", "ADMM auxiliary variables, one row for each neighbour", shape=("slots", FLOW + 1))
    flow_square: Floats = state("", "Filtered square of each line's apparent power, in pu", shape="ways")
    curves: Floats = scratch("", "Supply curves of the local market", shape=("curve_count", CURVE))

    def iterate(self) -> float:
        offers, demand, residual = self.unit_count + self.load_count, self.fixed_demand / self.power_scale, 0.0
        for k in range(offers):
            linear, curvature, low, high = self.offer(k)
            set_offer(self.curves[k], linear, curvature, self.plan[k], _MIN_CURVATURE * self.penalty, low, high)
        for k in range(self.line_count):
            residual = max(residual, self._offer_line(k, self.curves[offers + k]))

        price = clearing_price(self.curves, offers + self.line_count, demand, self.price / self.price_scale)
        for k in range(offers):
            residual = max(residual, abs(supply_at(self.curves[k], price) - self.plan[k]))
            self.plan[k] = supply_at(self.curves[k], price)
            demand -= self.plan[k]
        for k in range(self.line_count):
            inflow, slot = supply_at(self.curves[offers + k], price), self.line_slot[k]
            demand -= inflow
            if slot != NO_SLOT:
                self.outbox[slot, FLOW] = self.auxiliary[slot, FLOW] - 2.0 * inflow
        self.price = price * self.price_scale
        return max(residual, abs(demand))

    def _offer_line(self, k: int, curve: Floats) -> float:
        """Set the supply curve of the power that line `k` brings in, and return the disagreement with its far end."""
        loss_coefficient = self.loss_coefficient(k) if self.feedback else 0.0
        if not self.is_negotiated(k):
            set_curve(curve, 0.0, 1.0, -self.fixed_outflow(k), -self.fixed_outflow(k))
            return 0.0
        slot, limit, disagreement = self.line_slot[k], self.flow_limit(k), 0.0
        if self.age[slot] == 0.0:
            disagreement = relax_towards(self.auxiliary[slot], self.inbox[slot], FLOW, self.relaxation)
        # The bus buys half of the loss c x^2, so an inflow x costs it price * c * x more at the margin.
        # A negative price would reward losses, and that problem is not convex.
        stiffness = 1.0 + max(self.price, 0.0) / self.price_scale * loss_coefficient / self.penalty
        set_curve(curve, self.auxiliary[slot, FLOW] / stiffness, 1.0 / (self.penalty * stiffness), -limit, limit)
        return disagreement

    def _measure(self) -> None:
        super()._measure()
        for k in range(self.line_count if self.feedback else 0):
            p, q = (self.line_p[k] - 0.5 * self.line_loss[k]) / self.power_scale, self.line_q[k] / self.power_scale
            self.flow_square[k] += self.filter_gain() * (p * p + q * q - self.flow_square[k])

    def loss_coefficient(self, k: int) -> float:
        """Return line `k`'s measured loss over the square of its flow, in pu: that is r / v^2, without knowing r."""
        least = SMALL_LIMIT * self.rated_power / self.power_scale  # an idle line's readings are all noise
        return float(2.0 * max(self.half_loss[k], 0.0) / self.power_scale / max(self.flow_square[k], least * least))

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        """Agreeing on a price is a consensus, in which each bus weighs as much as its power moves with the price."""
        attachments = super().configure(group)
        assert group.graph
        power, price, weight = cls.default_power_scale(group), cls.default_price_scale(group), 0.0
        for unit in (unit for here in group_by_member(group, group.network.units) for unit in here):
            span = min((min(unit.rating, power + max(unit.p_min, 0.0)) - unit.p_min) / power, 1.0)
            if span > 0.0:
                weight += span / max(2.0 * unit.cost_quadratic * power / price * span, _MIN_PRICE_SPAN)
        penalty = len(group.members) / ((weight or 1.0) * consensus.design(group.graph)[0])
        power_ratio, price_ratio = cls.base_ratios(group)
        for attachment, lines in zip(attachments, group_by_member(group, group.network.lines), strict=True):
            attachment.values["penalty"] = penalty * power_ratio / price_ratio
            for row, line in enumerate(lines if group.members[0].type == System.AC else []):
                set_row(cls, attachment, row, line_q=f"{line.name}.q")
        return attachments


class NodalPricesGradient(RadialAgent):
    """Finds nodal prices by the primal-dual gradient steps as printed in [Disfani 2015, algorithm 1].

    It measures and acts as `nodal_prices` does. Every unit and flexible load needs a quadratic term, and the
    messages must not be delayed.
    """

    kind = "nodal_prices_gradient"

    price_gain: float = param("$/J/W", "Step of the price for a mismatch, γ; by default from the costs", gt=0)
    flow_gain: float = param("W*J/$", "Step of a flow for a difference of prices, ξ; by default from the costs", gt=0)

    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", WIDTH + 1))
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", WIDTH + 1))

    def iterate(self) -> float:
        price, mismatch, residual = self.price / self.price_scale, self.fixed_demand / self.power_scale, 0.0
        flow_gain = self.flow_gain * self.price_scale / self.power_scale
        for k in range(self.line_count):
            slot, flow = self.line_slot[k], self.fixed_outflow(k)
            if self.is_negotiated(k):
                message, last, limit = self.inbox[slot], self.outbox[slot, FLOW], self.flow_limit(k)
                flow = 0.5 * (last - message[FLOW])  # eq. 3.13
                flow = clamp(flow + flow_gain * (message[PRICE] - price), -limit, limit)  # eq. 3.14
                residual = max(residual, abs(flow - last), abs(flow + message[FLOW]))
            if slot != NO_SLOT:
                self.outbox[slot, FLOW] = flow
            mismatch += flow
        for k in range(self.unit_count + self.load_count):
            linear, curvature, low, high = self.offer(k)
            self.plan[k] = clamp((price - linear) / curvature, low, high) if high > low else low  # eqs. 3.5 and 3.6
            mismatch -= self.plan[k]
        self.price += self.price_gain * mismatch * self.power_scale  # eq. 3.9
        for slot in range(self.degree):
            self.outbox[slot, PRICE] = self.price / self.price_scale
        return max(residual, abs(mismatch))

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments, network = super().configure(group), group.network
        assert group.graph
        slopes = []  # of each bus's supply over its price
        for units, loads in zip(*(group_by_member(group, e) for e in (network.units, network.loads)), strict=True):
            terms = [(unit.name, "cost_quadratic", unit.cost_quadratic) for unit in units]
            terms += [(x.name, "value_quadratic", x.value_quadratic) for x in loads if cls.is_flexible(group, x)]
            for name, key, _ in (term for term in terms if not term[2]):
                raise InputError(f"{name} needs a {key} above zero for these steps; add it, or use nodal_prices.")
            slopes.append(sum(0.5 / quadratic for _, _, quadratic in terms))
        if group.lag_rounds:
            group.warnings.append("with delayed messages these steps are unstable for most gains; use nodal_prices.")
        # The steps are stable while γ (2 slope + ξ λ) < 4, where λ is the largest eigenvalue of the graph's Laplacian.
        degrees = [len(around) for around in group.graph.neighbours]
        eigenvalue_bound = max((degrees[first] + degrees[second] for first, second in group.graph.edges), default=0)
        flow_gain = group.values.get("flow_gain", max(slopes))
        price_gain = 3.8 / (2.0 * max(slopes) + flow_gain * eigenvalue_bound)
        for attachment in attachments:
            attachment.values |= {"price_gain": price_gain, "flow_gain": flow_gain}
        return attachments
