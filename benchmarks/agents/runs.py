"""Runs a scheme without a recording on disk."""

import copy
from pathlib import Path

import numpy as np

from gridstep.scenario.build import build_scenario, load_scenario
from gridstep.scenario.document import Document
from gridstep_core.errors import Fault, Problems
from gridstep_core.loop.outcome import describe_fault
from gridstep_core.loop.program import Program
from gridstep_core.loop.runner import Runner

ROUND_S = 0.01
ROUGH = {"comms.delay": 2 * ROUND_S, "comms.loss": 0.1}


def build(duration, step, tables):
    """Return a scenario from its tables, built but not run."""
    tables = {"format": 1, "run": {"step": step, "duration": duration}} | copy.deepcopy(tables)
    return build_scenario(Document(Path("trial.toml"), "", tables), Problems(), None)


class Outcome:
    """`outcome[signal]` is its last value, and `outcome.traces[signal]` has a row for each step."""

    def __init__(self, scenario, *traced):
        self.network, self._assembly = scenario.extensions[0].network, scenario.assembly
        signals, batches = [scenario.assembly.signal(name) for name in traced], []
        program = Program(scenario.assembly, scenario.step_count, signals)
        Runner(program).run(batches.append)
        if message := describe_fault(program):
            raise Fault(message)
        columns = np.split(np.vstack(batches)[:, 1:], np.cumsum([signal.data.size for signal in signals]), axis=1)
        self.traces = {name: x.reshape(-1, *s.shape) for name, s, x in zip(traced, signals, columns, strict=False)}

    def __getitem__(self, signal):
        return self._assembly.signal(signal).data[()]

    def of(self, elements, pattern):
        """For example `of(network.buses, "flow_{}.v_estimate")`."""
        return np.array([self[pattern.format(element.name)] for element in elements])

    def notes(self, table="agents"):
        return self._assembly.tasks[table].record.block.notes()

    def rounds_to_converge(self, table="agents"):
        """For good; None if it has not."""
        converged = self.traces[f"{table}.converged"]
        return int(np.flatnonzero(converged == 0)[-1]) + 1 if converged[-1] else None


def shipped(name, overrides=None, *traced):
    return Outcome(load_scenario(name, overrides), *traced)


def event(at, **changes):
    """Overrides that add one. Write `comms__bus4=False` for comms.bus4."""
    name = f"events.at_{round(at * 1000)}"
    return {f"{name}.at": at, f"{name}.set": {key.replace("__", "."): value for key, value in changes.items()}}


def run_agents(tables, kind, rounds, *traced, rough=False, failed=None, plant_every=1, **values):
    """The agents' table is called `agents`, and their messages `comms`. The agent `failed` stops in round 20."""
    tables = tables | {"controls": {"agents": {"kind": kind, "communication": "comms", "period": ROUND_S} | values}}
    tables["network"] = tables["network"] | {"period": plant_every * ROUND_S}
    trouble = {"delay": 2 * ROUND_S, "loss": 0.1} if rough else {}
    tables["communication"] = {"comms": tables.get("communication", {}).get("comms", {}) | trouble}
    if failed:
        failure = {"at": 20 * ROUND_S, "set": {"comms": {failed: False}}}
        tables["events"] = tables.get("events", {}) | {"failure": failure}
    return Outcome(build(rounds * ROUND_S, ROUND_S, tables), "agents.converged", *traced)
