"""Runs a scenario again for more timing samples."""

from __future__ import annotations

import itertools
import shutil
import tempfile
import time
import weakref
from collections.abc import Callable
from pathlib import Path

from gridstep.compare.samples import Samples
from gridstep.results.result import Result, save
from gridstep.results.size import require_room
from gridstep.running import compile_scenario, execute
from gridstep.scenario.build import Scenario


def run_aside(scenario: Scenario, on_compile: Callable[[str], None] = lambda name: None) -> Result:
    """Run in a temporary folder that lives as long as the result. A fault is a status, and Ctrl-C is raised."""
    require_room(scenario.recording_bytes, Path(tempfile.gettempdir()), scenario.paced)
    program = compile_scenario(scenario, on_compile=on_compile)
    directory = Path(tempfile.mkdtemp(prefix="gridstep-"))
    result = execute(scenario, program, directory)
    weakref.finalize(result, shutil.rmtree, directory, ignore_errors=True)
    if result.status == "interrupted":
        shutil.rmtree(directory, ignore_errors=True)
        raise KeyboardInterrupt
    return result


def add_repeats(result: Result, total: int, load: Callable[[], Scenario], at_least_s: float = 0.0) -> None:
    """Add the timing of more runs to `result`: up to `total`, and for `at_least_s`. A run that goes wrong marks it."""
    summary, end_s = result.summary, time.monotonic() + at_least_s
    for number in itertools.count(2):
        samples = Samples.from_json(summary.get("calibration"))
        if not samples or result.status not in ("passed", "failed") or (number > total and time.monotonic() > end_s):
            return
        again = run_aside(load())
        if again.status not in ("passed", result.status):
            summary |= {"status": again.status, "message": f"In run {number}: {again.summary['message']}"}
        if again.status != "fault" and (more := Samples.from_json(again.summary["calibration"])):
            summary["calibration"] = samples.merged(more).to_json()
        save(result)
