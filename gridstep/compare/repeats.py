"""Runs a scenario again for more timing samples."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path

from gridstep.results.result import Result, save
from gridstep.running import compile_scenario, execute
from gridstep.scenario.build import Scenario


def add_repeats(result: Result, total: int, load: Callable[[], Scenario]) -> None:
    """Add the calibrated timing of more runs to `result`, up to `total`. A run that goes wrong marks it."""
    summary = result.summary
    for number in range(2, total + 1):
        if result.status not in ("passed", "failed") or not summary.get("calibration"):
            break
        scenario = load()
        with tempfile.TemporaryDirectory(prefix="gridstep-") as folder:
            again = execute(scenario, compile_scenario(scenario), Path(folder))
        if again.status in ("passed", "failed"):
            summary["calibration"]["runs"] += again.summary["calibration"]["runs"]
        if again.status not in ("passed", result.status):
            summary |= {"status": again.status, "message": f"Run {number} of {total}: {again.summary['message']}"}
        save(result)
