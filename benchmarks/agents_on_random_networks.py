"""`python -m benchmarks.agents_on_random_networks [TABLE ...]` prints the tables of docs/validation/agents.md.

A TABLE is a scheme of `ROUNDS`, `closed_loop`, `long`, `reactive`, `unknown`, `estimation`, `shipped` or `printed`.
"""

import statistics
import sys

import numpy as np

from benchmarks.agents import central, closed_loop, long_runs, reactive, trials, unknown_loads
from benchmarks.agents.runs import ROUGH, shipped
from gridstep.scenario.build import load_scenario
from gridstep_core.errors import Fault

SIZES = (5, 8, 12, 18, 25, 35, 50)
ROUNDS = {"balance": 600, "flow": 12_000, "pairwise": 2000, "hierarchy": 3000, "equal": 2000, "revenue": 6000}
ROUNDS |= {"prices": 2000, "dc_opf": 8000}
PATIENCE = 6  # a run that has not converged is repeated, this many times as long
BIPOLAR = ("fixed", "merit", "congestion", "unbalanced", "ring")


def row(scheme, seeds, rough):
    counts, errors, missed = [], [], []
    for seed in seeds:
        for size in SIZES:
            for rounds in (ROUNDS[scheme], ROUNDS[scheme] * PATIENCE):
                outcome, error = getattr(trials, scheme)(seed, size, rounds * (4 if rough else 1), rough=rough)
                if count := outcome.rounds_to_converge():
                    counts.append(count)
                    errors.append(error)
                    break
            else:
                missed.append((seed, size))
    cells = f"{len(counts)} of {len(counts) + len(missed)}", f"{statistics.median(counts):.0f}", max(counts)
    return f"| {scheme} | {seeds} | {rough} | {' | '.join(map(str, cells))} | {max(errors):.0e} | {missed or ''}"


def closed_loop_rows():
    yield "| scheme | disturbance | converged | largest cost error, % | largest violation, % |"
    cases = [(seed, size) for seed in (30, 31) for size in (5, 8, 12, 18, 25)]
    for kind, rounds in (("nodal_prices", 8000), ("dc_opf", 16_000)):
        for disturbance in closed_loop.DISTURBANCES:
            found = [closed_loop.trial(kind, disturbance, *case, rounds, plant_every=10)[1] for case in cases]
            worst = (100 * max(getattr(each, key) for each in found) for key in ("cost_error", "violation"))
            count = f"{sum(each.converged for each in found)} of {len(found)}"
            yield f"| {kind} | {disturbance} | {count} | {' | '.join(f'{value:.2f}' for value in worst)} |"


def long_rows():
    yield "| scheme | model | converged throughout | cost error, % | violation, % | the others' seeds and shares |"
    for kind, count in (("dc_opf", 35), ("nodal_prices", 15), ("agent_flow", 15)):
        yield from long_runs.rows(kind, range(count))


def _bipolar(case, changes, *traced):
    events = ("messages_stop", "load_rises", "messages_return") if case == "ring" else ()
    return shipped(f"bipolar_{case}", changes | {f"events.{name}": False for name in events}, *traced)


def shipped_rows():
    yield "| scenario | rounds | error | rough: rounds | error |"
    for case in BIPOLAR:
        runs = [_bipolar(case, more, "opf.converged") for more in ({}, ROUGH | {"run.duration": 120})]
        cells = (f"{run.rounds_to_converge('opf')} | {trials.from_central_dc_opf(run):.0e}" for run in runs)
        yield f"| bipolar_{case} | {' | '.join(cells)} |"


def _on_the_grid(case, kind):
    """Return the rounds until the cost stays within 0.5 % and the lines within 1 %, and what the voltage did."""
    network = load_scenario(f"bipolar_{case}").extensions[0].network
    powers, currents = [f"{e.name}.p" for e in network.units + network.loads], ["line0_1.i", "line0_1.i_negative"]
    try:
        outcome = _bipolar(case, {"opf.kind": kind, "run.duration": 40}, "opf.converged", "gen0.v", *powers, *currents)
    except Fault as fault:
        return str(fault)
    units, loads = ([outcome.traces[f"{e.name}.p"] for e in each] for each in (network.units, network.loads))
    error = abs(central.net_cost(network, units, loads) - central.dc_opf(network)[1])
    error /= sum(map(central.cost_of, network.units, units))
    current = np.max([abs(outcome.traces[signal]) for signal in currents], axis=0)
    bad = np.flatnonzero((error > 0.005) | (current > 1.01 * network.lines[0].current_limit))
    near, v = None if bad.size and bad[-1] == len(error) - 1 else bad.max(initial=-1) + 1, outcome.traces["gen0.v"]
    return f"{outcome.rounds_to_converge('opf')} | {near} | {error[-1]:.2%} | {v.min():.0f}, {v.max():.0f}, {v[-1]:.0f}"


def printed_rows():
    yield "| case | kind | converged | near the optimum | last cost error | lowest, highest and last voltage |"
    for case in BIPOLAR:
        yield from (f"| {case} | {kind} | {_on_the_grid(case, kind)} |" for kind in ("dc_opf", "dc_opf_gradient"))
    yield "| prices by | free | congested | 10 % loss | rough |"
    gradient = {"market.kind": "nodal_prices_gradient"}
    printed = gradient | {"market.flow_gain": "8 MW*MWh/$", "market.price_gain": "0.1 $/MWh/MW"}
    for name, rule in (("ADMM", {}), ("gradient", gradient), ("gradient, ξ = 8, γ = 0.1", printed)):
        cases = ({}, {"line7_8.limit": 10e6}, {"comms.loss": 0.1}, ROUGH)
        runs = (shipped("radial9_prices", rule | case | {"run.duration": 100}, "market.converged") for case in cases)
        yield f"| {name} | {' | '.join(str(run.rounds_to_converge('market')) for run in runs)} |"


def scheme_rows(scheme):
    yield "| scheme | seeds | rough | converged | median rounds | most rounds | largest error |"
    for seeds, rough in (((0, 1, 2, 3), False), ((4, 5), True), ((20, 21), False)):
        yield row(scheme, seeds, rough)


if __name__ == "__main__":
    tables = {"closed_loop": closed_loop_rows, "long": long_rows, "shipped": shipped_rows, "printed": printed_rows}
    tables |= {"reactive": reactive.rows, "unknown": unknown_loads.rows, "estimation": unknown_loads.estimation_rows}
    for name in sys.argv[1:] or [*ROUNDS, *tables]:
        for line in tables[name]() if name in tables else scheme_rows(name):
            print(line, flush=True)
