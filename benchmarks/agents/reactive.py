"""Shedding for reactive power beside units that hold their voltage, judged by the central power flow."""

import contextlib
from dataclasses import dataclass

import numpy as np

from benchmarks.agents import central, grids
from benchmarks.agents.runs import run_agents
from plant.powerflow.flow import NoSolution, PowerFlow

ROUNDS = {"power_balance": 10_000, "hierarchy": 20_000, "agent_flow": 20_000}


def short_of_vars(seed, size):
    """With odd seeds, the slack's q_max is a tenth of the demand."""
    sketch = grids.for_flow(seed, size)
    sketch.tables["generators"]["gen0"] |= {"q_max": 0.1 * sketch.demand} if seed % 2 else {}
    return sketch


class Replica:
    """The central power flow of a run's last state, with other served shares. The slack is the first unit.

    The units give the least cost if `economic`. Otherwise the slack keeps its power while the others have room.
    """

    def __init__(self, outcome, economic):
        self.flow, self.units, self.economic = PowerFlow(outcome.network), outcome.network.units, economic
        self.powers, self.shed = outcome.of(self.units, "{}.p"), 1 - outcome.of(outcome.network.loads, "{}.served")

    def _dispatch(self, total):
        if self.economic:
            return central.dispatch(self.units, max(total, 1e-6 * self.powers.sum()))[0]
        more = total - self.powers.sum()
        room = np.array([unit.p_max for unit in self.units]) - self.powers if more > 0 else self.powers.copy()
        room[0] = 0.0
        return self.powers + room * np.clip(more / max(room.sum(), 1e-9), -1, 1)

    def lack(self, shed):
        """What the slack gives beyond its q_max, in var."""
        self.flow.column("loads", "served")[:] = 1 - shed
        total = sum(load.power for load in self.flow.network.loads) - shed @ self.flow.column("loads", "power")
        for _ in range(4):  # for the losses
            self.flow.column("units", "p_set")[:] = self._dispatch(total)
            total = self.flow.solve().column("units", "p").sum()
        return self.flow["gen0.q"] - self.units[0].q_max

    def needed_share(self):
        """By bisection, the share of what the agents shed that keeps the slack within its q_max."""
        low, high = 0.0, 1.0
        for _ in range(12):
            middle = (low + high) / 2
            low, high = (middle, high) if self.lack(np.minimum(middle * self.shed, 1)) > 0 else (low, middle)
        return high

    def is_curable(self):
        """Whether shedding the same share of each load, up to nine tenths, would do."""
        return any(self.lack(np.full(len(self.shed), share)) <= 0 for share in np.arange(0.1, 0.95, 0.1))


@dataclass(frozen=True)
class Record:
    converged: bool
    most_shed: float  # this and the next three are shares of the demand
    shed: float
    late_switching: float  # all that is shed or restored in the second half of the run
    error: float  # from what the bisection sheds
    missed_cure: bool


def trial(kind, seed, size, rounds, **options):
    sketch = short_of_vars(seed, size)
    outcome = run_agents(sketch.tables, kind, rounds, "agents.shed", **options)
    shed, converged = outcome.traces["agents.shed"] / sketch.demand, bool(outcome["agents.converged"])
    replica = Replica(outcome, kind == "hierarchy")
    error = abs(1 - replica.needed_share()) * shed[-1] if shed[-1] > 1e-6 else 0.0
    late = abs(np.diff(shed[rounds // 2 :])).sum()
    return outcome, Record(
        converged, shed.max(), shed[-1], late, error, not converged and shed.any() and replica.is_curable()
    )


def rows(seeds=range(100, 124), kinds=ROUNDS):
    """Every third seed has rough messages, and runs twice as long."""
    yield "| scheme | runs that shed | settled | cured | error, % | restored | of those, curable | the unsettled |"
    for kind in kinds:
        found = {}
        for case in ((seed, size) for seed in seeds for size in (3, 5, 8, 12, 18)):
            with contextlib.suppress(NoSolution):  # the grid cannot start
                rough = case[0] % 3 == 0
                found[case] = trial(kind, *case, ROUNDS[kind] * (1 + rough), rough=rough)[1]
        found = {case: each for case, each in found.items() if each.most_shed > 0}
        restless = [case for case, each in found.items() if each.late_switching > 1e-4]
        cured = [each.error for each in found.values() if each.converged]
        restored = [each.missed_cure for each in found.values() if not each.converged and each.shed < 1e-6]
        cells = len(found), len(found) - len(restless), len(cured), f"{100 * max(cured):.2f}", len(restored)
        yield f"| {kind} | {' | '.join(map(str, cells))} | {sum(restored)} | {restless or ''} |"
