"""What the `gridstep_run` fixture returns: a result with assertions."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest

from gridstep.compare.baseline import read_side, write_baseline
from gridstep.compare.comparing import compare_patiently, require_counts
from gridstep.compare.counts import count, profile_of
from gridstep.compare.repeats import repeat_until_quiet, run_aside
from gridstep.compare.tolerances import Allowance, read_tolerances
from gridstep.results import wording
from gridstep.results.result import Result
from gridstep.running.boards import load_for_run
from gridstep.running.pipeline import run_scenario, start_scenario, warn
from gridstep.running.simulation import Simulation
from gridstep.scenario.build import Scenario
from gridstep.scenario.document import Source
from gridstep_core.errors import GridstepError, InputError, located, suggest
from gridstep_core.units import format_quantity, parse_quantity

__tracebackhide__ = True


@dataclass
class Baselines:
    """Where one test keeps its baselines, and what the options of this pytest run say about them."""

    folder: Path
    default_stem: Path
    update: bool
    strict: bool
    patience: str
    on_write: Callable[[str], None]  # with the file's name, and any warning
    target: str | None = None
    unnamed: int = 0

    def next_path(self, name: str | os.PathLike[str] | None) -> Path:
        if name is not None:
            return self.folder / name
        self.unnamed += 1
        return self.folder / f"{self.default_stem}{f'~{self.unnamed}' if self.unnamed > 1 else ''}.json"


@contextmanager
def _failing_on_errors() -> Iterator[None]:
    try:
        yield
    except GridstepError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None


def _loader(source: Source, overrides: Mapping[str, Any] | None, realtime: bool | None) -> Callable[[], Scenario]:
    kept = copy.deepcopy(dict(overrides or {}))
    return lambda: load_for_run(source, kept, realtime)


def run_for_test(
    source: Source, overrides: Mapping[str, Any] | None, realtime: bool | None, directory: Path, baselines: Baselines
) -> ScenarioRun:
    """Run a scenario for a test, which bad input and faults fail."""
    load = _loader(source, overrides, realtime)
    with _failing_on_errors():
        scenario = load()
        run = ScenarioRun(run_scenario(scenario, directory, on_warning=warn), load, baselines)
    for note in run.summary["notes"][len(scenario.warnings) :]:
        warn(note)
    run._require([run.summary["message"]] if run.status == "fault" else [])
    return run


def start_for_test(
    source: Source, overrides: Mapping[str, Any] | None, realtime: bool | None, directory: Path, baselines: Baselines
) -> Simulation:
    """Start a scenario for a test. Its result has assertions, which repeat the run from its own scenario file."""
    with _failing_on_errors():
        return start_scenario(
            load_for_run(source, overrides, realtime),
            directory,
            lambda result: ScenarioRun(result, lambda: load_for_run(result.scenario), baselines),
        )


class ScenarioRun(Result):
    def __init__(self, result: Result, load: Callable[[], Scenario], baselines: Baselines) -> None:
        super().__init__(result.directory, result.summary)
        self._load = load
        self._baselines = baselines

    def assert_passed(self) -> None:
        """Assert all that `gridstep run` judges: checks, the timing budget and links."""
        self._require([] if self.passed else [self.summary["message"], *self._failed_checks(()), *self._overruns()])

    def assert_checks(self, *names: str) -> None:
        """Assert that the named checks passed, or all of them."""
        known = [check["name"] for check in self.checks]
        unknown = [f"There is no check '{name}'. {suggest(name, known)}" for name in names if name not in known]
        self._require(unknown or (self._failed_checks(names) if known else ["The scenario has no checks."]))

    def assert_budget(self, block: str | None = None, **limits: float | str) -> None:
        """Assert limits such as p99="20 us" on the step or on a block, or else the scenario's own budget."""
        blocks = self.timing["blocks"]
        with _failing_on_errors():
            if not self.summary["compiled"]:
                pytest.skip("INCONCLUSIVE The steps ran as plain Python, so their time was not judged.")
            if block is not None and block not in blocks:
                raise InputError(f"There is no block '{block}'. {suggest(block, blocks)}")
            if block is not None and not limits:
                raise InputError(f'Give a limit for the block, as in assert_budget("{block}", p99="20 us").')
            measured_us = (self.timing if block is None else blocks[block])["step_us"]
            failures = [] if limits else self._overruns()
            for key, limit in limits.items():
                with located(key):
                    if key not in measured_us:
                        raise InputError(f"there is no such figure. {suggest(key, measured_us)}")
                    limit_s, took_s = parse_quantity(limit, "s"), measured_us[key] / 1e6
                if took_s > limit_s:
                    took, allowed = (format_quantity(seconds, "s") for seconds in (took_s, limit_s))
                    failures.append(f"{block or 'The step'}: {key} is {took}, limit {allowed}.")
        self._require(failures)

    def assert_fits(self, target: str = "stm32f405", share: str = "100 %") -> None:
        """The worst step of the firmware takes at most this share of its period, as `firmware profile` estimates."""
        with _failing_on_errors():
            with located("share"):
                allowed = parse_quantity(share, "")
            profile = profile_of(self, target)
        worst, available = profile["cycles"]["max"], profile["cycles_in_period"]
        failure = f"The worst step takes about {worst:,} cycles; the limit is {share} of {available:,}."
        self._require([failure] if worst > allowed * available else [])

    def assert_baseline(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        tolerance: str | Mapping[str, Any] | None = None,
        ignore: str | Iterable[str] = (),
        slowdown: str | None = None,
        timing: bool = True,
        target: str | None = None,
    ) -> None:
        """Compare with a baseline, as `gridstep compare` does. An inconclusive answer skips the rest of the test."""
        baselines = self._baselines
        file = baselines.next_path(path)
        with _failing_on_errors():
            if target and not timing:
                raise InputError("`target` compares timing, so it has no effect with timing=False.")
            target = target or (baselines.target if timing else None)
            with located("gridstep_patience"):
                patience_s = parse_quantity(baselines.patience, "s")
            if not isinstance(tolerance, Mapping):
                tolerance = read_tolerances([] if tolerance is None else [str(tolerance)])
            allowance = Allowance(tolerance, (ignore,) if isinstance(ignore, str) else tuple(ignore), slowdown, timing)
            if baselines.update:
                allowance.resolve(self.units, self.timing["blocks"])
                self._write_baseline(file, patience_s if timing and not target else 0, target)
                return
            if not file.exists():
                raise InputError(f"There is no baseline {file}; write it with `pytest --gridstep-update`.")
            require_counts(old := read_side(file), target)
            comparison = compare_patiently(old, self, allowance, lambda: run_aside(self._load()), patience_s)
        if comparison.status == "inconclusive" and not baselines.strict:
            pytest.skip(" ".join(["INCONCLUSIVE", comparison.message, *comparison.notes]))
        if comparison.status != "passed":
            advice = f"If the change is meant, renew {file} with `pytest --gridstep-update`."
            self._require([f"{comparison.status.upper()} {comparison.message}", *comparison.notes, advice])

    def _write_baseline(self, file: Path, patience_s: float, target: str | None) -> None:
        repeated = Result(self.directory, copy.deepcopy(self.summary))
        repeat_until_quiet(repeated, self._load, patience_s)
        file.parent.mkdir(parents=True, exist_ok=True)
        notes = write_baseline(repeated, file, count(self, target) if target else None)
        self._baselines.on_write(" ".join(notes if patience_s else []) or str(file))

    def _failed_checks(self, names: tuple[str, ...]) -> list[str]:
        failed = (check for check in self.checks if not check["passed"] and (not names or check["name"] in names))
        return [f"Check '{check['name']}': {check['message']}" for check in failed]

    def _overruns(self) -> list[str]:
        if self.timing["passed"]:
            return []
        causes = [f"{count:,} × {wording.CAUSES[cause]}" for cause, count in self.timing["causes"].items() if count]
        return [f"Timing: {wording.describe_overruns(self.timing, self.summary['steps'])}", *causes]

    def _require(self, failures: list[str]) -> None:
        if failures:
            raise AssertionError("\n".join([*failures, f"To see the run: gridstep report {self.directory}"]))
