"""Nodal prices on a radial network by a primal-dual iteration: Disfani 3.3."""

from __future__ import annotations

import math

from controller.agents.bus import LARGE, UNREACHED, at_buses, fill, power_scale
from controller.agents.market import MarketAgent
from controller.agents.scheme import UNSOLVED
from controller.agents.steering import check_steerable
from controller.agents.waves import absorb, clear, given, set_curve, set_offer
from controller.group import Attachment, Group
from controller.supervisory import consensus
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, inlet, outlet, param, state
from plant.network.model import Network

FLOW, WIDTH = 1, 2
_LEAST_RISE = 0.01  # of the penalty
_FLATTEST = 0.5  # for the default gain, an offer's price rises by at least this over its range, in pu


class NodalPrices(MarketAgent):
    """Each bus's price rises with its lack of power, and power flows towards the higher price (Disfani 3.3).

    Units and loads answer the price at their bus. Set-points change only while the agents have converged.
    """

    kind = "nodal_prices"

    direction: Floats = param("", "1 for a line that starts here, else -1", default=1.0, shape="ways", fixed=True)
    shunt_power: float = param("W", "Taken by its bus's shunts at the nominal voltage", default=0.0)

    limit: Floats = inlet("W", "Of each line", default=LARGE, shape="ways")
    line_p: Floats = inlet("W", "Each line's `p`", default=0.0, shape="ways")
    line_loss: Floats = inlet("W", "Each line's `loss`, of which it buys half", default=0.0, shape="ways")
    load_p: Floats = inlet("W", "Each load's `p`", default=0.0, shape="room")
    inbox: Floats = inlet("", "From each neighbour", default=0.0, shape=("slots", WIDTH))

    price: float = outlet("$/J", "At its bus; an answer only while `converged`")
    power: float = outlet("W", "Its units' power in its present plan")
    outbox: Floats = outlet("", "To each neighbour", shape=("slots", WIDTH))

    held_flow: Floats = state("", "Out of each line, as measured while its far end last spoke", shape="ways")
    memory: Floats = state("", "Of each neighbour", shape=("slots", WIDTH))

    def step(self) -> None:
        self.take_over()
        offers, wanted, residual = self.unit_count + self.load_count, self.shunt_power / self.power_scale, 0.0
        for k in range(offers):
            linear, rise, low, high = self.terms(k)
            if k >= self.unit_count and not self.yielding[k - self.unit_count]:
                low = high = -self.load_p[k - self.unit_count] / self.power_scale
            set_offer(self.curves[k], linear, rise, self.plan[k], _LEAST_RISE * self.penalty, low, high)
        for k in range(self.line_count):
            wanted += 0.5 * self.line_loss[k] / self.power_scale
            residual = max(residual, self._offer_line(k, self.curves[offers + k]))

        price = clear(self.curves, offers + self.line_count, wanted, self.price / self.price_scale)  # (3.9)
        for k in range(offers):
            residual = max(residual, abs(given(self.curves[k], price) - self.plan[k]))
            self.plan[k] = given(self.curves[k], price)
            wanted -= self.plan[k]
        for k in range(self.line_count):
            inflow, slot = given(self.curves[offers + k], price), self.line_slot[k]
            wanted -= inflow
            if slot != UNREACHED:
                self.outbox[slot, FLOW] = self.memory[slot, FLOW] - 2.0 * inflow
        self.price = price * self.price_scale
        self.judge(UNSOLVED if self.is_blind() else max(residual, abs(wanted)), 0.0)
        self._act()

    def _offer_line(self, k: int, curve: Floats) -> float:
        """(3.13) and (3.14), for the power that comes in. Returns the disagreement with the far end."""
        slot, limit = self.line_slot[k], min(self.limit[k], LARGE) / self.power_scale
        if slot == UNREACHED or not self.line_closed[k]:
            set_curve(curve, 0.0, 1.0, 0.0, 0.0)
        elif not self.present(slot):  # each side keeps to the flow as it was
            set_curve(curve, 0.0, 1.0, -self.held_flow[k], -self.held_flow[k])
        else:
            self.held_flow[k] = self.direction[k] * (self.line_p[k] - 0.5 * self.line_loss[k]) / self.power_scale
            is_new = self.age[slot] == 0.0
            disagreement = absorb(self.memory[slot], self.inbox[slot], FLOW, self.relaxation) if is_new else 0.0
            set_curve(curve, self.memory[slot, FLOW], 1.0 / self.penalty, -limit, limit)
            return disagreement
        return 0.0

    def _act(self) -> None:
        self.report_cost()
        self.power = 0.0
        for k in range(self.unit_count):
            self.power += self.plan[k] * self.power_scale
            if self.converged:
                self.p_set[k] = self.plan[k] * self.power_scale
        for k in range(self.load_count):
            if self.converged and self.load_online[k] and self.demand[k] > 0.0:
                self.served[k] = max(-self.plan[self.unit_count + k] * self.power_scale / self.demand[k], 0.0)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        network = group.network
        cls.check_members(group)
        _refuse_loops(network, {member.bus for member in group.members})
        attachments = super().configure(group)
        check_steerable(network, [unit for here in at_buses(group, network.units) for unit in here])
        if rated := [
            line.name for here in at_buses(group, network.lines) for line in here if line.current_limit < LARGE
        ]:
            group.warnings.append(f"{cls.kind} does not keep the current_limit of {rated[0]}; give it a `limit` in W.")
        penalty = _penalty(group, attachments[0].values["price_scale"])
        tables = (at_buses(group, elements) for elements in (network.lines, network.loads, network.shunts))
        for bus, attachment, lines, loads, shunts in zip(group.members, attachments, *tables, strict=True):
            shunt_power = sum(bus.voltage**2 / shunt.resistance for shunt in shunts if shunt.closed)
            attachment.values |= {"penalty": penalty, "shunt_power": shunt_power}
            for row, line in enumerate(lines):
                fill(cls, attachment, row, direction=1.0 if line.bus == bus.bus else -1.0, limit=f"{line.name}.limit")
                fill(cls, attachment, row, line_p=f"{line.name}.p", line_loss=f"{line.name}.loss")
                fill(cls, attachment, row, line_slot=None if line.closed else UNREACHED)
            for row, load in enumerate(loads):
                fill(cls, attachment, row, load_p=f"{load.name}.p")
        return attachments


def _refuse_loops(network: Network, buses: set[int]) -> None:
    parts = {bus.bus: {bus.bus} for bus in network.buses}
    for line in network.lines:
        if line.closed and line.bus in buses:
            small, large = sorted((parts[bus] for bus in line.buses), key=len)
            if small is large:
                raise InputError(
                    f"the network is meshed: {line.name} closes a loop. These prices hold on a radial network only, "
                    "because they choose each line's flow freely, and around a loop the impedances decide it. "
                    "Open a line of each loop, or solve a central optimal power flow."
                )
            large |= small
            parts |= dict.fromkeys(small, large)


def _penalty(group: Group, price_scale: float) -> float:
    """Agreeing on a price is a consensus, in which each bus weighs as much as its power moves with the price."""
    assert group.graph
    network, demand = group.network, power_scale(group)
    offers = [(u.p_max - u.p_min, u.cost_quadratic) for here in at_buses(group, network.units) for u in here]
    loads = (load for here in at_buses(group, network.loads) for load in here if not math.isnan(load.power_min))
    offers += [(load.power - load.power_min, load.value_quadratic) for load in loads]
    spans = [(min(span / demand, 1.0), 2 * quadratic * demand / price_scale) for span, quadratic in offers if span > 0]
    weight = sum(span / max(rise * span, _FLATTEST) for span, rise in spans) or 1.0
    return len(group.members) / (weight * consensus.design(group.graph)[0])
