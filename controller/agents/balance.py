"""Power balance in three sweeps: Cai 4.2."""

from __future__ import annotations

import math

from controller.agents.bus import BusAgent, at_buses, fill
from controller.agents.scheme import UNSOLVED, clip
from controller.agents.steering import check_steerable, forms, is_rigid
from controller.agents.sweeps import NOBODY, PAYLOAD, Sweeper
from controller.group import Attachment, Group
from gridstep_core.fields import Bools, Floats, inlet, outlet, param, state
from plant.network.element import System
from plant.network.passive import Load
from plant.network.units import Control, Solar, Unit, Wind

P, Q = 0, 1
# A view has these sums for P and then for Q, and last the number of units that form the grid.
MISMATCH, DRIFT, ROOM_UP, ROOM_DOWN, SHEDDABLE, SHED = 0, 2, 4, 6, 8, 10
FORMERS, VIEW_SIZE = 12, 13
GENERATE, CUT, RESIDUAL, SHORTFALL = 0, 2, 4, 5  # an order, whose first two are for P and then for Q
WIDTH = PAYLOAD + VIEW_SIZE
_FOLLOWS_Q_SET = (Control.POWER, Control.SLAVE)


class Balancer(Sweeper, BusAgent):
    tolerance: float = param("", "Largest residual that counts as converged", default=1e-5, gt=0, lt=1)
    forming: Bools = param("", "This unit makes up what set-points miss", default=False, shape="room", fixed=True)
    q_steered: Bools = param("", "It sets this unit's reactive power", default=False, shape="room", fixed=True)
    q_min: Floats = param("var", "Of each unit", default=0.0, shape="room")
    q_max: Floats = param("var", "Of each unit", default=0.0, shape="room")

    q: Floats = inlet("var", "Of each unit", default=0.0, shape="room")
    q_planned: Floats = inlet("var", "Each unit's q_set, read back", default=0.0, shape="room")
    q_demand: Floats = inlet("var", "Each load's `reactive_power`", default=0.0, shape="room")

    q_set: Floats = outlet("var", "For each unit that it steers", shape="room")
    shed: float = outlet("W", "Demand at its bus that is not served")
    power: float = outlet("W", "Its units' set-points")
    shortfall: float = outlet("W", "What the grid lacks with every unit at its limit and all shed; negative if spare")

    cut: Floats = state("", "Share of each load that is shed, for P and for Q", shape=("room", 2))
    own: Floats = state("", "Its own view", shape=VIEW_SIZE)
    summed: Floats = state("", "With its children's", shape=VIEW_SIZE)
    order: Floats = state("", "For its whole subtree", shape=SHORTFALL + 1)
    agreed_need: Floats = state("", "Its bus's net demand when the grid was last balanced", shape=2)
    imbalance: float = state("", "The root's residual", default=UNSOLVED)

    def delivered(self, k: int, axis: int) -> float:
        """By a unit that forms the grid."""
        return float(self.p[k] if axis == P else self.q[k])

    def balance(self) -> None:
        self.take_over()
        if self.rounds == 0:
            for k in range(self.room):
                self.q_set[k], self.cut[k, P] = self.q_planned[k], 1.0 - self.share[k]
        self.sweep()
        self.power = self.shed = 0.0
        for k in range(self.unit_count):
            for axis in range(2):
                self._move(k, axis, 0.0)
            self.power += self.p_set[k]
        for k in range(self.load_count):
            self.served[k] = self.share[k]
            if self.yielding[k]:
                self.cut[k, P] = clip(self.cut[k, P], 0.0, self._most_cut(k))
                self.cut[k, Q] = clip(self.cut[k, Q], 0.0, self._most_cut(k) - self.cut[k, P])
                self.served[k] = max(1.0 - self.cut[k, P] - self.cut[k, Q], 0.0)
                self.shed += (1.0 - self.served[k]) * self.demand[k]

    def _most_cut(self, k: int) -> float:
        least, most = self.load_range(k)
        return 1.0 - least / most if most > 0.0 else 0.0

    def _setting(self, k: int, axis: int) -> tuple[float, float, float]:
        """A unit's set-point within its limits, and its room above and below."""
        low, high = self.unit_range(k)
        value = self.p_set[k]
        if axis == Q:
            value = low = high = self.q_planned[k] if self.unit_online[k] else 0.0
            if self.q_steered[k] and self.unit_online[k]:
                value, low, high = self.q_set[k], self.q_min[k], self.q_max[k]
        value = clip(value, low, high)
        return value, high - value, value - low

    def _move(self, k: int, axis: int, share: float) -> None:
        """By a share of its room."""
        value, above, below = self._setting(k, axis)
        settings = self.p_set if axis == P else self.q_set
        settings[k] = value + share * (above if share > 0.0 else below)

    def _asked(self, k: int, axis: int) -> float:
        return float(self.demand[k] if axis == P else self.q_demand[k]) if self.load_online[k] else 0.0

    def gather(self) -> None:
        own = self.own
        own[:] = 0.0
        for axis in range(2):
            own[DRIFT + axis] = -self.agreed_need[axis]
            for k in range(self.unit_count):
                value, above, below = self._setting(k, axis)
                own[DRIFT + axis] -= value
                own[ROOM_UP + axis] += above
                own[ROOM_DOWN + axis] += below
                if self.forming[k] and self.unit_online[k] and (axis == P or self.q_steered[k]):
                    own[MISMATCH + axis] += self.delivered(k, axis) - value
                    own[FORMERS] += 1.0
            for k in range(self.load_count):
                asked, cut = self._asked(k, axis), self.cut[k, P] + self.cut[k, Q]
                own[DRIFT + axis] += asked * (1.0 - cut if self.yielding[k] else self.share[k])
                if self.yielding[k] and asked > 0.0:
                    own[SHEDDABLE + axis] += asked * max(self._most_cut(k) - cut, 0.0)
                    own[SHED + axis] += asked * self.cut[k, axis]
        for item in range(VIEW_SIZE):  # (4.2)
            self.summed[item] = own[item]
            for slot in range(self.degree):
                if self.children[slot]:
                    self.summed[item] += self.inbox[slot, PAYLOAD + item]
            if self.parent != NOBODY:
                self.outbox[self.parent, PAYLOAD + item] = self.summed[item]

    def _decide(self) -> None:
        """Units rise before any load is shed, and loads come back before any unit falls."""
        view, order, worst = self.summed, self.order, 0.0
        for axis in range(2):
            # Whatever no agent sees, losses and silent buses, shows at the units that form the grid.
            need = view[(MISMATCH if view[FORMERS] > 0.0 else DRIFT) + axis] + view[SHED + axis]  # (4.3)
            if axis == Q and view[ROOM_UP + Q] + view[ROOM_DOWN + Q] == 0.0:
                need = 0.0
            generate = clip(need, -view[ROOM_DOWN + axis], view[ROOM_UP + axis])
            shed = clip(need - generate, 0.0, view[SHED + axis] + view[SHEDDABLE + axis])
            order[GENERATE + axis], order[CUT + axis] = generate, shed - view[SHED + axis]
            left = need - generate - shed
            if axis == P:
                order[SHORTFALL] = left
            worst = max(worst, abs(generate), abs(order[CUT + axis]), abs(left) if axis == P else left)
        # A load that is shed for one also relieves the other, so they take turns.
        order[CUT + (Q if abs(order[CUT + P]) >= abs(order[CUT + Q]) else P)] = 0.0
        order[RESIDUAL] = worst / self.power_scale

    def _split(self, item: int, room: int) -> float:
        """Takes what it can of an order (4.4) and passes on the rest (4.7). Returns the share of its own room."""
        amount, elsewhere = self.order[item], self.summed[room] - self.own[room]
        taken = clip(amount, -self.own[room], self.own[room])
        for slot in range(self.degree):
            if self.children[slot]:
                part = self.inbox[slot, PAYLOAD + room] / elsewhere if elsewhere > 0.0 else 0.0
                self.outbox[slot, PAYLOAD + item] = (amount - taken) * part
        return float(taken / self.own[room]) if taken != 0.0 else 0.0

    def obey(self) -> None:
        order = self.order
        if self.parent == NOBODY:
            self._decide()
        else:
            for item in range(len(order)):
                order[item] = self.inbox[self.parent, PAYLOAD + item]
        self.imbalance, self.shortfall = order[RESIDUAL], order[SHORTFALL]
        for slot in range(self.degree):
            if self.children[slot]:
                self.outbox[slot, PAYLOAD + RESIDUAL] = order[RESIDUAL]
                self.outbox[slot, PAYLOAD + SHORTFALL] = order[SHORTFALL]
        for axis in range(2):
            room = (ROOM_UP if order[GENERATE + axis] > 0.0 else ROOM_DOWN) + axis
            share = self._split(GENERATE + axis, room)
            self.agreed_need[axis] += self.own[DRIFT + axis] - share * self.own[room]
            for k in range(self.unit_count):
                self._move(k, axis, share)
            share = self._split(CUT + axis, (SHEDDABLE if order[CUT + axis] > 0.0 else SHED) + axis)
            for k in range(self.load_count):
                if self.yielding[k] and self._asked(k, axis) > 0.0:
                    spare = self._most_cut(k) - self.cut[k, P] - self.cut[k, Q]
                    more = share * (spare if share > 0.0 else self.cut[k, axis])
                    self.cut[k, axis] += more
                    self.agreed_need[P] -= more * self._asked(k, P)
                    self.agreed_need[Q] -= more * self._asked(k, Q)
        if self.parent == NOBODY and self.summed[FORMERS] == 0.0:  # what is still missing stays on the books
            self.agreed_need[P] -= order[SHORTFALL]

    @classmethod
    def steers(cls, group: Group, unit: Unit) -> bool:
        return math.isfinite(unit.p_max - unit.p_min) and not isinstance(unit, Solar | Wind)

    @classmethod
    def yields(cls, group: Group, load: Load) -> bool:
        return not load.vital

    @classmethod
    def preferred_root(cls, group: Group) -> int:
        """The bus of the unit that holds the voltage, which then measures last."""
        holders = {unit.bus for unit in group.network.units if is_rigid(group.network, unit)}
        return next((number for number, member in enumerate(group.members) if member.bus in holders), 0)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments, network = super().configure(group), group.network
        units, is_ac = at_buses(group, network.units), network.system(group.members[0]) == System.AC
        check_steerable(network, [unit for here in units for unit in here])
        for attachment, here, loads in zip(attachments, units, at_buses(group, network.loads), strict=True):
            for row, unit in enumerate(here):
                name, forming = unit.name, forms(network, unit)
                fill(cls, attachment, row, forming=forming, unit_online=f"{name}.connected")
                if is_ac:
                    fill(cls, attachment, row, q=f"{name}.q", q_planned=f"{name}.q_set")
                    fill(cls, attachment, row, q_min=unit.q_min, q_max=unit.q_max)
                obeys = forming or (unit.control in _FOLLOWS_Q_SET and not unit.q_droop)
                if is_ac and obeys and network.enforce_limits and cls.steers(group, unit):
                    fill(cls, attachment, row, q_steered=True, q_set=f"{name}.q_set")
            for row, load in enumerate(loads if is_ac else []):
                fill(cls, attachment, row, q_demand=f"{load.name}.reactive_power")
        return attachments


class PowerBalance(Balancer):
    """Matches generation to demand in three sweeps, and sheds loads that are not vital when it must (Cai 4.2).

    Each agent takes as much of the net power as its own bus can, and splits the rest over its children by their room.
    """

    kind = "power_balance"

    inbox: Floats = inlet("", "From each neighbour", default=0.0, shape=("slots", WIDTH))
    outbox: Floats = outlet("", "To each neighbour", shape=("slots", WIDTH))

    def step(self) -> None:
        self.balance()
        self.judge(0.0, self.imbalance)
