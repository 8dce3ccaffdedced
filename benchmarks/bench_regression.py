"""False alarms and detections of `gridstep compare`, with the other core idle and with it loaded.

`python -m benchmarks.bench_regression idle` (or `loaded`) runs one half; a number after it sets the trials.
"""

import collections
import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import Figure
from gridstep.compare.baseline import read_side, side_of, write_baseline
from gridstep.compare.comparing import compare, compare_patiently
from gridstep.compare.repeats import repeat_until_quiet, run_aside
from gridstep.compare.tolerances import Allowance
from gridstep.scenario.build import load_scenario

TRIALS, TRIALS_PER_BASELINE = 50, 10
BASELINE_PATIENCE_S, PATIENCE_S = 120, 30  # the defaults of `gridstep baseline` and `gridstep compare`
SCENARIO = Path(__file__).with_name("regression") / "scenario.toml"
NEIGHBOUR = "import numpy\nvalues = numpy.random.rand(1 << 21)\nwhile True: numpy.sort(values)"
BLOCKS = ("filter", "counter")  # they take turns at being slower
SLOWER_PASSES = 20  # the scenario has 16


def load(slower=None):
    return load_scenario(SCENARIO, {f"{slower}.passes": SLOWER_PASSES} if slower else {})


@contextlib.contextmanager
def other_core_loaded():
    with subprocess.Popen([sys.executable, "-c", NEIGHBOUR]) as neighbour:
        try:
            yield
        finally:
            neighbour.kill()


def new_baseline(folder):
    result = run_aside(load())
    repeat_until_quiet(result, load, BASELINE_PATIENCE_S)
    write_baseline(result, Path(folder, "baseline.json"))
    return read_side(Path(folder, "baseline.json"))


def verdict(comparison, slower):
    """A detection names the block that changed, and no other."""
    return "detected" if [f.name for f in comparison.having("failed")] == [slower] else comparison.status


def trials(condition, count):
    counts, ratios = collections.defaultdict(collections.Counter), collections.defaultdict(list)
    single, start_s = run_aside(load()), time.monotonic()
    for trial in range(count):
        if trial % TRIALS_PER_BASELINE == 0:
            with tempfile.TemporaryDirectory() as folder:
                baseline = new_baseline(folder)
        for slower in (BLOCKS[trial % len(BLOCKS)], None):
            first = run_aside(load(slower))
            patient = compare_patiently(baseline, first, Allowance(), lambda s=slower: run_aside(load(s)), PATIENCE_S)
            counts["baseline", bool(slower)][verdict(patient, slower)] += 1
            counts["two single runs", bool(slower)][verdict(compare(side_of(single), first, Allowance()), slower)] += 1
            ratios[slower] += [f.figures["ratio"] for f in patient.findings if f.name == slower and f.figures]
        single = first

    for way, least in (("baseline", 48 * count / TRIALS), ("two single runs", None)):
        same, changed, name = counts[way, False], counts[way, True], f"{condition}, {way}"
        yield Figure(f"{name}: false alarms in {count}", same["failed"], at_most=count / TRIALS, detail=f"{dict(same)}")
        yield Figure(f"{name}: detections in {count}", changed["detected"], least, detail=f"{dict(changed)}")
    for block in BLOCKS:
        yield Figure(f"{condition}: the slowdown of '{block}' as measured", statistics.median(ratios[block]))
    yield Figure(f"{condition}: seconds for all trials", time.monotonic() - start_s)


def figures(conditions=("idle", "loaded"), count=TRIALS):
    for condition in conditions:
        with other_core_loaded() if condition == "loaded" else contextlib.nullcontext():
            yield from trials(condition, count)


if __name__ == "__main__":
    for figure in figures(sys.argv[1:2] or ("idle", "loaded"), *map(int, sys.argv[2:])):
        print(figure, flush=True)
