"""What a round of each scheme costs, with ten times the agents."""

import time

from benchmarks.harness import Figure, interleaved_medians
from gridstep_core.loop.program import Program
from gridstep_core.loop.runner import Runner
from tests.controller.agents import grids
from tests.networks import scenario_of

FEW, MANY, ROUNDS = 20, 200, 1500
SCHEMES = {
    "power_balance": (grids.for_balance, {}),
    "agent_flow": (grids.for_flow, {}),
    "pairwise_dispatch": (lambda seed, count: grids.for_dispatch(seed, 4 * (count - 2)), {}),
    "hierarchy": (grids.for_dispatch, {}),
    "voltage_regulation": (grids.for_feeders, {"strategy": "revenue", "units": ["bus*"]}),
    "nodal_prices": (grids.for_prices, {}),
    "dc_opf": (grids.for_dc_opf, {}),
}


def round_us(kind, count):
    """Of the agents, their messages and their watch. The plant stands still, since its cost is not theirs."""
    sketch, values = SCHEMES[kind]
    tables, rounds = sketch(0, count).tables, ROUNDS * MANY // count
    tables["network"]["period"] = rounds
    controls = {"agents": {"kind": kind, "period": 1} | values}
    assembly = scenario_of(rounds, 1, controls=controls, **tables).assembly
    assert assembly.signal("agents.count").data == count
    runner = Runner(Program(assembly, rounds, record_every_steps=rounds), paced=False)
    start = time.process_time()
    runner.run(lambda rows: None)
    return (time.process_time() - start) / rounds * 1e6


def figures():
    for kind in SCHEMES:
        few, many = interleaved_medians(*(lambda k=kind, n=n: round_us(k, n) for n in (FEW, MANY)), rounds=3)
        yield Figure(f"{kind}, {MANY} / {FEW} agents", many / few, at_most=12, detail=f"{many:.1f} µs and {few:.2f} µs")
