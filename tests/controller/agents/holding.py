"""The feeders of `lossy`, with every unit holding its voltage.

`python -m tests.controller.agents.holding` prints their table in docs/validation/agents.md.
"""

import contextlib

import numpy as np

from benchmarks.agents.runs import run_agents
from gridstep_core.errors import Fault
from plant.powerflow.flow import NoSolution
from tests.controller.agents import lossy

SIZES = (5, 8, 12, 18)
DISTURBANCES = ("unannounced", "reactances", "drift", "noise")


def feeder(seed, size, q_limit=None):
    """`q_limit` is a share of each unit's p_max. The set-points are near the voltages of a start without control.

    X / R is 0.3 to 1.5, but three times less if the seed divides by 4, and three times more for the next seed.
    """
    tables, random = lossy.feeder(seed, size, "ac"), np.random.default_rng([8, seed, size])
    for line in tables["lines"].values():
        line["reactance"] *= (1 / 3, 3, 1, 1)[seed % 4]
    start = run_agents(tables, "nodal_prices", 1, plant_every=10)
    for unit in list(tables["generators"].values())[1:]:
        most, v_set = q_limit * unit["p_max"] if q_limit else 1e12, start[f"{unit['bus']}.v"]
        unit |= {"control": "voltage", "q_min": -most, "q_max": most, "v_set": v_set * random.uniform(0.999, 1.001)}
    return tables


def trials(disturbance, q_limit, seeds, rounds):
    """Yield each seed, its converged share of the second half, cost error and violation. A third are rough."""
    for seed in seeds:
        with contextlib.suppress(NoSolution, AssertionError):  # the grid cannot start, or IPOPT finds no optimum
            tables = feeder(seed, SIZES[seed // 4 % len(SIZES)], q_limit)
            try:
                outcome, _, *errors = lossy.run_feeder(tables, disturbance, seed, rounds, rough=seed % 3 == 0)
            except Fault:
                yield seed, 0.0, np.inf, np.inf
            else:
                yield seed, outcome.traces["agents.converged"][rounds // 2 :].mean(), *errors


if __name__ == "__main__":
    print("| q limit | disturbance | converged throughout | within 0.5 % | cost error, % | violation, % |")
    for limit, each in ((limit, each) for limit in (None, 0.5) for each in DISTURBANCES):
        _, shares, errors, violations = np.transpose([*trials(each, limit, range(100, 120), 16_000)])
        counts = f"{sum(shares == 1)} of {len(shares)} | {sum(errors < 0.005)}"
        print(f"| {limit} | {each} | {counts} | {100 * max(errors):.2f} | {100 * max(violations):.2f} |", flush=True)
