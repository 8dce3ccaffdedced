"""The base of all schemes: detection of failed neighbours, and of the whole group's convergence."""

from __future__ import annotations

from controller.agents.aliases import STATE_ALIASES
from controller.group import Agent, Attachment, Group
from gridstep_core.errors import InputError
from gridstep_core.fields import Bools, Floats, inlet, outlet, param, state
from plant.network.limits import is_limited

SETTLED_HOPS = 0  # the first value of every message
UNSOLVED = 1.0  # the residual of an agent that cannot work on its problem
BROKEN_LIMIT = 1e6  # the residual of an agent that is alone and measures a broken limit; the monitor heeds no other
_SILENT_ROUNDS = 30  # with half of all messages lost, as many in a row are lost once in 1e9 rounds
_HORIZON_MARGIN = 8
_LIMIT_MARGIN = 0.005
SMALL_LIMIT = 0.01  # of the base power: the `min_size` of a limit, where no rating gives one
_STRUCTURAL_KEYS = {"degree", "rank", "members", "room", "ways", "shunts", "unit_count", "load_count", "line_count"}


def limit_size(low: float, high: float, min_size: float) -> float:
    """Return the base of a violation. Limits that are nearer to zero than `min_size` count as that large."""
    return max(abs(low) if is_limited(low) else 0.0, abs(high) if is_limited(high) else 0.0, min_size)


def violation(value: float, low: float, high: float, min_size: float) -> float:
    """Return the share of its limits by which a measurement is outside them, or 0 if that is within the margin."""
    excess = max(value - high, low - value) / limit_size(low, high, min_size)
    return excess if excess > _LIMIT_MARGIN else 0.0


class IterativeAgent(Agent):
    """An agent that iterates with its neighbours, and detects without a coordinator that all have converged.

    `settled_hops` is 0 while the agent's residual is above the tolerance, and otherwise one more than the lowest of
    its neighbours'. So a value of `horizon` means that every agent within as many hops has been within the tolerance.
    """

    state_aliases = STATE_ALIASES

    tolerance: float = param("", "Largest residual that counts as converged, in pu", default=1e-6, gt=0, lt=1)
    silence: float = param(
        "", "Rounds without a message after which a neighbour counts as failed; by default 30 plus the delay", ge=0
    )
    degree: int = param("", "Number of neighbours; from the graph", ge=0, fixed=True)
    horizon: int = param(
        "", "Rounds within the tolerance that prove convergence; by default from the graph and the delay", ge=1
    )
    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", 1))

    residual: float = outlet("", "Distance of the agent's iteration from a solution, in pu")
    converged: bool = outlet("", "This agent and all that it can reach have converged", safe=0.0)
    alone: bool = outlet("", "The agent hears none of its neighbours")
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", 1))

    rounds: int = state("", "Rounds since the start")
    settled_hops: int = state("", "Hops within which all agents have been within the tolerance")
    has_news: Bools = state("", "Each neighbour has been heard since `settled_hops` last grew", shape="slots")

    def is_present(self, slot: int) -> bool:
        """Whether a neighbour counts as alive. At the start, it has `silence` rounds to send its first message."""
        return bool(slot < self.degree and min(self.age[slot], self.rounds) <= self.silence)

    def is_heard(self, slot: int) -> bool:
        return bool(self.age[slot] <= self.silence)

    def threshold(self) -> float:
        """Return the largest residual that counts as converged in this round."""
        return self.tolerance

    def update_convergence(self, own: float, shared: float) -> None:
        """End a round, given this agent's `own` residual and a `shared` one that all agents know."""
        lowest, waiting, present_count = self.horizon, False, 0
        for slot in range(self.degree):
            if self.is_present(slot):
                present_count += 1
                lowest = min(lowest, int(self.inbox[slot, SETTLED_HOPS]))
                self.has_news[slot] = self.has_news[slot] or self.age[slot] == 0.0
                waiting = waiting or not self.has_news[slot]
        self.alone = present_count == 0 and self.degree > 0
        if self.alone or not own <= self.threshold():
            self.settled_hops = 0
        elif waiting:  # old news proves nothing
            self.settled_hops = min(self.settled_hops, lowest + 1)
        else:
            self.settled_hops = min(self.settled_hops + 1, lowest + 1, self.horizon)
            self.has_news[:] = False
        for slot in range(self.degree):
            self.outbox[slot, SETTLED_HOPS] = self.settled_hops
        self.residual = max(own, shared)
        self.converged = self.settled_hops >= self.horizon and shared <= self.threshold()
        self.rounds += 1

    def judge_limits(self, excess: float) -> None:
        """After `update_convergence`, end convergence if a limit is broken by the share `excess`, alone or not."""
        if excess > 0.0:
            self.converged, self.residual = False, BROKEN_LIMIT if self.alone else max(self.residual, excess)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        assert group.graph
        if keys := sorted(_STRUCTURAL_KEYS & group.values.keys()):
            raise InputError(f"{keys[0]}: this comes from the network; remove it.")
        # Failures can stretch the graph into a line, and a settled neighbour learns of a change a round trip later.
        horizon = len(group.members) + 2 * group.lag_rounds + _HORIZON_MARGIN
        common = {"horizon": horizon, "silence": _SILENT_ROUNDS + group.lag_rounds}
        return [Attachment(common | {"degree": len(around)}) for around in group.graph.neighbours]
