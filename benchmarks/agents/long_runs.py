"""Long runs on hard networks, in which nothing happens: what has converged must stay converged."""

import contextlib
from dataclasses import dataclass

import numpy as np

from benchmarks.agents import central, closed_loop, grids
from benchmarks.agents.runs import ROUND_S, build, run_agents
from plant.powerflow.flow import NoSolution

MODELS = ("exact", "resistances", "sensors")
_SIZES = (3, 5, 8, 12)
_TROUBLES = ((0, 0.0), (2, 0.1), (0, 0.0), (2, 0.1), (5, 0.0))  # delay in rounds, and loss
_SETTLING = 0.5  # of the run


@dataclass(frozen=True)
class Record:
    rounds: int | None  # until it has converged for good
    share: float  # of the rounds after the settling that are converged
    verdict: closed_loop.Verdict | None


def _optimum(tables):
    return central.dc_opf(build(1, ROUND_S, tables).extensions[0].network)[0]


def _tighten(tables, key, value, elements):
    """Give the elements a limit, unless that leaves no solution with some room."""
    trial = {name: element | {key: value(1.0)} for name, element in elements.items()}
    section = "buses" if key == "v_min" else "lines"
    try:
        _optimum(tables | {section: tables[section] | trial})
    except AssertionError:
        return
    tables[section] |= {name: element | {key: value(0.7)} for name, element in elements.items()}


def hard_dc_grid(seed, size):
    """The band binds at both ends, or the busiest line is congested, or both. Droops go from 0.5 % to 10 %.

    Some grids have loads across both poles, units with current limits, or voltage drops of at most 0.25 %.
    """
    sketch = grids.for_dc_opf(seed, size)
    tables, random = sketch.tables, sketch.random
    droop = random.choice([0.005, 0.03, 0.1, 0.1])
    for unit in tables["generators"].values():
        unit["droop"] *= droop / 0.03
    for load in tables["loads"].values() if seed % 4 == 3 else ():
        load |= {"pole": "both"} if random.random() < 0.4 else {}
    del tables["lines"]["line0_1"]["current_limit"]
    for unit in tables["generators"].values() if seed % 5 < 2 else ():
        unit["current_limit"] = 0.93 * unit["p_max"] / sketch.voltage
    for line in tables["lines"].values() if seed % 7 == 6 else ():
        line["resistance"] *= 0.05
    if seed % 3 != 0 and seed % 7 != 6:
        volts = [v for signal, v in _optimum(tables).items() if signal.endswith(".v")]
        top, span = 1.05 * sketch.voltage, max(volts) - min(volts)
        tables["network"]["voltage"] = sketch.voltage = top - 0.4 * span  # the nominal voltage stays inside the band
        for bus in tables["buses"].values():
            bus["v_max"] = top
        for unit in tables["generators"].values():
            unit["v_set"] = sketch.voltage
        _tighten(tables, "v_min", lambda share: top - span * (1 - 0.25 * share), tables["buses"])
    if seed % 3 != 1:
        outcome = run_agents(tables, "dc_opf", 3000, plant_every=100, feedback=False)
        name = max(tables["lines"], key=lambda name: abs(outcome[f"{name}.i"]))
        current = abs(float(outcome[f"{name}.i"]))
        _tighten(tables, "current_limit", lambda share: current * (1 - 0.2 * share), {name: tables["lines"][name]})
    return tables


def _add_offsets(tables, random):
    for sensor in tables["sensors"].values():
        if sensor["signal"].partition(".")[0] in tables["buses"]:
            sensor["offset"] = random.uniform(-0.001, 0.001) * tables["network"]["voltage"]


def trial(kind, model, seed, size, rounds, delay=0, loss=0.0, plant_every=5, **values):
    """`delay` is in rounds. The model is `exact`, has wrong `resistances`, or gets noisy `sensors` with offsets."""
    if kind == "dc_opf":
        tables, solve = hard_dc_grid(seed, size), central.dc_opf
    elif kind == "nodal_prices":
        tables, solve = grids.for_prices(seed, size).tables, central.nodal_prices
    else:
        tables, solve = grids.for_flow(seed, size).tables, None
    random = np.random.default_rng(seed)
    if model == "sensors":
        closed_loop.add_noise(tables, 0.005)
        _add_offsets(tables, random)
    elif model == "resistances" and kind != "nodal_prices":
        keys = ["line_g"] if kind == "dc_opf" else ["line_y", "far_y"]
        factors = random.choice([0.8, 1.2], len(tables["lines"]))
        values["each"] = closed_loop.wrong_conductances(tables, kind, keys, factors)
    tables["communication"] = {"comms": {"delay": delay * ROUND_S, "loss": loss}}
    outcome = run_agents(tables, kind, rounds, plant_every=plant_every, **values)
    share = outcome.traces["agents.converged"][int(_SETTLING * rounds) :].mean()
    return outcome, Record(outcome.rounds_to_converge(), share, closed_loop.judge(outcome, solve) if solve else None)


def rows(kind, seeds, rounds=100_000):
    """Yield a row of the table for each model. The seed also chooses the size and the messages' trouble."""
    for model in MODELS:
        found = {}
        for seed in seeds:
            with contextlib.suppress(NoSolution, AssertionError):  # the grid cannot start, or has no optimum
                size, trouble = _SIZES[seed // 2 % len(_SIZES)], _TROUBLES[seed % len(_TROUBLES)]
                found[seed] = trial(kind, model, seed, size, rounds, *trouble, plant_every=10)[1]
        missed = {seed: round(float(each.share), 3) for seed, each in found.items() if each.share < 1}
        verdicts = [each.verdict for each in found.values() if each.verdict and each.share]
        worst = (100 * max((getattr(each, key) for each in verdicts), default=0) for key in ("cost_error", "violation"))
        cells = " | ".join(f"{value:.2f}" for value in worst)
        yield f"| {kind} | {model} | {len(found) - len(missed)} of {len(found)} | {cells} | {missed or ''} |"
