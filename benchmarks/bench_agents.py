"""What a round of each scheme costs, with ten times the agents."""

from benchmarks.agents import grids
from benchmarks.agents.runs import build
from benchmarks.harness import Figure
from gridstep_core.loop.outcome import summarise_timing
from gridstep_core.loop.program import Program
from gridstep_core.loop.tables import PAUSE_STEP, Ending

FEW, MANY, ROUNDS, TURN = 20, 200, 2000, 25
SCHEMES = {
    "power_balance": (grids.for_balance, {}),
    "agent_flow": (grids.for_flow, {}),
    "pairwise_dispatch": (lambda seed, count: grids.for_dispatch(seed, 4 * (count - 2)), {"communication": "comms"}),
    "hierarchy": (grids.for_dispatch, {}),
    "voltage_regulation": (grids.for_feeders, {"strategy": "revenue", "units": ["bus*"]}),
    "nodal_prices": (grids.for_prices, {}),
    "dc_opf": (grids.for_dc_opf, {}),
}


def program_of(kind, count):
    """The agents, their messages and their monitor. The plant stands still: its cost is not theirs."""
    sketch, values = SCHEMES[kind]
    tables = sketch(0, count).tables
    tables["network"]["period"] = ROUNDS
    if "communication" in values:  # along the lines, some units of the large grid have many more neighbours
        tables["communication"] = {"comms": {"graph": "ring"}}
    controls = {"agents": {"kind": kind, "period": 1} | values}
    assembly = build(ROUNDS, 1, tables | {"controls": controls}).assembly
    assert assembly.signal("agents.count").data == count
    return Program(assembly, ROUNDS, record_every_steps=ROUNDS)


def round_us(kind):
    """The median round of each size. They take turns of a few milliseconds, as the host's speed changes in a second."""
    programs = [program_of(kind, count) for count in (FEW, MANY)]
    for pause_step in range(TURN, ROUNDS + 2 * TURN, TURN):
        for program in programs:
            program.shared[PAUSE_STEP] = pause_step
            program.run()
    assert all(program.loop.ending == Ending.FINISHED for program in programs)
    return [summarise_timing(program)["step_us"]["p50"] for program in programs]


def figures():
    for kind in SCHEMES:
        few, many = sorted((round_us(kind) for _ in range(5)), key=lambda pair: pair[1] / pair[0])[2]
        yield Figure(f"{kind}, {MANY} / {FEW} agents", many / few, at_most=12, detail=f"{many:.1f} µs and {few:.2f} µs")
