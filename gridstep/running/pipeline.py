"""The one way from a scenario to a result. Commands, scripts, tests, sweeps and comparisons all take it."""

from __future__ import annotations

import inspect
import os
import shutil
import tempfile
import threading
import warnings
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from gridstep.results import result as results
from gridstep.results.result import Result
from gridstep.results.size import require_room
from gridstep.running import calibration
from gridstep.running.boards import load_for_run
from gridstep.running.execution import Execution
from gridstep.running.simulation import Simulation, raise_on_fault
from gridstep.scenario.build import Scenario
from gridstep.scenario.catalogue import is_shipped
from gridstep.scenario.document import Source
from gridstep_core.compiler import jit_is_disabled, step_warnings
from gridstep_core.errors import located
from gridstep_core.loop.program import Budget, Program
from gridstep_core.loop.runner import Runner


def run(
    scenario: Source,
    *,
    set: Mapping[str, Any] | None = None,
    realtime: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    python: bool = False,
) -> Result:
    """Run a scenario to its end: a file, a shipped one by its name, or a dict of tables.

    `set` overrides values, as in {"run.duration": 2}. Without `out` the recording lives in a temporary folder
    as long as the result does. `python` runs the steps uncompiled, for a debugger.

    A failed check or budget gives a result whose `passed` is false. Bad input raises `InputError`. A NaN,
    a trip or a full disk raises `Fault`, whose `result` has all that was recorded.
    """
    loaded = load_for_run(scenario, set, realtime)
    result = run_scenario(loaded, out, overwrite=overwrite, python=python, on_warning=warn)
    for note in result.summary["notes"][len(loaded.warnings) :]:
        warn(note)
    return raise_on_fault(result)


def start(
    scenario: Source,
    *,
    set: Mapping[str, Any] | None = None,
    realtime: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    python: bool = False,
) -> Simulation:
    """Start a scenario, to be driven from Python. It takes the arguments of `run`; use it in a `with` statement.

    A free run stands at t = 0 until it is told to go on. A real-time run is under way when this returns.
    """
    loaded = load_for_run(scenario, set, realtime)
    return start_scenario(loaded, out, overwrite=overwrite, python=python)


def warn(note: str) -> None:
    """Warn at the user's line, however deep in Gridstep this is called."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gridstep."):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, stacklevel=level)


def prepare(
    scenario: Scenario,
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    new_folder: bool = False,
    python: bool = False,
    driven: bool = False,
    on_compile: Callable[[str], None] = lambda name: None,
    on_warning: Callable[[str], None] = lambda note: None,
    on_poll: Callable[[Runner], None] = lambda runner: None,
) -> Execution:
    """Do all that comes before a link is opened: see that there is room, compile, warn, and claim the folder.

    The result goes to `out`, with `new_folder` to a new folder in it, and without `out` to a temporary one.
    """
    folder = Path(tempfile.gettempdir() if out is None else out)
    scenario.warnings += require_room(scenario.recording_bytes, folder, scenario.realtime or driven)
    if out is not None and not new_folder:
        results.check_directory(folder, overwrite)
    program = compile_scenario(scenario, python, on_compile)
    for note in scenario.warnings:
        on_warning(note)
    if out is None:
        folder = Path(tempfile.mkdtemp(prefix="gridstep-"))
    elif new_folder:
        folder = results.new_directory(folder, scenario.document.path.stem)
    execution = Execution(scenario, program, results.claim_directory(folder, overwrite), on_poll, driven)
    if out is None:
        _removers[execution.result] = weakref.finalize(execution.result, shutil.rmtree, folder, ignore_errors=True)
    return execution


_removers: weakref.WeakKeyDictionary[Result, weakref.finalize[..., Result]] = weakref.WeakKeyDictionary()


def start_scenario(
    scenario: Scenario,
    out: str | os.PathLike[str] | None = None,
    wrap_result: Callable[[Result], Result] = lambda result: result,
    **options: Any,
) -> Simulation:
    """Start a loaded scenario, with the options of `prepare`. It raises `Fault` if a link cannot be opened."""
    execution = prepare(scenario, out, driven=True, on_warning=warn, **options)
    execution.result = wrap_result(execution.result)
    simulation = Simulation(execution, warn)
    execution.begin()
    if not execution.runner.warm.is_set():
        raise_on_fault(execution.conclude())
        raise KeyboardInterrupt
    return simulation


def run_scenario(scenario: Scenario, out: str | os.PathLike[str] | None = None, **options: Any) -> Result:
    """Run a loaded scenario, with the options of `prepare`. A fault is a status, and Ctrl-C is raised."""
    result = prepare(scenario, out, **options).run()
    if result.status == "interrupted":
        if remover := _removers.get(result):
            remover.detach()
        raise KeyboardInterrupt(f"The recording is in {result.directory}.")
    return result


def compile_scenario(
    scenario: Scenario, python: bool = False, on_compile: Callable[[str], None] = lambda name: None
) -> Program:
    interpreted = python or jit_is_disabled()
    program: Future[Program] = Future()

    def build() -> None:
        try:
            built = Program(
                scenario.assembly,
                scenario.step_count,
                scenario.recorded,
                record_every_steps=scenario.record_every_steps,
                budget=Budget(scenario.budget.compute_s) if interpreted and not scenario.realtime else scenario.budget,
                interpreted=interpreted,
                on_compile=on_compile,
            )
            calibration.attach(built, on_compile)
            scenario.warnings += [note for note in _warnings_of_steps(built) if note not in scenario.warnings]
            program.set_result(built)
        except BaseException as error:
            program.set_exception(error)

    # On another thread, because this one would not see Ctrl-C while LLVM works.
    threading.Thread(target=build, name="gridstep-compiler", daemon=True).start()
    with located(scenario.document.label):
        return program.result()


def _warnings_of_steps(program: Program) -> list[str]:
    """Shipped blocks have none, so a run in plain Python need not translate them."""
    records = {(type(task.record.block), task.record.dtype): task.record for task in program.tasks}
    own = (record for record in records.values() if not is_shipped(record.block))
    return list(dict.fromkeys(note for record in own for note in step_warnings(record)))
