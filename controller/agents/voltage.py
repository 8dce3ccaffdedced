"""Two-stage voltage regulation of DC feeders [Said 2016, secs. 3.3 and 3.4]."""

from __future__ import annotations

import enum
import statistics

from controller.agents.bus import group_by_member
from controller.agents.convergence import UNSOLVED
from controller.agents.estimation import WHOLE
from controller.agents.revenue import CURRENT, RevenueAgent
from controller.agents.scales import price_scale
from controller.agents.spanning_tree import DONE, NO_PARENT, PAYLOAD
from controller.group import Attachment, Group
from controller.supervisory import consensus
from controller.supervisory.consensus import average
from gridstep_core.control.limits import clamp
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, added, inlet, outlet, param, scratch, state
from plant.communication.messages import NEVER
from plant.network.limits import LARGE
from plant.network.units import Converter

LOWER_MARGIN, UPPER_MARGIN, RATIO_STEP, RESIDUAL = range(PAYLOAD, PAYLOAD + 4)  # in a report: the subtree's worst
RATIO, WIDTH = CURRENT + 1, CURRENT + 2
_FOLLOW_THE_PLAN = 2.0  # in the place of a change of the ratio
_TRUSTED = 10.0  # tolerances: a plan with a larger residual is not applied
_LOCAL_GAIN = 0.5  # the others, whose steps it cannot know, raise its voltage too
_PENALTY, _VOLTAGE_PENALTY = 3.0, 0.15  # see `configure`
_RESIDUAL_DECAY = 0.8  # of a residual in each round, so that a round without news is not taken for agreement


class Strategy(enum.IntEnum):
    FIXED = 0  # nothing acts
    LOCAL = 1  # each unit curtails on its own voltage
    CONVERTER = 2  # the first stage alone
    EQUAL = 3  # then the same share of each unit's available power on a feeder
    REVENUE = 4  # then the most revenue


class VoltageRegulation(RevenueAgent):
    """Keeps DC feeders within their band, by the converter's set-point and then by curtailment [Said 2016, ch. 3].

    Each cycle finds the lowest and the highest voltage, and the converter centres them. If they are further
    apart than the band, it holds the lowest at its limit and the units curtail. An agent that cannot reach the
    converter's falls back on `local`.
    """

    kind = "voltage_regulation"

    strategy: Strategy = param(
        "", "How the converter and the units keep the voltage in its band", default=Strategy.EQUAL, fixed=True
    )
    tolerance: float = param("", "Largest residual that counts as converged, in pu", default=1e-4, gt=0, lt=1)
    members: int = param("", "Number of agents in the group", ge=1, fixed=True)
    coupling: float = param("", "Gain of the consensus on the output ratio; by default from the graph", gt=0)
    mean_rating: float = param(
        "W",
        "Available power that has a weight of 1 in the consensus on the output ratio; by default the mean rating",
        gt=0,
    )
    rated_power: float = added(
        param("W", "Base of the residuals; by default from the demand or the ratings", gt=0, fixed=True)
    )

    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", WIDTH))

    ratio: float = outlet("", "Output ratio: the share of their available power that the bus's units may give")
    footroom_found: float = outlet("", "Height of the lowest voltage above v_min, less the margin, in pu")
    headroom_found: float = outlet("", "Distance of the highest voltage below v_max, less the margin, in pu")
    power: float = outlet("W", "Measured power of the bus's dispatched units")
    revenue: float = outlet("$/s", "Income of the bus's dispatched units, less their cost")
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", WIDTH))

    agreed_ratio: float = state("", "Estimate of the feeder's total power over its total available power")
    root_residual: float = state("", "Residual that the root last broadcast, in pu", default=UNSOLVED)
    plan_residual: float = state("", "Residual of the revenue optimisation at this bus, in pu", default=UNSOLVED)
    worst_residual: float = state("", "Largest residual of the revenue optimisation in this subtree, in pu")
    proposed: Floats = state("W", "Planned power of each unit when the last report was sent", shape="room")
    increase_pending: bool = state("", "Only the plan's reductions have been applied so far")
    rounds_cut_off: int = state("", "Rounds since the agent was last in the converter's tree")
    last_change: float = state("", "Change of the curtailment in the last action, in pu")
    zone_age: Floats = scratch("", "Age of the messages from neighbours on the same feeder", shape="slots")

    def step(self) -> None:
        if self.rounds == 0:
            self.v_converter = self.v_planned
            for k in range(self.unit_count):
                self.p_set[k] = min(self.p_planned[k], self.p_available[k]) if self.steered[k] else 0.0
            self._update_ratio()
        self.sweep()
        self.measure()
        reaches_converter = self.leader == 0 and not self.alone
        self.rounds_cut_off = 0 if reaches_converter else self.rounds_cut_off + 1
        if self.increase_pending and self.stage == DONE:  # by now the units below it have made room
            self._follow_the_plan(falls_only=False)
        if self.strategy in (Strategy.FIXED, Strategy.CONVERTER):
            self._set_ratio(1.0)
        elif self.strategy == Strategy.LOCAL or self.rounds_cut_off > self.silence:
            self._curtail_locally()
        residual = 0.0
        if self.strategy == Strategy.REVENUE and reaches_converter:
            residual = self.optimise() * (self.power_scale / self.rated_power)
            self.plan_residual = max(residual, _RESIDUAL_DECAY * self.plan_residual)
        elif self.strategy == Strategy.EQUAL:
            self._agree_on_ratio()
        self.power = self.revenue = 0.0
        for k in range(self.unit_count):
            if self.steered[k]:
                self.power += self.p[k]
                self.revenue += self.tariff * self.p[k] - self.cost_of(k, self.p[k])
        beyond = max(self.v - self.v_max, self.v_min - self.v) / self.v_nominal  # the root learns of it a cycle later
        shared = max(self.root_residual, beyond) if reaches_converter else UNSOLVED
        self.update_convergence(max(residual, self.last_change), shared)
        self.judge_limits(beyond if beyond > self.tolerance else 0.0)

    def is_ready(self) -> bool:
        return self.measured_in == self.cycle + (self.leader << 20)

    def _available(self) -> float:
        total = 0.0
        for k in range(self.unit_count):
            if self.steered[k] and self.unit_online[k]:
                total += self.p_available[k]
        return total

    def _update_ratio(self) -> None:
        total, available = 0.0, self._available()
        for k in range(self.unit_count):
            total += self.p_set[k]
        self.ratio = clamp(total / available, 0.0, 1.0) if available > 0.0 else 1.0

    def _set_ratio(self, ratio: float) -> None:
        self.ratio = clamp(ratio, 0.0, 1.0)
        for k in range(self.unit_count):
            low, high = self.unit_range(k)
            self.p_set[k] = max(self.ratio * high, low) if self.steered[k] else 0.0

    def _curtail_locally(self) -> None:
        if self.rounds % (int(self.settling / self.dt) + 2) == 0:
            room = self.upper_limit() - (self.v / self.v_nominal - 1.0)
            room = room if self.strategy == Strategy.LOCAL else min(room, 0.5 * self.margin)  # others are at the limit
            self._set_ratio(self.ratio + _LOCAL_GAIN * room / self.pull if self.pull > 0.0 else 1.0)

    def _agree_on_ratio(self) -> None:
        """Do one round of the consensus on the feeder's output ratio [Said 2016, eqs. 3.31 to 3.33]."""
        for slot in range(self.slots):
            self.zone_age[slot] = self.age[slot] if self.rank != 0 and self.zone[slot] != 0 else NEVER
        weight = self._available() / self.mean_rating
        self.agreed_ratio = average(
            self.ratio,
            weight,
            self.coupling,
            self.silence,
            RATIO,
            self.auxiliary,
            self.inbox,
            self.zone_age,
            self.outbox,
        )

    def convergecast(self) -> None:
        for k in range(self.unit_count):  # the plan that its residual speaks for
            self.proposed[k] = self.plan[k] * (1.0 + self.voltage) * self.power_scale
        self.increase_pending = False
        self.correct_model()
        self.update_silence_margin()
        lower, upper, residual = self.lower_margin(), self.upper_limit() - self.voltage, self.plan_residual
        upper = min(upper, 0.0) if self.is_capped else upper  # so the converter makes room without waiting for the plan
        max_step = upper / self.pull if self.pull > 0.0 else LARGE  # of the ratio, until a bus is at its limit
        for slot in range(self.degree):
            if self.children[slot]:
                report = self.inbox[slot]
                lower, upper = min(lower, report[LOWER_MARGIN]), min(upper, report[UPPER_MARGIN])
                max_step, residual = min(max_step, report[RATIO_STEP]), max(residual, report[RESIDUAL])
        self.footroom_found, self.headroom_found, self.worst_residual = lower, upper, residual
        if self.parent != NO_PARENT:
            report = self.outbox[self.parent]
            report[LOWER_MARGIN], report[UPPER_MARGIN], report[RATIO_STEP], report[RESIDUAL] = (
                lower,
                upper,
                max_step,
                residual,
            )

    def broadcast(self) -> None:
        shift, change = 0.0, _FOLLOW_THE_PLAN  # units at the converter's bus raise no voltage
        if self.parent == NO_PARENT:
            shift = self._set_converter()
        else:
            command = self.inbox[self.parent]
            self.footroom_found, self.headroom_found = command[LOWER_MARGIN], command[UPPER_MARGIN]
            change, self.root_residual = command[RATIO_STEP], command[RESIDUAL]
        for slot in range(self.degree):
            if self.children[slot]:
                command = self.outbox[slot]
                command[LOWER_MARGIN], command[UPPER_MARGIN] = self.footroom_found, self.headroom_found
                command[RATIO_STEP] = self._change_for(self.zone[slot], shift) if self.parent == NO_PARENT else change
                command[RESIDUAL] = self.root_residual
        if self.leader == 0 and self.strategy >= Strategy.EQUAL:
            self._curtail(change)

    def _set_converter(self) -> float:
        """Move the converter's set-point, and return the shift in pu."""
        lower, upper = self.footroom_found, self.headroom_found
        shift = 0.0
        if self.rank == 0 and self.strategy >= Strategy.CONVERTER:
            centring = 0.5 * (upper - lower)  # eq. 3.21
            shift = max(centring, -lower) if self.strategy >= Strategy.EQUAL else centring
            if self.strategy == Strategy.REVENUE:  # a rise unsettles the plan, and only a low voltage needs one
                shift = min(shift, max(-lower, 0.5 * self.margin if self._trusts(self.worst_residual) else 0.0))
            if self.subtree < self.members:  # units out of sight can cure a high voltage, slowly, but not a low one
                shift = clamp(-lower, 0.0, 0.5 * self.margin)
            shift = clamp(shift, self.lower_limit() - self.voltage, self.upper_limit() - self.voltage)
            self.v_converter = clamp(self.v_converter + shift * self.v_nominal, self.v_min, self.v_max)
        self.root_residual = max(abs(shift), -lower - self.margin, -upper - self.margin)
        return shift

    def _change_for(self, zone: int, shift: float) -> float:
        """Return the step of a feeder's ratio, for the margin left by the converter's shift [Said 2016, eq. 3.34]."""
        change, upper, residual = LARGE, LARGE, 0.0
        for slot in range(self.degree):
            if self.children[slot] and self.zone[slot] == zone:
                report = self.inbox[slot]
                change, upper = min(change, report[RATIO_STEP]), min(upper, report[UPPER_MARGIN])
                residual = max(residual, report[RESIDUAL])
        change = clamp(change * (upper - shift) / upper, -1.0, 1.0) if upper != 0.0 else 0.0
        if self.strategy == Strategy.REVENUE:
            is_trusted = self._trusts(residual) and max(shift, -upper) <= 0.5 * self.margin
            return _FOLLOW_THE_PLAN if is_trusted else min(change, 0.0)
        return change

    def _trusts(self, residual: float) -> bool:
        return residual <= _TRUSTED * self.tolerance

    def _curtail(self, change: float) -> None:
        before = self.ratio
        if self.strategy == Strategy.EQUAL:
            self._set_ratio(clamp(self.agreed_ratio, 0.0, 1.0) + change)
        elif change == _FOLLOW_THE_PLAN:
            self._follow_the_plan(falls_only=True)
            return
        else:
            self._set_ratio(self.ratio + change)
        self.last_change = abs(self.ratio - before) * self._available() / self.rated_power

    def _follow_the_plan(self, falls_only: bool) -> None:
        before = self.ratio
        for k in range(self.unit_count):
            self.p_set[k] = min(self.proposed[k], self.p_set[k]) if falls_only else self.proposed[k]
        self._update_ratio()
        change = abs(self.ratio - before) * self._available() / self.rated_power
        self.last_change, self.increase_pending = change if falls_only else max(change, self.last_change), falls_only

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments = super().configure(group)
        assert group.graph
        units = [u for here in group_by_member(group, group.network.units) for u in here if cls.dispatches(group, u)]
        scale = max(price_scale(units, cls.default_power_scale(group)), abs(group.values["tariff"]))
        if group.values["strategy"] == Strategy.REVENUE and not scale:
            raise InputError("no unit earns anything; give the table a `tariff`, or the units a negative cost_linear.")
        ratings = sum(unit.p_max for unit in units) or cls.default_power_scale(group)
        converter = cls.converter(group)
        if (room := converter.p_max if isinstance(converter, Converter) else -converter.p_min) < ratings and units:
            group.warnings.append(
                f"{converter.name} can take {room + 0.0:g} W, and the units can give {ratings:g} W. "
                "These agents curtail for the voltage only, so at light load they can overload it."
            )
        common = {"coupling": consensus.design(group.graph)[0], "mean_rating": ratings / len(attachments)}
        common["rated_power"] = cls.default_power_scale(group)
        # Currents count in a unit's mean rating, and voltages in what that current drops over a mean segment.
        penalty = _PENALTY * max(len(units), 1) * attachments[0].values["power_scale"] / ratings
        penalty *= (scale or 1.0) / group.values.get("price_scale", scale or 1.0)
        segments = [r for each in attachments if "along" in each.values for r in each.values["along"][:, WHOLE] if r]
        common["voltage_penalty"] = _VOLTAGE_PENALTY * penalty / statistics.fmean(segments or [1.0]) ** 2
        for attachment in attachments:
            attachment.values |= common | {"penalty": penalty, "price_scale": scale or 1.0, "members": len(attachments)}
        return attachments
