"""`agent_flow`, `nodal_prices` and `dc_opf` as boards from the first release hold them: in open loop.

All agents of a table must share their messages and gains, so the host's agents take this form beside such a board.
"""

from __future__ import annotations

import math
from typing import ClassVar

from controller.agents import dc_bus, flow, prices
from controller.agents.aliases import STATE_ALIASES
from controller.agents.bus import group_by_member
from controller.agents.convergence import UNSOLVED
from controller.agents.dc_opf import DcOpf
from controller.agents.tracking import TrackingAgent
from controller.group import Attachment, Group
from controller.supervisory import consensus
from gridstep_core.block import Block
from gridstep_core.fields import Floats, Role, added, inlet, outlet
from plant.network.limits import LARGE

# A board's signal map and setup hash follow the order in which the first release declared these fields.
_AGENT = """slots age tolerance silence degree horizon inbox residual converged alone outbox rounds calm fresh
    room unit_count power_scale steered unit_online p_floor p_available p_planned p p_set"""
_BUS = "load_count yielding least load_online demand share served ways line_count line_slot line_closed"
_MARKET = f"""{_AGENT} price_scale cost_fixed cost_quadratic cost_linear {_BUS}
    penalty relaxation value_linear value_quadratic cost places plan"""
_MIN_PRICE_SPAN = 0.5


class FirstRevision(TrackingAgent):
    """An agent that acts only while its group has converged, and whose messages carry no tracking."""

    released_fields: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        names = [*Block.fields, *(STATE_ALIASES.get(name, name) for name in cls.released_fields.split())]
        released = {name: cls.fields[name] for name in names if name in cls.fields}
        cls.fields = released | {name: added(field) for name, field in cls.fields.items() if name not in released}

    def is_usable(self) -> bool:
        return bool(self.converged)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        cls.check_members(group)
        demand = sum(abs(load.power) for here in group_by_member(group, group.network.loads) for load in here)
        group.values |= {"feedback": False, "rated_power": float(demand or group.network.base_power)}
        attachments = super().configure(group)
        group.warnings.append(
            f"revision 1 of {cls.kind} works in open loop, so `converged` does not show that measured limits hold."
        )
        sensors = [name for name, field in cls.fields.items() if field.is_added and field.role is Role.INLET]
        for attachment in attachments:
            attachment.inputs = {k: v for k, v in attachment.inputs.items() if k.partition("[")[0] not in sensors}
            attachment.values |= dict.fromkeys(sensors, 0.0) | {"feedback": False, "filter_time": group.period_s}
        return attachments


class FirstNodalPrices(FirstRevision, prices.NodalPrices):
    """Finds nodal prices from the announced demands."""

    released_fields = f"{_MARKET} direction shunt_power limit line_p line_loss load_p price power held_flow memory"

    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", prices.FLOW + 1))
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", prices.FLOW + 1))

    def step(self) -> None:
        self.read_initial_settings()
        self._measure()
        residual = self.iterate()
        self.update_convergence(UNSOLVED if self.has_unmodelled_line() else residual, 0.0)
        self._apply_plan()

    def flow_limit(self, k: int) -> float:
        return float(min(self.limit[k], LARGE) / self.power_scale)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments, network = super().configure(group), group.network
        assert group.graph
        demand, price = cls.default_power_scale(group), cls.default_price_scale(group)
        offers = [(u.p_max - u.p_min, u.cost_quadratic) for here in group_by_member(group, network.units) for u in here]
        for load in (load for here in group_by_member(group, network.loads) for load in here):
            if not math.isnan(load.power_min):
                offers.append((load.power - load.power_min, load.value_quadratic))
        spans = [(min(span / demand, 1.0), 2 * quadratic * demand / price) for span, quadratic in offers if span > 0]
        weight = sum(span / max(slope * span, _MIN_PRICE_SPAN) for span, slope in spans) or 1.0
        penalty = len(group.members) / (weight * consensus.design(group.graph)[0])
        for attachment in attachments:
            attachment.values["penalty"] = penalty
        return attachments


class FirstDcOpf(FirstRevision, DcOpf):
    """Solves the optimal power flow of a DC grid from its model."""

    released_fields = f"""{_MARKET} voltage_penalty level_penalty conductors grounded v_nominal v_min v_max unit_ends
        load_ends unit_current_limit exponent line_g current_limit limit potentials levels prices memory ramp
        v_planned i_planned price price_negative v_set i_set ramp_left"""

    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", dc_bus.AGREED))
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", dc_bus.AGREED))

    def step(self) -> None:
        self.read_initial_curves()
        self.iteration_residual = self.residual  # this sets the accuracy of the local market
        residual = self.optimise()
        self.update_convergence(max(residual, UNSOLVED) if self.lacks_a_neighbour() else residual, 0.0)
        self.report_prices()
        self._follow_plan()

    def stabilise(self, across: float, gradient_sum: float) -> float:
        return 0.0

    @classmethod
    def base_ratios(cls, group: Group) -> tuple[float, float]:
        return 1.0, 1.0

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments = super().configure(group)
        for attachment in attachments:
            del attachment.values["relaxation"]
        return attachments


class FirstAgentFlow(FirstRevision, flow.AgentFlow):
    """Solves the power flow from the announced demands, and dispatches the calculated excess."""

    released_fields = f"""{_AGENT} {_BUS} rank settling leader depth subtree hops cycle stage parent hop waited
        children forming q_steered q_min q_max q q_planned q_demand q_set shed power shortfall cut own summed order
        agreed_need imbalance dispatch dispatch_from v_nominal angle_start weight enforce_limits regulating exponents
        line_y shunts shunt_y shunt_closed v_set v_estimate angle_estimate p_estimate q_estimate real imaginary
        left_over"""

    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", flow.MEASURED))
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", flow.MEASURED))

    def step(self) -> None:
        self.balance()
        mismatch = UNSOLVED if self.lacks_a_neighbour() else self._solve() * self.weight
        self._publish_voltage()
        self.update_convergence(mismatch, self.imbalance if self._dispatches() else 0.0)


FIRST_REVISIONS: dict[str, type[FirstRevision]] = {
    agent.kind: agent for agent in (FirstNodalPrices, FirstDcOpf, FirstAgentFlow)
}
