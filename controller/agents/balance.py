"""Power balance in three sweeps [Cai 2014, sec. 4.2]."""

from __future__ import annotations

from controller.agents.bus import group_by_member, set_row
from controller.agents.convergence import SMALL_LIMIT, UNSOLVED, violation
from controller.agents.dispatchable import require_dispatchable, warn_of_line_limits
from controller.agents.reactive import ReactiveShedder
from controller.agents.spanning_tree import NO_PARENT, PAYLOAD, TreeAgent
from controller.group import Attachment, Group
from gridstep_core.control.limits import clamp
from gridstep_core.fields import Bools, Floats, inlet, outlet, param, state
from plant.network.control_modes import follows_power_set_points, forms_grid, is_stiff
from plant.network.element import System
from plant.network.limits import LARGE, is_limited
from plant.network.passive import Load
from plant.network.units import Unit

P, Q = 0, 1
# A report has these sums for P and then for Q, and last the number of units that form the grid.
MISMATCH, DEMAND_CHANGE, UP_RESERVE, DOWN_RESERVE, SHEDDABLE, SHED = 0, 2, 4, 6, 8, 10
FORMING_UNITS, REPORT_SIZE = 12, 13
GENERATE, SHED_MORE, RESIDUAL, SHORTFALL = 0, 2, 4, 5  # a command, whose first two are for P and then for Q
WIDTH = PAYLOAD + REPORT_SIZE
_NEARLY_ALL = 0.8  # of the sheddable demand; at a low voltage, loads take less than they announce


class Balancer(TreeAgent, ReactiveShedder):
    """A bus agent that balances active and reactive power by moving set-points and shedding load."""

    tolerance: float = param("", "Largest residual that counts as converged, in pu", default=1e-5, gt=0, lt=1)
    forming: Bools = param(
        "", "This unit forms the grid, and so supplies the mismatch", default=False, shape="room", fixed=True
    )
    q_steered: Bools = param("", "The agent sets this unit's reactive power", default=False, shape="room", fixed=True)
    q_min: Floats = param("var", "Lowest reactive power of each unit", default=0.0, shape="room")
    q_max: Floats = param("var", "Highest reactive power of each unit", default=0.0, shape="room")

    q: Floats = inlet("var", "Measured reactive power of each unit", default=0.0, shape="room")
    q_planned: Floats = inlet("var", "Present reactive set-point of each unit", default=0.0, shape="room")
    q_demand: Floats = inlet("var", "Reactive demand of each load", default=0.0, shape="room")

    q_set: Floats = outlet("var", "New reactive set-point of each unit that the agent dispatches", shape="room")
    shed: float = outlet("W", "Demand at the bus that is not served")
    power: float = outlet("W", "Sum of the power set-points at the bus")
    shortfall: float = outlet(
        "W", "Power that the grid still lacks after all dispatch and shedding; negative for a surplus"
    )

    shed_share: Floats = state("", "Share of each load that is shed, for P and for Q", shape=("room", 2))
    own_report: Floats = state("", "Sums over this bus", shape=REPORT_SIZE)
    subtree_report: Floats = state("", "Sums over this bus and its subtree", shape=REPORT_SIZE)
    command: Floats = state("", "Changes that this subtree must make", shape=SHORTFALL + 1)
    balanced_demand: Floats = state("", "Net demand of the bus when the grid was last balanced", shape=2)
    imbalance: float = state("", "Residual that the root last broadcast, in pu", default=UNSOLVED)

    def delivered(self, k: int, axis: int) -> float:
        """Return the active or reactive power that the grid-forming unit `k` delivers."""
        return float(self.p[k] if axis == P else self.q[k])

    def reactive_range(self, k: int) -> tuple[float, float]:
        """Return the reactive limits that the agents keep. A surplus cannot be shed, and stays with a forming unit."""
        if not (self.q_steered[k] and self.unit_online[k]):
            return -LARGE, LARGE
        return -LARGE if self.forming[k] else self.q_min[k], self.q_max[k]

    def reactive_violation(self) -> float:
        """Return the share by which a dispatched unit's measured reactive power is beyond those limits, or 0."""
        worst = 0.0
        for k in range(self.unit_count):
            low, high = self.reactive_range(k)
            worst = max(worst, violation(self.q[k], low, high, SMALL_LIMIT * self.power_scale))
        return worst

    def balance(self) -> None:
        self.read_initial_settings()
        if self.rounds == 0:
            for k in range(self.room):
                self.q_set[k], self.shed_share[k, P] = self.q_planned[k], 1.0 - self.share[k]
        self.sweep()
        self.power = self.shed = 0.0
        for k in range(self.unit_count):
            for axis in range(2):
                self._move(k, axis, 0.0)
            self.power += self.p_set[k]
        for k in range(self.load_count):
            self.served[k] = self.share[k]
            if self.yielding[k]:
                self.shed_share[k, P] = clamp(self.shed_share[k, P], 0.0, self._max_shed_share(k))
                useful = self._max_shed_share(k) - self.shed_share[k, P] if self.q_demand[k] > 0.0 else 0.0
                self.shed_share[k, Q] = clamp(self.shed_share[k, Q], 0.0, useful)
                self.served[k] = max(1.0 - self.shed_share[k, P] - self.shed_share[k, Q], 0.0)
                self.shed += (1.0 - self.served[k]) * self.demand[k]

    def _max_shed_share(self, k: int) -> float:
        lowest, highest = self.load_range(k)
        return 1.0 - lowest / highest if highest > 0.0 else 0.0

    def _setting(self, k: int, axis: int) -> tuple[float, float, float]:
        """Return a unit's set-point within its limits, and its upward and downward reserve."""
        low, high = self.unit_range(k)
        value = self.p_set[k]
        if axis == Q:
            value = low = high = self.q_planned[k] if self.unit_online[k] else 0.0
            if self.q_steered[k] and self.unit_online[k]:
                value, low, high = self.q_set[k], self.q_min[k], self.q_max[k]
        value = clamp(value, low, high)
        return value, high - value, value - low

    def _move(self, k: int, axis: int, share: float) -> None:
        """Move a unit's set-point by a signed share of its reserve."""
        value, above, below = self._setting(k, axis)
        settings = self.p_set if axis == P else self.q_set
        settings[k] = value + share * (above if share > 0.0 else below)

    def _load_demand(self, k: int, axis: int) -> float:
        return float(self.demand[k] if axis == P else self.q_demand[k]) if self.load_online[k] else 0.0

    def convergecast(self) -> None:
        own_report = self.own_report
        own_report[:] = 0.0
        for axis in range(2):
            own_report[DEMAND_CHANGE + axis] = -self.balanced_demand[axis]
            for k in range(self.unit_count):
                value, above, below = self._setting(k, axis)
                own_report[DEMAND_CHANGE + axis] -= value
                own_report[UP_RESERVE + axis] += above
                own_report[DOWN_RESERVE + axis] += below
                if self.forming[k] and self.unit_online[k] and (axis == P or self.q_steered[k]):
                    own_report[MISMATCH + axis] += self.delivered(k, axis) - value
                    own_report[FORMING_UNITS] += 1.0
            for k in range(self.load_count):
                demand, shed_share = self._load_demand(k, axis), self.shed_share[k, P] + self.shed_share[k, Q]
                own_report[DEMAND_CHANGE + axis] += demand * (1.0 - shed_share if self.yielding[k] else self.share[k])
                if self.yielding[k] and demand > 0.0:
                    own_report[SHEDDABLE + axis] += demand * max(self._max_shed_share(k) - shed_share, 0.0)
                    own_report[SHED + axis] += demand * self.shed_share[k, axis]
        for item in range(REPORT_SIZE):  # eq. 4.2
            self.subtree_report[item] = own_report[item]
            for slot in range(self.degree):
                if self.children[slot]:
                    self.subtree_report[item] += self.inbox[slot, PAYLOAD + item]
            if self.parent != NO_PARENT:
                self.outbox[self.parent, PAYLOAD + item] = self.subtree_report[item]

    def _decide(self) -> None:
        """Set the root's command: raise units before shedding load, and restore load before lowering units."""
        report, command, worst = self.subtree_report, self.command, 0.0
        for axis in range(2):
            # Whatever no agent sees, losses and silent buses, shows at the units that form the grid.
            need = (
                report[(MISMATCH if report[FORMING_UNITS] > 0.0 else DEMAND_CHANGE) + axis] + report[SHED + axis]
            )  # eq. 4.3
            if axis == Q and report[UP_RESERVE + Q] + report[DOWN_RESERVE + Q] == 0.0:
                need = 0.0
            generate = clamp(need, -report[DOWN_RESERVE + axis], report[UP_RESERVE + axis])
            shed = clamp(need - generate, 0.0, report[SHED + axis] + report[SHEDDABLE + axis])
            command[GENERATE + axis], command[SHED_MORE + axis] = generate, shed - report[SHED + axis]
            left = need - generate - shed
            if axis == P:
                command[SHORTFALL] = left
            worst = max(worst, abs(generate), abs(command[SHED_MORE + axis]), abs(left) if axis == P else left)
        if report[FORMING_UNITS] > 0.0 and report[UP_RESERVE + Q] + report[DOWN_RESERVE + Q] > 0.0:
            self._limit_reactive_shedding()
        # A load that is shed for one also relieves the other, so they take turns.
        command[SHED_MORE + (Q if abs(command[SHED_MORE + P]) >= abs(command[SHED_MORE + Q]) else P)] = 0.0
        command[RESIDUAL] = worst / self.power_scale

    def _limit_reactive_shedding(self) -> None:
        """Replace the command to shed var for var, where the shortfall is measured and so answers to the command."""
        report, command = self.subtree_report, self.command
        mismatch, active = report[MISMATCH + Q], abs(command[GENERATE + P]) + abs(command[SHED_MORE + P])
        lack, change = mismatch - report[UP_RESERVE + Q], report[DEMAND_CHANGE + Q]
        footroom = report[MISMATCH + P] + report[DOWN_RESERVE + P]
        footroom = footroom + report[SHED + P] if footroom < _NEARLY_ALL * report[SHEDDABLE + P] else LARGE
        if command[SHED_MORE + P] != 0.0:  # slices would keep that waiting
            self.end_step()
        step = self.reactive_shedding(lack, report[SHED + Q], report[SHEDDABLE + Q], active, change, footroom)
        command[SHED_MORE + Q] = step
        command[GENERATE + Q] = clamp(mismatch - min(step, 0.0), -report[DOWN_RESERVE + Q], report[UP_RESERVE + Q])
        if step != 0.0:
            command[SHED_MORE + P] = 0.0

    def _split(self, item: int, room: int) -> float:
        """Take what this bus can of a command, and split the rest over the children [Cai 2014, eqs. 4.4 and 4.7].

        Returns the share of its own reserve that the bus uses.
        """
        amount, elsewhere = self.command[item], self.subtree_report[room] - self.own_report[room]
        taken = clamp(amount, -self.own_report[room], self.own_report[room])
        if item == GENERATE + P and amount < 0.0 and self.parent == NO_PARENT and self.subtree_report[SHED + Q] > 0.0:
            # The root's unit falls last. The less it gives, the more vars it must send to units that hold a voltage.
            taken = clamp(amount + elsewhere, taken, 0.0)
        for slot in range(self.degree):
            if self.children[slot]:
                part = self.inbox[slot, PAYLOAD + room] / elsewhere if elsewhere > 0.0 else 0.0
                self.outbox[slot, PAYLOAD + item] = (amount - taken) * part
        return float(taken / self.own_report[room]) if taken != 0.0 else 0.0

    def broadcast(self) -> None:
        command = self.command
        if self.parent == NO_PARENT:
            self._decide()
        else:
            for item in range(len(command)):
                command[item] = self.inbox[self.parent, PAYLOAD + item]
        self.imbalance, self.shortfall = command[RESIDUAL], command[SHORTFALL]
        for slot in range(self.degree):
            if self.children[slot]:
                self.outbox[slot, PAYLOAD + RESIDUAL] = command[RESIDUAL]
                self.outbox[slot, PAYLOAD + SHORTFALL] = command[SHORTFALL]
        for axis in range(2):
            room = (UP_RESERVE if command[GENERATE + axis] > 0.0 else DOWN_RESERVE) + axis
            share = self._split(GENERATE + axis, room)
            self.balanced_demand[axis] += self.own_report[DEMAND_CHANGE + axis] - share * self.own_report[room]
            for k in range(self.unit_count):
                self._move(k, axis, share)
            share = self._split(SHED_MORE + axis, (SHEDDABLE if command[SHED_MORE + axis] > 0.0 else SHED) + axis)
            for k in range(self.load_count):
                if self.yielding[k] and self._load_demand(k, axis) > 0.0:
                    spare = self._max_shed_share(k) - self.shed_share[k, P] - self.shed_share[k, Q]
                    more = share * (spare if share > 0.0 else self.shed_share[k, axis])
                    self.shed_share[k, axis] += more
                    self.balanced_demand[P] -= more * self._load_demand(k, P)
                    self.balanced_demand[Q] -= more * self._load_demand(k, Q)
        if (
            self.parent == NO_PARENT and self.subtree_report[FORMING_UNITS] == 0.0
        ):  # carry the shortfall to the next cycle
            self.balanced_demand[P] -= command[SHORTFALL]

    @classmethod
    def dispatches(cls, group: Group, unit: Unit) -> bool:
        return is_limited(unit.p_max - unit.p_min) and not unit.weather

    @classmethod
    def is_flexible(cls, group: Group, load: Load) -> bool:
        return not load.vital

    @classmethod
    def preferred_root(cls, group: Group) -> int:
        """Choose the bus of the unit that holds the voltage, so that the mismatch is measured last."""
        holders = {unit.bus for unit in group.network.units if is_stiff(unit)}
        return next((number for number, member in enumerate(group.members) if member.bus in holders), 0)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments, network = super().configure(group), group.network
        units, is_ac = group_by_member(group, network.units), network.system(group.members[0]) == System.AC
        require_dispatchable(network, [unit for here in units for unit in here])
        if group.values.get("dispatch", True):
            warn_of_line_limits(group, cls.kind)
        for attachment, here, loads in zip(attachments, units, group_by_member(group, network.loads), strict=True):
            for row, unit in enumerate(here):
                name, forming = unit.name, forms_grid(unit)
                set_row(cls, attachment, row, forming=forming, unit_online=f"{name}.connected")
                if is_ac:
                    set_row(cls, attachment, row, q=f"{name}.q", q_planned=f"{name}.q_set")
                    set_row(cls, attachment, row, q_min=unit.q_min, q_max=unit.q_max)
                follows_q_set = forming or (follows_power_set_points(unit) and not unit.q_droop)
                if is_ac and follows_q_set and network.enforce_limits and cls.dispatches(group, unit):
                    set_row(cls, attachment, row, q_steered=True, q_set=f"{name}.q_set")
            for row, load in enumerate(loads if is_ac else []):
                set_row(cls, attachment, row, q_demand=f"{load.name}.reactive_power")
        return attachments


class PowerBalance(Balancer):
    """Matches generation to demand in three sweeps, and sheds loads that are not vital if it must [Cai 2014, sec. 4.2].

    Each agent takes as much of the net power as its own bus can, and splits the rest by its children's reserves.
    """

    kind = "power_balance"

    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", WIDTH))
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", WIDTH))

    def step(self) -> None:
        self.balance()
        self.update_convergence(0.0, self.imbalance)
        self.judge_limits(max(self.unit_violation(), self.reactive_violation()))
