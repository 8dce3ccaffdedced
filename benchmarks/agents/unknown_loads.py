"""Unannounced loads whose power depends on the voltage: `dc_opf` with the exponent stated, and fits of it."""

import contextlib

import numpy as np

from benchmarks.agents import central, closed_loop, grids
from benchmarks.agents.runs import ROUND_S, run_agents
from plant.powerflow.flow import NoSolution

MODELS = ("exact", "resistances", "noise", "drift")
_SIZES = (3, 5, 8, 12)
_ON_S = 40.0
_STRIDE, _WINDOWS = 20, (10, 25, 60)  # a sample in each filter time, and the samples in a fit
_STANDARD_ERROR = 0.25  # of an exponent that counts as found


def grid_with_unknown_loads(seed, exponent, ramp=0.0, at=_ON_S):
    """At a third of the inflexible loads, 70 % of the demand comes unannounced, as a load with this exponent."""
    sketch = grids.for_dc_opf(seed, _SIZES[seed // 2 % len(_SIZES)])
    tables, loads, rises = sketch.tables, sketch.tables["loads"], {}
    fixed = [name for name, load in loads.items() if "power_min" not in load]
    for name in sketch.random.choice(fixed, len(fixed) // 3 + 1, replace=False) if fixed else ():
        rises[f"unknown_{name}.power"] = 0.7 * loads[name]["power"]
        loads[name]["power"] *= 0.3
        loads[f"unknown_{name}"] = loads[name] | {"power": 0.0, "p_exponent": exponent}
    tables["sensors"] = {f"stale{k}": {"signal": signal, "period": 1e6} for k, signal in enumerate(rises)}
    tables["events"] = {"on": {"at": at, "set": rises} | ({"ramp": ramp} if ramp else {})}
    return tables


def trial(model, seed, rounds, true, stated, at=_ON_S):
    """Return the verdict, and the converged share of the run's second half. Every third seed has rough messages."""
    tables, values = grid_with_unknown_loads(seed, true, rounds * ROUND_S - at if model == "drift" else 0.0, at), {}
    if model == "noise":
        closed_loop.add_noise(tables, 0.005)
    elif model == "resistances":
        factors = np.random.default_rng(seed).choice([0.8, 1.2], len(tables["lines"]))
        values["each"] = closed_loop.wrong_conductances(tables, "dc_opf", ["line_g"], factors)
    outcome = run_agents(
        tables, "dc_opf", rounds, plant_every=10, rough=seed % 3 == 2, unknown_exponent=stated, **values
    )
    return closed_loop.judge(outcome, central.dc_opf), outcome.traces["agents.converged"][rounds // 2 :].mean()


def fitted_exponents(power, voltage):
    """Fit ln p to ln v and a trend, in sliding windows. Return the precise and plausible exponents, oldest first."""
    y, x = np.log(np.maximum(power[::_STRIDE], 1e-12)), np.log(voltage[::_STRIDE])
    fits = []
    for count in _WINDOWS:
        trend = np.linalg.qr(np.vander(np.arange(count), 2))[0]
        ys, xs = (np.lib.stride_tricks.sliding_window_view(each, count) for each in (y, x))
        ys, xs = (each - each @ trend @ trend.T for each in (ys, xs))
        spread = (xs * xs).sum(1) + 1e-12  # far below what a sensor resolves
        slopes = (xs * ys).sum(1) / spread
        errors = np.sqrt(((ys - slopes[:, None] * xs) ** 2).sum(1) / (count - 3) / spread)
        moves = np.ptp(xs, axis=1) > 1e-4
        is_good = moves & (errors < _STANDARD_ERROR) & (abs(slopes - 1) < 1.5) & (y[: len(ys)] > -20)
        fits += zip(np.flatnonzero(is_good) + count, slopes[is_good], strict=True)
    return np.array([slope for _, slope in sorted(fits)])


def estimates(seed, true, course, is_noisy, rounds=20_000):
    """Yield the fitted exponents of each unknown load, from its agent's filtered readings."""
    tables = grid_with_unknown_loads(seed, true, 100.0 if course == "ramp" else 0.0)
    rises, random = tables["events"]["on"]["set"], np.random.default_rng(seed)
    for second in range(45, round(rounds * ROUND_S), 3) if course == "wander" else ():
        targets = {signal: power * random.uniform(0.97, 1.03) for signal, power in rises.items()}
        tables["events"][f"at{second}"] = {"at": second, "ramp": 3, "set": targets}
    if is_noisy:
        closed_loop.add_noise(tables, 0.005)
    loads = [load for name, load in tables["loads"].items() if name.startswith("unknown")]
    traced = {f"agents_{load['bus']}.{key}" for load in loads for key in ("unknown_load", "v_filtered")}
    traces = run_agents(tables, "dc_opf", rounds, *traced, plant_every=5).traces
    start = round(_ON_S / ROUND_S)
    for load in loads:
        agent, pole = f"agents_{load['bus']}", int(load.get("pole") == "negative")
        yield fitted_exponents(*(traces[f"{agent}.{key}"][start:, pole] for key in ("unknown_load", "v_filtered")))


def estimation_rows(seeds=range(200, 212)):
    yield "| load | course | noise | loads | found | no fit | last fit wrong |"
    for true, course, is_noisy in (
        (t, c, n) for t in (2, 0) for c in ("step", "ramp", "wander") for n in (False, True)
    ):
        fits = [each for seed in seeds for each in estimates(seed, true, course, is_noisy)]
        found = sum(bool(each.size) and abs(each[-1] - true) < 0.5 for each in fits)
        lacking = sum(not each.size for each in fits)
        cells = len(fits), found, lacking, len(fits) - found - lacking
        yield f"| {true} | {course} | {is_noisy} | {' | '.join(map(str, cells))} |"


def rows(seeds=range(200, 216), rounds=100_000):
    yield "| model | true, stated exponent | converged throughout | least share | cost error, % | violation, % |"
    cases = [(model, 2, stated) for model in MODELS for stated in (0, 2)] + [("exact", 1, 1), ("exact", 0, 2)]
    for model, true, stated in cases:
        found = []
        for seed in seeds:
            with contextlib.suppress(NoSolution, AssertionError):  # the grid cannot start, or has no optimum
                found.append(trial(model, seed, rounds, true, stated))
        verdicts, shares = zip(*found, strict=True)
        worst = (f"{100 * max(getattr(each, key) for each in verdicts):.2f}" for key in ("cost_error", "violation"))
        count = f"{shares.count(1)} of {len(found)} | {min(shares):.3f}"
        yield f"| {model} | {true}, {stated} | {count} | {' | '.join(worst)} |"
