"""False alarms and detections of `gridstep compare`, with the other core idle and with it loaded.

`python -m benchmarks.bench_regression idle` (or `loaded`) runs one half.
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
from gridstep.compare.repeats import add_repeats, run_aside
from gridstep.compare.tolerances import Allowance
from gridstep.scenario.build import load_scenario

TRIALS, BASELINES, BASELINE_S, PATIENCE_S = 50, 2, 2.5, 30
SCENARIO = Path(__file__).with_name("regression") / "scenario.toml"
NEIGHBOUR = "import numpy\nvalues = numpy.random.rand(1 << 21)\nwhile True: numpy.sort(values)"
PASSES, SLOWER_PASSES = 16, 20


def load(passes):
    return load_scenario(SCENARIO, {"filter.passes": passes})


@contextlib.contextmanager
def other_core_loaded():
    with subprocess.Popen([sys.executable, "-c", NEIGHBOUR]) as neighbour:
        try:
            yield
        finally:
            neighbour.kill()


def new_baseline(folder):
    result = run_aside(load(PASSES))
    add_repeats(result, 1, lambda: load(PASSES), BASELINE_S)
    write_baseline(result, Path(folder, "baseline.json"))
    return read_side(Path(folder, "baseline.json"))


def verdict(comparison):
    """A detection names the block that changed, and no other."""
    return "detected" if [f.name for f in comparison.having("failed")] == ["filter"] else comparison.status


def trials(condition):
    counts, ratios, start_s = collections.defaultdict(collections.Counter), [], time.monotonic()
    single = run_aside(load(PASSES))
    for trial in range(TRIALS):
        if trial % (TRIALS // BASELINES) == 0:
            with tempfile.TemporaryDirectory() as folder:
                baseline = new_baseline(folder)
        for passes in (SLOWER_PASSES, PASSES):
            first = run_aside(load(passes))
            patient = compare_patiently(baseline, first, Allowance(), lambda p=passes: run_aside(load(p)), PATIENCE_S)
            counts["baseline", passes][verdict(patient)] += 1
            counts["two single runs", passes][verdict(compare(side_of(single), first, Allowance()))] += 1
            ratios += [f.figures["ratio"] for f in patient.findings if f.name == "filter" and passes > PASSES]
        single = first

    for way in ("baseline", "two single runs"):
        same, slower, judged = counts[way, PASSES], counts[way, SLOWER_PASSES], way == "baseline"
        name = f"{condition}, {way}"
        yield Figure(
            f"{name}: false alarms in 50", same["failed"] + same["detected"], at_most=1, detail=f"{dict(same)}"
        )
        yield Figure(f"{name}: detections in 50", slower["detected"], 48 if judged else None, detail=f"{dict(slower)}")
    detail = f"The median; {time.monotonic() - start_s:.0f} s in all"
    yield Figure(f"{condition}: the slowdown as measured", statistics.median(ratios), detail=detail)


def figures(conditions=("idle", "loaded")):
    for condition in conditions:
        with other_core_loaded() if condition == "loaded" else contextlib.nullcontext():
            yield from trials(condition)


if __name__ == "__main__":
    for figure in figures(sys.argv[1:] or ("idle", "loaded")):
        print(figure, flush=True)
