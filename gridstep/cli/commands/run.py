"""`gridstep run`."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridstep.cli.options import Assignments, JUnitFile, Overwrite, Repeat, ScenarioName
from gridstep.files.output_files import refuse_to_replace
from gridstep_core.errors import Fault, GridstepError, InputError

if TYPE_CHECKING:
    from gridstep.running.execution import Execution


@contextlib.contextmanager
def _serving_scope(execution: Execution, tune: bool, port: int, linger: bool) -> Iterator[None]:
    from gridstep.running.simulation import Simulation
    from gridstep.scope import serve

    with serve(Simulation(execution), tune=tune, port=port, linger=linger) as address:
        print(f"Scope: {address}", file=sys.stderr, flush=True)
        if not execution.scenario.realtime:
            print("warning: A free run may be too fast to watch; add --realtime.", file=sys.stderr)
        yield


@contextlib.contextmanager
def _only_json() -> Iterator[None]:
    """A user's block may print, and that must not end up in the JSON. A fault before the run gets its object too."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except Fault as fault:
        print(json.dumps({"status": "fault", "message": str(fault), "steps": 0, "checks": [], "final": {}}))
        raise


def run(
    scenario: ScenarioName,
    realtime: Annotated[
        bool | None, typer.Option("--realtime/--free", help="Run in real time, or free: as fast as it can.")
    ] = None,
    assignments: Assignments = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: a new folder under results/.")] = None,
    overwrite: Overwrite = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")] = False,
    python: Annotated[bool, typer.Option("--python", help="Run the steps uncompiled, for a debugger.")] = False,
    timing: Annotated[
        bool,
        typer.Option("--timing/--no-timing", help="With --no-timing a free run reports timing and does not judge it."),
    ] = True,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
    replayable: Annotated[
        bool, typer.Option("--replayable", help="Record all that `gridstep replay` needs of the controllers.")
    ] = False,
    scope: Annotated[bool, typer.Option("--scope", help="Serve a page that shows the run while it goes.")] = False,
    tune: Annotated[bool, typer.Option("--tune", help="Let the scope change parameters and constant inlets.")] = False,
    scope_port: Annotated[int | None, typer.Option(min=0, max=65535, help="Default: any free one.")] = None,
    repeat: Repeat = 1,
    junit: JUnitFile = None,
) -> None:
    """Run a scenario, judge it and write a report."""
    from gridstep.cli import terminal
    from gridstep.report import write_report
    from gridstep.results import result as results
    from gridstep.running.boards import load_for_run
    from gridstep.running.pipeline import prepare
    from gridstep.scenario.document import parse_assignments

    with contextlib.ExitStack() as serving:
        with _only_json() if as_json else contextlib.nullcontext():
            if not scope and (tune or scope_port is not None):
                raise InputError("--tune and --scope-port belong to the scope; add --scope.")
            if scope and repeat > 1:
                raise InputError("--repeat measures timing, which a scope would disturb; leave one of them out.")
            if out:
                results.check_directory(out, overwrite)
            if junit and not overwrite:
                refuse_to_replace(junit)
            assignments = [*(assignments or ()), *([] if timing else ["timing.judge=false"])]
            loaded = load_for_run(scenario, parse_assignments(assignments or ()), realtime)
            if replayable:
                from gridstep.running.replaying import make_replayable

                make_replayable(loaded)
            progress = terminal.LiveProgress(loaded, python)
            execution = prepare(
                loaded,
                out or Path("results"),
                overwrite=overwrite,
                new_folder=not out,
                python=python,
                on_compile=terminal.announce_compiling,
                on_warning=terminal.warn,
                on_poll=progress.update,
            )
            if scope:  # it outlasts the verdict. Only a person at a terminal can be kept waiting
                linger = not as_json and sys.stdout.isatty()
                serving.enter_context(_serving_scope(execution, tune, scope_port or 0, linger))
            with progress:
                result = execution.run()
            directory = result.directory
            if repeat > 1:
                from gridstep.compare.repeats import add_repeats

                add_repeats(
                    result, repeat, lambda: load_for_run(scenario, parse_assignments(assignments or ()), realtime)
                )

        report_path, report_error = None, None
        if report and result.status != "interrupted":
            try:
                write_report(result, directory / results.REPORT_FILE)
                report_path = str(directory / results.REPORT_FILE)
            except GridstepError as error:
                report_error = error
        if as_json:
            print(
                json.dumps(dict(result.summary) | {"directory": str(directory), "report": report_path}, allow_nan=False)
            )
        else:
            terminal.show_verdict(result, report_path)
        if junit:
            from gridstep.testing.junit import write_result

            write_result(junit, result)
        if result.status == "fault":
            print(f"error: {result.summary['message']}", file=sys.stderr)
        elif report_error:
            raise report_error
    raise typer.Exit(results.EXIT_STATUS[result.status])


COMMANDS = {"run": run}
