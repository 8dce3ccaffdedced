"""Two-stage voltage regulation of DC feeders: Said 3.3 and 3.4."""

from __future__ import annotations

import enum
import statistics

from controller.agents.bus import LARGE, at_buses, power_scale
from controller.agents.estimation import WHOLE
from controller.agents.revenue import CURRENT, RevenueAgent
from controller.agents.scheme import UNSOLVED, clip
from controller.agents.steering import price_scale
from controller.agents.sweeps import DONE, NOBODY, PAYLOAD
from controller.group import Attachment, Group
from controller.supervisory import consensus
from controller.supervisory.consensus import average
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, inlet, outlet, param, scratch, state
from plant.communication.messages import NEVER
from plant.network.units import Converter

FOOTROOM, HEADROOM, RAISE, RESIDUAL = range(PAYLOAD, PAYLOAD + 4)  # in a view, each is the worst below
RATIO, WIDTH = CURRENT + 1, CURRENT + 2
_FOLLOW_THE_PLAN = 2.0  # in the place of a change of the ratio
_TRUSTED = 10.0  # tolerances: a plan with a larger residual is not applied
_LOCAL_GAIN = 0.5  # the others, whose steps it cannot know, raise its voltage too
_PENALTY, _VOLTAGE_PENALTY = 3.0, 0.15  # see `configure`
_FADING = 0.8  # of a residual in each round, so that a round without news is not taken for agreement


class Strategy(enum.IntEnum):
    FIXED = 0  # nothing acts
    LOCAL = 1  # each unit curtails on its own voltage
    CONVERTER = 2  # the first stage alone
    EQUAL = 3  # then the same share of each unit's available power on a feeder
    REVENUE = 4  # then the most revenue


class VoltageRegulation(RevenueAgent):
    """Keeps DC feeders within their band: first by the converter's set-point, then by curtailment (Said 3).

    Each cycle finds the lowest and the highest voltage, and the converter centres them (3.21). If they are further
    apart than the band, it holds the lowest at its limit and the units curtail. An agent that cannot reach the
    converter's falls back on `local`.
    """

    kind = "voltage_regulation"

    strategy: Strategy = param("", "What acts; see the manual", default=Strategy.EQUAL, fixed=True)
    tolerance: float = param("", "Largest residual that counts as converged", default=1e-4, gt=0, lt=1)
    members: int = param("", "Agents of its table", ge=1, fixed=True)
    coupling: float = param("", "Gain of the consensus on the ratio; by default by the graph", gt=0)
    mean_rating: float = param("W", "A weight of 1 in that consensus; by default the mean of all agents", gt=0)

    inbox: Floats = inlet("", "From each neighbour", default=0.0, shape=("slots", WIDTH))

    ratio: float = outlet("", "Share of their available power that its units may give")
    footroom_found: float = outlet("", "Of the lowest bus above its v_min, less the margin, in pu")
    headroom_found: float = outlet("", "Of the highest bus below its v_max, less the margin, in pu")
    power: float = outlet("W", "Of the units that it steers")
    revenue: float = outlet("$/s", "Of those units, less their cost")
    outbox: Floats = outlet("", "To each neighbour", shape=("slots", WIDTH))

    agreed_ratio: float = state("", "Its estimate of its feeder's total power over the total available")
    unsettled: float = state("", "The root's residual", default=UNSOLVED)
    plan_residual: float = state("", "Of the search for the most revenue", default=UNSOLVED)
    worst_residual: float = state("", "The same, of its part of the tree")
    proposed: Floats = state("W", "Each unit's planned power, when the last view was sent", shape="room")
    rises_later: bool = state("", "It has carried out only the cuts of that plan")
    unled: int = state("", "Rounds since it was in the converter's tree")
    unapplied: float = state("", "By how much its last action changed the curtailment")
    zone_age: Floats = scratch("", "As `age`, for the neighbours on its own feeder", shape="slots")

    def step(self) -> None:
        if self.rounds == 0:
            self.v_converter = self.v_planned
            for k in range(self.unit_count):
                self.p_set[k] = min(self.p_planned[k], self.p_available[k]) if self.steered[k] else 0.0
            self._note_ratio()
        self.sweep()
        self.measure()
        is_led = self.leader == 0 and not self.alone
        self.unled = 0 if is_led else self.unled + 1
        if self.rises_later and self.stage == DONE:  # by now the units below it have made room
            self._follow_the_plan(falls_only=False)
        if self.strategy in (Strategy.FIXED, Strategy.CONVERTER):
            self._give(1.0)
        elif self.strategy == Strategy.LOCAL or self.unled > self.silence:
            self._curtail_locally()
        residual = 0.0
        if self.strategy == Strategy.REVENUE and is_led:
            residual = self.optimise()
            self.plan_residual = max(residual, _FADING * self.plan_residual)
        elif self.strategy == Strategy.EQUAL:
            self._agree_on_ratio()
        self.power = self.revenue = 0.0
        for k in range(self.unit_count):
            if self.steered[k]:
                self.power += self.p[k]
                self.revenue += self.tariff * self.p[k] - self.cost_of(k, self.p[k])
        self.judge(max(residual, self.unapplied), self.unsettled if is_led else UNSOLVED)

    def is_ready(self) -> bool:
        return self.measured_in == self.cycle + (self.leader << 20)

    def _available(self) -> float:
        total = 0.0
        for k in range(self.unit_count):
            if self.steered[k] and self.unit_online[k]:
                total += self.p_available[k]
        return total

    def _note_ratio(self) -> None:
        total, available = 0.0, self._available()
        for k in range(self.unit_count):
            total += self.p_set[k]
        self.ratio = clip(total / available, 0.0, 1.0) if available > 0.0 else 1.0

    def _give(self, ratio: float) -> None:
        self.ratio = clip(ratio, 0.0, 1.0)
        for k in range(self.unit_count):
            low, high = self.unit_range(k)
            self.p_set[k] = max(self.ratio * high, low) if self.steered[k] else 0.0

    def _curtail_locally(self) -> None:
        if self.rounds % (int(self.settling / self.dt) + 2) == 0:
            room = self.ceiling() - (self.v / self.v_nominal - 1.0)
            room = room if self.strategy == Strategy.LOCAL else min(room, 0.5 * self.margin)  # others are at the limit
            self._give(self.ratio + _LOCAL_GAIN * room / self.pull if self.pull > 0.0 else 1.0)

    def _agree_on_ratio(self) -> None:
        """(3.31) to (3.33)."""
        for slot in range(self.slots):
            self.zone_age[slot] = self.age[slot] if self.rank != 0 and self.zone[slot] != 0 else NEVER
        weight = self._available() / self.mean_rating
        self.agreed_ratio = average(
            self.ratio, weight, self.coupling, self.silence, RATIO, self.memory, self.inbox, self.zone_age, self.outbox
        )

    def gather(self) -> None:
        for k in range(self.unit_count):  # the plan that its residual speaks for
            self.proposed[k] = self.plan[k] * (1.0 + self.voltage) * self.power_scale
        self.rises_later = False
        self.correct_model()
        self.allow_for_the_silent()
        foot, head, residual = self.footroom(), self.ceiling() - self.voltage, self.plan_residual
        head = min(head, 0.0) if self.is_capped else head  # so the converter makes room without waiting for the plan
        least_raise = head / self.pull if self.pull > 0.0 else LARGE  # of the ratio, until a bus is at its limit
        for slot in range(self.degree):
            if self.children[slot]:
                view = self.inbox[slot]
                foot, head = min(foot, view[FOOTROOM]), min(head, view[HEADROOM])
                least_raise, residual = min(least_raise, view[RAISE]), max(residual, view[RESIDUAL])
        self.footroom_found, self.headroom_found, self.worst_residual = foot, head, residual
        if self.parent != NOBODY:
            view = self.outbox[self.parent]
            view[FOOTROOM], view[HEADROOM], view[RAISE], view[RESIDUAL] = foot, head, least_raise, residual

    def obey(self) -> None:
        shift, change = 0.0, _FOLLOW_THE_PLAN  # units at the converter's bus raise no voltage
        if self.parent == NOBODY:
            shift = self._set_converter()
        else:
            order = self.inbox[self.parent]
            self.footroom_found, self.headroom_found = order[FOOTROOM], order[HEADROOM]
            change, self.unsettled = order[RAISE], order[RESIDUAL]
        for slot in range(self.degree):
            if self.children[slot]:
                order = self.outbox[slot]
                order[FOOTROOM], order[HEADROOM] = self.footroom_found, self.headroom_found
                order[RAISE] = self._change_for(self.zone[slot], shift) if self.parent == NOBODY else change
                order[RESIDUAL] = self.unsettled
        if self.leader == 0 and self.strategy >= Strategy.EQUAL:
            self._curtail(change)

    def _set_converter(self) -> float:
        """Returns the shift of its voltage."""
        foot, head = self.footroom_found, self.headroom_found
        shift = 0.0
        if self.rank == 0 and self.strategy >= Strategy.CONVERTER:
            centring = 0.5 * (head - foot)  # (3.21)
            shift = max(centring, -foot) if self.strategy >= Strategy.EQUAL else centring
            if self.strategy == Strategy.REVENUE:  # a rise unsettles the plan, and only a low voltage needs one
                shift = min(shift, max(-foot, 0.5 * self.margin if self._trusts(self.worst_residual) else 0.0))
            if self.subtree < self.members:  # units out of sight can cure a high voltage, slowly, but not a low one
                shift = clip(-foot, 0.0, 0.5 * self.margin)
            shift = clip(shift, self.floor() - self.voltage, self.ceiling() - self.voltage)
            self.v_converter = clip(self.v_converter + shift * self.v_nominal, self.v_min, self.v_max)
        self.unsettled = max(abs(shift), -foot - self.margin, -head - self.margin)
        return shift

    def _change_for(self, zone: int, shift: float) -> float:
        """Of a feeder's ratio: the last term of (3.34), for the headroom that the converter's shift leaves."""
        change, head, residual = LARGE, LARGE, 0.0
        for slot in range(self.degree):
            if self.children[slot] and self.zone[slot] == zone:
                view = self.inbox[slot]
                change, head = min(change, view[RAISE]), min(head, view[HEADROOM])
                residual = max(residual, view[RESIDUAL])
        change = clip(change * (head - shift) / head, -1.0, 1.0) if head != 0.0 else 0.0
        if self.strategy == Strategy.REVENUE:
            is_trusted = self._trusts(residual) and max(shift, -head) <= 0.5 * self.margin
            return _FOLLOW_THE_PLAN if is_trusted else min(change, 0.0)
        return change

    def _trusts(self, residual: float) -> bool:
        return residual <= _TRUSTED * self.tolerance

    def _curtail(self, change: float) -> None:
        before = self.ratio
        if self.strategy == Strategy.EQUAL:
            self._give(clip(self.agreed_ratio, 0.0, 1.0) + change)
        elif change == _FOLLOW_THE_PLAN:
            self._follow_the_plan(falls_only=True)
            return
        else:
            self._give(self.ratio + change)
        self.unapplied = abs(self.ratio - before) * self._available() / self.power_scale

    def _follow_the_plan(self, falls_only: bool) -> None:
        before = self.ratio
        for k in range(self.unit_count):
            self.p_set[k] = min(self.proposed[k], self.p_set[k]) if falls_only else self.proposed[k]
        self._note_ratio()
        change = abs(self.ratio - before) * self._available() / self.power_scale
        self.unapplied, self.rises_later = change if falls_only else max(change, self.unapplied), falls_only

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments = super().configure(group)
        assert group.graph
        units = [u for here in at_buses(group, group.network.units) for u in here if cls.steers(group, u)]
        scale = max(price_scale(units, power_scale(group)), abs(group.values["tariff"]))
        if group.values["strategy"] == Strategy.REVENUE and not scale:
            raise InputError("no unit earns anything; give the table a `tariff`, or the units a negative cost_linear.")
        ratings = sum(unit.p_max for unit in units) or power_scale(group)
        converter = cls.converter(group)
        if (room := converter.p_max if isinstance(converter, Converter) else -converter.p_min) < ratings and units:
            group.warnings.append(
                f"{converter.name} can take {room + 0.0:g} W, and the units can give {ratings:g} W. "
                "These agents curtail for the voltage only, so at light load they can overload it."
            )
        common = {"coupling": consensus.design(group.graph)[0], "mean_rating": ratings / len(attachments)}
        # Currents count in a unit's mean rating, and voltages in what that current drops over a mean segment.
        penalty = _PENALTY * max(len(units), 1) * power_scale(group) / ratings
        segments = [r for each in attachments if "along" in each.values for r in each.values["along"][:, WHOLE] if r]
        common["voltage_penalty"] = _VOLTAGE_PENALTY * penalty / statistics.fmean(segments or [1.0]) ** 2
        for attachment in attachments:
            attachment.values |= common | {"penalty": penalty, "price_scale": scale or 1.0, "members": len(attachments)}
        return attachments
