"""`gridstep sweep`."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from gridstep.cli.options import Assignments, JUnitFile, ScenarioName
from gridstep.files.output_files import refuse_to_replace
from gridstep_core.errors import GridstepError, InputError, located
from gridstep_core.units import parse_quantity

_EXIT_STATUS = {"passed": 0, "failed": 1, "invalid": 2, "fault": 3, "error": 3, "interrupted": 130}


def sweep(
    scenario: ScenarioName,
    variations: Annotated[
        list[str] | None,
        typer.Option(
            "--vary",
            metavar="NAME.FIELD=VALUES",
            help="A list (1mH,2mH), linspace(A,B,N) or geomspace(A,B,N); or at random uniform(A,B), loguniform(A,B), "
            "normal(MEAN,SD), integers(A,B) or choice(A,B,...). May be repeated.",
        ),
    ] = None,
    samples: Annotated[int | None, typer.Option(min=1, metavar="N", help="Random draws at each grid point.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Of the random draws.")] = 0,
    assignments: Assignments = None,
    measures: Annotated[
        list[str] | None,
        typer.Option("--measure", metavar="max(SIGNAL)", help="A column: final, min, max, mean or rms of a signal."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, max=1024, metavar="N", help="Local processes. Default: one for each CPU.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    timeout: Annotated[str | None, typer.Option(metavar="TIME", help="Give a case up after this long.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: a folder under results/.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Start afresh, and replace what is there.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")] = False,
    junit: JUnitFile = None,
) -> None:
    """Run a scenario over a grid of values or random ones, into one table and a page of plots.

    The same command takes an interrupted sweep up again. The exit status is that of the worst case.
    """
    from gridstep.cli import sweep_terminal, terminal
    from gridstep.scenario.document import parse_assignments
    from gridstep.sweep import cluster, table
    from gridstep.sweep.job import prepare
    from gridstep.sweep.journal import FORMAT, PLOT_FILE, TABLE_FILE, open_journal
    from gridstep.sweep.local import run_locally
    from gridstep.sweep.plan import read_plan
    from gridstep.testing.junit import write_sweep

    if scheduler is not None:
        cluster.check_address(scheduler)
        if workers:
            raise InputError("--workers: a cluster has its own; leave this out with --scheduler.")
    with located("--timeout"):
        timeout_s = None if timeout is None else parse_quantity(timeout, "s")
        if timeout_s is not None and timeout_s <= 0:
            raise InputError("it must be above 0.")
    if junit and not overwrite:
        refuse_to_replace(junit)
    fixed = parse_assignments(assignments or ())
    plan = read_plan(variations or (), samples, seed, fixed)
    with contextlib.redirect_stdout(sys.stderr):  # a user's block may print
        job = prepare(scenario, fixed, plan, measures or [])
    fingerprint = job.fingerprint(plan)
    directory = out or Path("results", f"{job.path.stem}-sweep-{fingerprint[:8]}")

    with open_journal(directory, fingerprint, job.version, overwrite) as journal:
        if journal.warning:
            terminal.warn(journal.warning)
        numbers = [number for number in range(plan.case_count) if number not in journal.outcomes]
        if scheduler and numbers:
            outcomes = cluster.run_on_cluster(job, plan, numbers, scheduler, timeout_s, terminal.warn)
        else:
            outcomes = run_locally(job, plan, numbers, workers or len(os.sched_getaffinity(0)), timeout_s)
        trouble = None
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            with contextlib.closing(outcomes), sweep_terminal.progress(plan.case_count, len(numbers)) as advance:
                for number, outcome in outcomes:
                    journal.add(number, outcome)
                    advance(outcome["status"])
        except KeyboardInterrupt:
            pass
        except GridstepError as error:
            trouble = error
        finally:
            signal.signal(signal.SIGTERM, previous)
        cases = table.tabulate(job, plan, journal.outcomes)
        table.write_csv(cases, directory / TABLE_FILE)
        table.write_page(cases, job, plan, directory / PLOT_FILE)
    if trouble:
        raise trouble

    if as_json:
        paths = {"table": str(directory / TABLE_FILE), "plot": str(directory / PLOT_FILE)}
        summary = {"format": FORMAT, "status": cases.status, "message": cases.message, "counts": cases.counts}
        print(json.dumps(summary | paths | {"units": cases.units, "cases": cases.rows}, allow_nan=False))
    else:
        sweep_terminal.show_table(cases)
        sweep_terminal.show_ending(cases, plan, ["gridstep", "run", scenario], assignments or [], directory)
    if junit and cases.status != "interrupted":
        write_sweep(junit, job.path.stem, cases.rows)
    raise typer.Exit(_EXIT_STATUS[cases.status])


COMMANDS = {"sweep": sweep}
