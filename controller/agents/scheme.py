"""What all schemes share: who is still there, and whether the whole group has converged."""

from __future__ import annotations

from controller.group import Agent, Attachment, Group
from gridstep_core.errors import InputError
from gridstep_core.fields import Bools, Floats, inlet, outlet, param, state

CALM = 0  # the first value of every message
UNSOLVED = 1.0  # the residual of an agent that cannot work on its problem
_SILENT_ROUNDS = 30  # with half of all messages lost, as many in a row are lost once in 1e9 rounds
_SPARE_CALM = 8
_STRUCTURE = {"degree", "rank", "members", "room", "ways", "shunts", "unit_count", "load_count", "line_count"}


def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


class Scheme(Agent):
    """An agent's `calm` is 0 while its residual is above the tolerance, and else one more than the least around it.

    So a calm of `horizon` means that every agent within as many hops has been within the tolerance.
    """

    tolerance: float = param("", "Largest residual that counts as converged", default=1e-6, gt=0, lt=1)
    silence: float = param("", "Rounds after which a silent neighbour has left; by default 30 and the delay", ge=0)
    degree: int = param("", "Neighbours; from the graph", ge=0, fixed=True)
    horizon: int = param("", "Calm rounds that prove convergence; by the graph and the delay", ge=1)
    inbox: Floats = inlet("", "From each neighbour", default=0.0, shape=("slots", 1))

    residual: float = outlet("", "Its distance from a solution, in pu")
    converged: bool = outlet("", "All agents that it can reach have converged", safe=0.0)
    alone: bool = outlet("", "It hears none of its neighbours")
    outbox: Floats = outlet("", "To each neighbour", shape=("slots", 1))

    rounds: int = state("", "Rounds so far")
    calm: int = state("", "See above")
    fresh: Bools = state("", "This neighbour has been heard since `calm` last grew", shape="slots")

    def present(self, slot: int) -> bool:
        """At the start, a neighbour is given the time of one silence to speak."""
        return bool(slot < self.degree and min(self.age[slot], self.rounds) <= self.silence)

    def heard(self, slot: int) -> bool:
        return bool(self.age[slot] <= self.silence)

    def judge(self, own: float, shared: float) -> None:
        """Ends a round. The residual `own` is this agent's, and `shared` is one that all agents know."""
        least, waiting, company = self.horizon, False, 0
        for slot in range(self.degree):
            if self.present(slot):
                company += 1
                least = min(least, int(self.inbox[slot, CALM]))
                self.fresh[slot] = self.fresh[slot] or self.age[slot] == 0.0
                waiting = waiting or not self.fresh[slot]
        self.alone = company == 0 and self.degree > 0
        if self.alone or not own <= self.tolerance:
            self.calm = 0
        elif waiting:  # old news proves nothing
            self.calm = min(self.calm, least + 1)
        else:
            self.calm = min(self.calm + 1, least + 1, self.horizon)
            self.fresh[:] = False
        for slot in range(self.degree):
            self.outbox[slot, CALM] = self.calm
        self.residual = max(own, shared)
        self.converged = self.calm >= self.horizon and shared <= self.tolerance
        self.rounds += 1

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        assert group.graph
        if given := sorted(_STRUCTURE & group.values.keys()):
            raise InputError(f"{given[0]}: this comes from the network; remove it.")
        # Failures can stretch the graph into a line, and a calm neighbour takes a round trip to learn of trouble.
        horizon = len(group.members) + 2 * group.lag_rounds + _SPARE_CALM
        common = {"horizon": horizon, "silence": _SILENT_ROUNDS + group.lag_rounds}
        return [Attachment(common | {"degree": len(around)}) for around in group.graph.neighbours]
