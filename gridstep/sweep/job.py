"""What all cases of a sweep share, and how one case is run."""

from __future__ import annotations

import contextlib
import copy
import hashlib
import importlib.metadata
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridstep.results.result import open_recording
from gridstep.running.boards import fit_to_boards
from gridstep.running.pipeline import run_scenario
from gridstep.scenario.build import Scenario, load_scenario
from gridstep.scenario.document import find_scenario
from gridstep.sweep import files
from gridstep.sweep.measures import Measure, default_measures, read_measure
from gridstep.sweep.outcomes import Outcome, outcome
from gridstep.sweep.plan import Plan, as_quantity
from gridstep_core.choices import choices_of
from gridstep_core.errors import Fault, GridstepError, InputError, Problems

_TRIAL_CASES = 12
_SALT = "0.1.0"  # the first release hashed its version, and the sweeps that it began must still be known


@dataclass(frozen=True)
class Job:
    version: str
    path: Path
    title: str
    files: dict[str, bytes]
    fixed: dict[str, Any]
    measures: list[Measure]
    units: dict[str, str]  # of each column of figures
    choices: dict[str, dict[int, str]]  # the names of the values, for figures that are an enum's or a switch's

    def fingerprint(self, plan: Plan) -> str:
        """Hash all that decides a case's outcome. The folder may move, the samples grow and Gridstep be updated."""
        contents = {
            os.path.relpath(n, self.path.parent): hashlib.sha256(data).digest() for n, data in self.files.items()
        }
        axes = [(axis.field, axis.text) for axis in plan.axes]
        described = (_SALT, sorted(contents.items()), self.fixed, list(map(str, self.measures)), axes, plan.seed)
        return hashlib.sha256(repr(described).encode()).hexdigest()


def _load(path: str | Path, values: dict[str, Any]) -> Scenario:
    scenario = load_scenario(path, copy.deepcopy(values), realtime=False)
    if scenario.document.tables.get("links"):
        raise InputError(
            f"{scenario.document.label}: links: many cases would drive one device; sweep a copy without them."
        )
    # Overruns depend on what else the host does, and the outcome of a case must not.
    return scenario.untimed()


def _may_name_a_file(value: Any) -> bool:
    if isinstance(value, list | dict):
        return any(map(_may_name_a_file, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and not as_quantity(value)


def prepare(scenario_name: str, fixed: dict[str, Any], plan: Plan, measure_texts: list[str]) -> Job:
    """Loads a few cases, so that a mistake that all of them share is refused before any runs."""
    path = files.absolute(find_scenario(scenario_name))
    found, errors, scenario = {path}, [], None
    with files.noting_files(found):
        spread = dict.fromkeys(np.linspace(0, plan.case_count - 1, _TRIAL_CASES).astype(int).tolist())
        for number in spread:
            try:
                scenario = _load(scenario_name, fixed | plan.case(number))
                break
            except (InputError, Fault) as error:
                errors.append(error)
        if scenario is None:
            if not isinstance(first := errors[0], InputError):
                raise first
            raise InputError(*(_as_varied(problem, plan) for problem in first.problems))
        for axis in plan.axes:
            for value in filter(_may_name_a_file, axis.values):
                with contextlib.suppress(InputError, Fault):
                    _load(scenario_name, fixed | plan.case(number) | {axis.field: value})

    problems, measures, units = Problems(), [], {}
    choices = {f"check:{c.name}": choices_of(c.signal.field) for c in scenario.checks if c.kind in ("final", "bounds")}
    for text in measure_texts or map(str, default_measures(scenario)):
        with problems.at(f"--measure {text}"):
            measure = read_measure(text)
            units[str(measure)] = measure.find(scenario).unit
            if measure.statistic in ("final", "min", "max"):
                choices[str(measure)] = choices_of(measure.find(scenario).field)
            measures.append(measure)
    problems.raise_any()
    checks = {f"check:{c.name}": c.unit for c in scenario.checks}
    units = units | checks if measure_texts else checks | units
    version = importlib.metadata.version("gridstep")
    return Job(version, path, scenario.title, files.read_files(found), fixed, measures, units, choices)


def _as_varied(problem: str, plan: Plan) -> str:
    for axis in plan.axes:
        problem = problem.replace(f"--set {axis.field}:", f"--vary {axis.field}:")
    return problem


def run_case(job: Job, values: dict[str, Any], scratch: Path) -> Outcome:
    if (version := importlib.metadata.version("gridstep")) != job.version:
        return outcome("error", f"A worker has Gridstep {version}; install {job.version} there.")
    directory, mirror = scratch / "case", scratch / "files"
    try:
        directory.mkdir()
        with files.providing(job.files, mirror) as root:
            ended = _run(job, root / job.path.relative_to("/"), values, directory)
    except InputError as error:
        ended = outcome("invalid", " ".join(error.problems))
    except Fault as error:  # a network with no steady state to start from
        ended = outcome("fault", str(error))
    except (GridstepError, OSError) as error:
        ended = outcome("error", str(error))
    finally:
        shutil.rmtree(directory, ignore_errors=True)
        for name in files.user_modules():
            del sys.modules[name]
    # The same words on every worker.
    return ended | {"message": ended["message"].replace(str(mirror), "").replace(f"{job.path.parent}/", "")}


def _run(job: Job, path: Path, values: dict[str, Any], directory: Path) -> Outcome:
    scenario = fit_to_boards(_load(path, job.fixed | values))
    signals = {measure: measure.find(scenario) for measure in job.measures}
    needed = [signal for measure, signal in signals.items() if measure.statistic != "final"]
    scenario.recorded = list({signal.name: signal for signal in (*scenario.recorded, *needed)}.values())
    if scenario.recording_bytes > shutil.disk_usage(directory).free:  # an error, so that it is tried again later
        return outcome("error", "Its recording would not fit the disk; shorten the run, or lengthen record.period.")
    result = run_scenario(scenario, directory)
    if result.status == "fault":
        return outcome("error" if result.summary.get("host_fault") else "fault", result.summary["message"])
    figures = {f"check:{check['name']}": check["value"] for check in result.checks}
    with np.errstate(all="ignore"):
        figures |= {str(measure): measure.take(signal, open_recording(result)) for measure, signal in signals.items()}
    failures = " ".join(
        f"{check['name']}: {check['message'].rstrip('.')}." for check in result.checks if not check["passed"]
    )
    if result.passed:
        return outcome("passed", "", figures)
    return outcome("failed", failures or result.summary["message"], figures)
