"""Cycles of three sweeps over a spanning tree that is found anew each time: Cai 4.2 and 8.2.

A token spreads from the root, views come back, and orders go out; a report of completion then closes the cycle.
Every message repeats its sender's whole state, so a lost one only delays the sweep.
"""

from __future__ import annotations

from controller.agents.scheme import Scheme
from controller.group import Attachment, Group
from gridstep_core.fields import Bools, outlet, param, state

CYCLE, LEADER, STAGE, TIE, HOPS, SIZE, PAYLOAD = range(1, 8)  # a message; a view or an order starts at PAYLOAD
TOKEN, VIEW, ORDER, DONE = range(4)
STRANGER, MY_PARENT, MY_CHILD = range(3)  # what the receiver is to the sender
NOBODY = -1
_CYCLES = 1 << 20  # they wrap, so that single precision counts them


class Sweeper(Scheme):
    """The newest cycle wins, and within it the root of the lowest rank. An agent that loses its parent starts one."""

    rank: int = param("", "Unique; the lowest that can be reached is the root", ge=0, fixed=True)
    settling: float = param("s", "From the end of a cycle to the next, for the grid to settle", default=0.02, ge=0)

    leader: int = outlet("", "The rank of its tree's root")
    depth: int = outlet("", "Hops from the root")
    subtree: int = outlet("", "Agents in its part of the last tree, with itself")
    hops: int = outlet("", "Longest chain of messages in the last three sweeps; at the root, of the whole tree")

    cycle: int = state("", "Tells this cycle's messages from older ones")
    stage: int = state("", "The last sweep that it took part in")
    parent: int = state("", "Its slot", default=NOBODY)
    hop: int = state("", "Length of the chain of messages so far")
    waited: int = state("", "Rounds since the cycle ended")
    children: Bools = state("", "This neighbour's view is part of its own", shape="slots")

    def is_ready(self) -> bool:
        return True

    def gather(self) -> None:
        """Combine its own view with its children's, and address it to its parent."""

    def obey(self) -> None:
        """Carry out its parent's order, or as the root decide, and address an order to each child."""

    def sweep(self) -> None:
        self._join_the_best_tree()
        if self.rounds == 0 or (self.parent != NOBODY and not self.present(self.parent)):
            self._begin((self.cycle + 1) % _CYCLES, self.rank, NOBODY, 0)
        if self.stage == TOKEN and self.is_ready() and self._all_answered():
            self.stage = VIEW
            self.gather()
        if self.stage == VIEW and (self.parent == NOBODY or self._is_ordered()):
            self.stage = ORDER
            self.hop = self.hop if self.parent == NOBODY else int(self.inbox[self.parent, HOPS]) + 1
            self.obey()
        if self.stage == ORDER:
            self._await_completion()
        elif self.stage == DONE and self.parent == NOBODY:
            self.waited += 1
            if self.waited * self.dt >= self.settling:
                self._begin((self.cycle + 1) % _CYCLES, self.rank, NOBODY, 0)
        for slot in range(self.degree):
            message = self.outbox[slot]
            message[CYCLE], message[LEADER], message[STAGE] = self.cycle, self.leader, self.stage
            message[TIE] = MY_PARENT if slot == self.parent else MY_CHILD if self.children[slot] else STRANGER
            message[HOPS], message[SIZE] = self.hop, self.subtree

    def _begin(self, cycle: int, leader: int, parent: int, depth: int) -> None:
        self.cycle, self.leader, self.parent, self.depth, self.hop = cycle, leader, parent, depth, depth
        self.stage, self.waited = TOKEN, 0
        self.children[:] = False

    def _join_the_best_tree(self) -> None:
        for slot in range(self.degree):
            if self.age[slot] != 0.0:
                continue
            cycle, leader = int(self.inbox[slot, CYCLE]), int(self.inbox[slot, LEADER])
            ahead = (cycle - self.cycle) % _CYCLES
            if 0 < ahead < _CYCLES // 2 or (ahead == 0 and leader < self.leader):
                if self.rank <= leader:
                    self._begin(cycle, self.rank, NOBODY, 0)
                else:
                    self._begin(cycle, leader, slot, int(self.inbox[slot, HOPS]) + 1)

    def in_step_with(self, slot: int) -> bool:
        message = self.inbox[slot]
        return bool(self.heard(slot) and message[CYCLE] == self.cycle and message[LEADER] == self.leader)

    def _all_answered(self) -> bool:
        has_company = self.degree == 0
        for slot in range(self.degree):
            has_company = has_company or self.present(slot)
            is_gathering = self.inbox[slot, TIE] == MY_PARENT and self.inbox[slot, STAGE] == TOKEN
            if self.present(slot) and (is_gathering or not self.in_step_with(slot)):
                return False
        if not has_company:  # it must not take its own bus for the whole grid
            return False
        self.subtree = 1
        for slot in range(self.degree):
            if self.in_step_with(slot) and self.inbox[slot, TIE] == MY_PARENT:
                self.children[slot] = True
                self.hop = max(self.hop, int(self.inbox[slot, HOPS]) + 1)
                self.subtree += int(self.inbox[slot, SIZE])
        return True

    def _is_ordered(self) -> bool:
        message = self.inbox[self.parent]
        return bool(self.in_step_with(self.parent) and message[STAGE] >= ORDER and message[TIE] == MY_CHILD)

    def _await_completion(self) -> None:
        longest = self.hop
        for slot in range(self.degree):
            if self.children[slot] and self.present(slot):
                if self.inbox[slot, STAGE] != DONE:
                    return
                longest = max(longest, int(self.inbox[slot, HOPS]))
        self.stage, self.hop, self.hops = DONE, longest, longest

    @classmethod
    def preferred_root(cls, group: Group) -> int:
        return 0

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments, root = super().configure(group), cls.preferred_root(group)
        for number, attachment in enumerate(attachments):
            attachment.values["rank"] = 0 if number == root else number + (number < root)
        return attachments
