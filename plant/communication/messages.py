"""The block that carries messages between agents."""

from __future__ import annotations

import math

import numpy as np

from gridstep_core.block import Block, unchecked
from gridstep_core.errors import InputError
from gridstep_core.fields import Bools, Floats, Ints, inlet, outlet, param, scratch, state
from gridstep_core.noise import uniform
from plant.communication.graph import Graph

NEVER = 1e6  # the age of a message that has not come; ages stop here, where single precision still counts
_WORKING = 7  # all three bits of a channel's condition
_LEAST_INBOXES = 64
_MAX_IN_FLIGHT = 50_000_000  # values


def _padded(count: int) -> int:
    """Round a size up to a power of two, so that graphs of similar size share one compiled step."""
    return max(16, 1 << (count - 1).bit_length())


@unchecked
def _copy(target: Floats, to: int, source: Floats, start: int, count: int) -> None:
    for k in range(count):
        target[np.uint64(to + k)] = source[np.uint64(start + k)]  # unsigned: no test for a negative index


class MessageNetwork(Block):
    """Carries each agent's outbox to its neighbours' inboxes, with delay, seeded loss and outages.

    It runs once a round, before the agents. A message sent in one round arrives in the next, plus the latency
    rounded up to whole rounds. An inbox keeps the last message that came, and its age counts the rounds since.
    """

    kind = "communication"

    latency: float = param("s", "Delay of every message", default=0.0, ge=0, fixed=True)
    loss: float = param("", "Probability that a message is lost", default=0.0, ge=0, le=1)
    up: bool = param("", "The network carries messages; false silences every link", default=True)
    joined: Bools = inlet("", "Each member sends and receives", default=True, shape=(None,))
    link_up: Bools = inlet("", "Each link carries messages", default=True, shape=(None,))
    online: Bools = inlet("", "Each member's unit is online", default=True, shape=(None,))
    sent: Floats = inlet("", "The outboxes of all members", default=0.0, shape=(None,))

    received: Floats = outlet("", "The inboxes of all members", shape=(None,))
    ages: Floats = outlet("", "Rounds since each inbox's message arrived", shape=(None,))
    delivered: int = outlet("", "Number of messages delivered")
    lost: int = outlet("", "Number of messages lost at random")
    parts: int = outlet("", "Number of separate groups among the active members; 1 while the graph is connected")

    width: int = state("", "Number of values in a message")
    channel_count: int = state("", "Number of one-way channels, two for each link")
    member_count: int = state("", "Number of agents on the network")
    split_at: float = state("s", "Time at which the graph first became disconnected; negative if never", default=-1.0)
    apart: Ints = state("", "Two members that no path joined at `split_at`", shape=2)
    lag: int = state("", "The latency in rounds")
    rounds: int = state("", "Rounds since the start")
    routes: Ints = scratch("", "Each channel's sender, receiver, link, outbox and inbox", shape=(None, 5))
    conditions: Ints = scratch("", "Bits for each channel: link up, sender active, receiver active", shape=(None,))
    groups: Ints = scratch("", "Union-find parent of each member", shape=(None,))
    in_flight: Floats = scratch("", "Ring buffer of each channel's message and valid flag", shape=(None,))

    def connect(self, graph: Graph, width: int, addressed: bool) -> None:
        """Give the graph, before set-up. An `addressed` outbox has a message for each slot, any other one for all."""
        self.graph, self.width, self.addressed = graph, width, addressed

    def setup(self) -> None:
        graph, first = self.graph, self.graph.first_rows
        routes = [
            (
                *(sender, receiver, link),
                first[sender] + graph.neighbours[sender].index(receiver) if self.addressed else sender,
                first[receiver] + graph.neighbours[receiver].index(sender),
            )
            for link, ends in enumerate(graph.edges)
            for sender, receiver in (ends, ends[::-1])
        ]
        self.channel_count, self.lag = len(routes), math.ceil(round(self.latency / self.dt, 6))
        in_flight = (self.lag + 1) * len(routes) * (self.width + 1)
        if in_flight > _MAX_IN_FLIGHT:
            raise InputError(f"delay: more than {_MAX_IN_FLIGHT:,} values would be under way; shorten it.")
        inboxes = _padded(max(len(graph.names), len(routes), _LEAST_INBOXES))
        self.routes = np.zeros((inboxes, 5), np.int64)
        self.routes[: len(routes)] = np.reshape(routes, (-1, 5))
        self.joined, self.link_up, self.online = np.ones((3, inboxes), bool)
        self.sent, self.received = np.zeros((2, inboxes * _padded(self.width)))
        self.ages = np.full(inboxes, NEVER)
        self.member_count, self.parts = len(graph.names), 1
        self.conditions, self.groups = np.zeros((2, inboxes), np.int64)
        self.in_flight = np.zeros(_padded(max(in_flight, 512 * inboxes)))

    def step(self) -> None:
        width, depth = self.width, self.lag + 1
        leaving, arriving = self.rounds % depth, (self.rounds + 1) % depth
        changed, place = False, 0
        for channel in range(self.channel_count):
            sender, receiver, link = self.routes[channel, 0], self.routes[channel, 1], self.routes[channel, 2]
            outbox, inbox = self.routes[channel, 3], self.routes[channel, 4]
            is_open = self.up and self.link_up[link]
            speaks, listens = self._takes_part(sender), self._takes_part(receiver)
            condition = int(is_open) + 2 * int(speaks) + 4 * int(listens)
            changed |= self.conditions[channel] != condition
            self.conditions[channel] = condition
            is_sent = is_open and speaks and self.rounds > 0  # in the first round the agents have not run yet
            if (
                is_sent
                and self.loss > 0.0
                and uniform(self.seed, self.rounds * self.channel_count + channel) <= self.loss
            ):
                is_sent = False
                self.lost += 1
            if self.lag:
                place = (leaving * self.channel_count + channel) * (width + 1)
                self.in_flight[place + width] = 1.0 if is_sent else 0.0
                _copy(self.in_flight, place, self.sent, outbox * width, width)
                place = (arriving * self.channel_count + channel) * (width + 1)
                is_sent = self.in_flight[place + width] != 0.0
            if is_sent and is_open and listens:
                if self.lag:
                    _copy(self.received, inbox * width, self.in_flight, place, width)
                else:  # past the ring, which would add a third to the memory that a round touches
                    _copy(self.received, inbox * width, self.sent, outbox * width, width)
                self.ages[inbox] = 0.0
                self.delivered += 1
            else:
                self.ages[inbox] = min(self.ages[inbox] + 1.0, NEVER)
        self.rounds += 1
        if changed:
            self._count_parts()

    def _takes_part(self, member: int) -> bool:
        return bool(self.joined[member] and self.online[member])

    def _root(self, member: int) -> int:
        while self.groups[member] != member:
            self.groups[member] = self.groups[self.groups[member]]
            member = self.groups[member]
        return member

    def _count_parts(self) -> None:
        for member in range(self.member_count):
            self.groups[member] = member
        for channel in range(self.channel_count):
            if self.conditions[channel] == _WORKING:
                first, second = self._root(self.routes[channel, 0]), self._root(self.routes[channel, 1])
                self.groups[max(first, second)] = min(first, second)
        self.parts = 0
        for member in range(self.member_count):
            if self.groups[member] == member and self._takes_part(member):
                if self.split_at < 0.0:
                    self.apart[self.parts] = member
                    self.split_at = self.t if self.parts else -1.0
                self.parts += 1

    def notes(self) -> list[str]:
        """Return what the user should be told after a run."""
        if self.split_at < 0:
            return []
        first, second = (self.graph.names[member] for member in self.apart)
        return [
            f"The communication graph was disconnected, first at t = {self.split_at:.6g} s: no path joined {first} "
            f"to {second}. Agents agree only within their own part."
        ]
