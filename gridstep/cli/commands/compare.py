"""`gridstep compare` and `gridstep baseline`."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridstep.cli.options import Assignments, JUnitFile, Overwrite
from gridstep.files.output_files import refuse_to_replace
from gridstep_core.errors import InputError, located
from gridstep_core.units import parse_quantity

if TYPE_CHECKING:
    from gridstep.compare.findings import Comparison
    from gridstep.scenario.build import Scenario

_MARKS = {"passed": ("pass", "green"), "failed": ("FAIL", "red"), "inconclusive": ("  ? ", "yellow")}
_SIGNALS_SHOWN = 10

Target = Annotated[
    str | None,
    typer.Option(metavar="stm32f405", help="Judge the instructions and cycles on this chip, not the host's times."),
]


def compare(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="A result folder, or a baseline file.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="A result folder, or a scenario to run until it is clear.")],
    tolerances: Annotated[
        list[str] | None,
        typer.Option(
            "--tolerance",
            metavar="[SIGNAL=]VALUE",
            help="A share of the signal's peak (0.1%), or a value (load.i=20mA). May be repeated. Default: 0.0001%.",
        ),
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Leave out a signal, or a block's time; * is a wildcard.")
    ] = None,
    slowdown: Annotated[
        str | None,
        typer.Option(metavar="PERCENT", help="By how much a block may become slower. Default: 10%; on a chip, 0.5%."),
    ] = None,
    target: Target = None,
    timing: Annotated[bool, typer.Option(help="Compare the time of each block.")] = True,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 1 when the answer is inconclusive.")] = False,
    assignments: Assignments = None,
    patience: Annotated[str, typer.Option(metavar="TIME", help="How long to go on running a scenario.")] = "30s",
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")] = False,
    junit: JUnitFile = None,
    overwrite: Overwrite = False,
) -> None:
    """Say whether signals changed or a block became slower.

    Exit status 1 is a regression. An answer that noise hides is called inconclusive, and exits with 0 unless
    --strict is given.
    """
    from gridstep.cli import terminal
    from gridstep.compare import comparing
    from gridstep.compare.baseline import read_side
    from gridstep.compare.repeats import run_aside
    from gridstep.compare.tolerances import Allowance, read_tolerances
    from gridstep.results.result import load
    from gridstep.testing.junit import write_comparison

    if junit and not overwrite:
        refuse_to_replace(junit)
    with located("--patience"):
        patience_s = parse_quantity(patience, "s")
    allowance = Allowance(read_tolerances(tolerances or ()), tuple(ignore or ()), slowdown, timing)
    if target and not timing:
        raise InputError("--target compares timing, so it has no effect with --no-timing; leave one of them out.")
    reference = read_side(old)
    with located(str(old)):
        comparing.require_counts(reference, target)
    if load_again := _scenario_loader(new, assignments):
        with contextlib.redirect_stdout(sys.stderr):  # a user's block may print
            first = run_aside(load_again(), terminal.announce_compiling)
            comparison = comparing.compare_patiently(
                reference, first, allowance, lambda: run_aside(load_again()), patience_s
            )
    else:
        with contextlib.redirect_stdout(sys.stderr):
            comparison = comparing.compare(reference, load(new), allowance)

    if as_json:
        print(json.dumps(comparison.to_json(), allow_nan=False))
    else:
        _show(comparison)
    if junit:
        write_comparison(junit, Path(new).stem, comparison, strict)
    raise typer.Exit(int(comparison.status == "failed" or (strict and comparison.status == "inconclusive")))


def _show(comparison: Comparison) -> None:
    def show_row(status: str, text: str) -> None:
        mark, colour = _MARKS[status]
        typer.echo(f"  {typer.style(mark, fg=colour)}  {text}")

    signals = [finding for finding in comparison.findings if finding.kind == "signal"]
    troubled = [finding for finding in signals if finding.status != "passed"]
    for finding in troubled[:_SIGNALS_SHOWN]:
        show_row(finding.status, str(finding))
    if len(troubled) > _SIGNALS_SHOWN:
        typer.echo(f"        ... and {len(troubled) - _SIGNALS_SHOWN} more signals; --json lists all")
    if len(signals) > len(troubled):
        show_row("passed", f"Signals within tolerance: {len(signals) - len(troubled)} of {len(signals)}")
    for finding in comparison.findings:
        if finding.kind != "signal":
            show_row(finding.status, str(finding))
    for note in comparison.notes:
        typer.echo(f"  note  {note}")
    verdict = typer.style(comparison.status.upper(), fg=_MARKS[comparison.status][1], bold=True)
    typer.echo(f"\n{verdict}  {comparison.message}")
    if comparison.status == "inconclusive" and any("ratio" in f.figures for f in comparison.having("inconclusive")):
        typer.echo("For a clearer answer, make OLD with `gridstep baseline SCENARIO`, and give the scenario as NEW.")


def baseline(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A scenario to run, or a result folder.")],
    output: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")],
    assignments: Assignments = None,
    patience: Annotated[str, typer.Option(metavar="TIME", help="How long to wait for a quiet run.")] = "2min",
    target: Target = None,
    blocks: Annotated[
        list[str] | None, typer.Option("--block", metavar="NAME", help="With --target: as in `gridstep firmware`.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a small file that `compare` takes as OLD.

    A scenario is run for some seconds, and on a busy machine until one run was undisturbed.
    """
    from gridstep.cli import terminal
    from gridstep.compare.baseline import write_baseline
    from gridstep.compare.counts import count
    from gridstep.compare.repeats import repeat_until_quiet, run_aside
    from gridstep.results.result import load

    if not overwrite:
        refuse_to_replace(output)
    if blocks and not target:
        raise InputError("--block chooses the blocks of a firmware image; add --target stm32f405.")
    with located("--patience"):
        patience_s = parse_quantity(patience, "s")
    if load_again := _scenario_loader(source, assignments):
        with contextlib.redirect_stdout(sys.stderr):  # a user's block may print
            result = run_aside(load_again(), terminal.announce_compiling)
            repeat_until_quiet(result, load_again, 0 if target else patience_s)
    else:
        result = load(source)
    with contextlib.redirect_stdout(sys.stderr):
        counts = count(result, target, blocks or (), terminal.announce_compiling) if target else None
    for warning in write_baseline(result, output, counts):
        terminal.warn(f"{warning} Make it from the scenario, when the machine is idle.")
    if not result.passed:
        terminal.warn(f"This run failed. {result.summary['message']}")
    print(output)


def _scenario_loader(source: str, assignments: list[str] | None) -> Callable[[], Scenario] | None:
    """None if `source` is meant as a result folder."""
    from gridstep.running.boards import load_for_run
    from gridstep.scenario.document import parse_assignments, shipped_names

    if not Path(source).is_dir() and (source.lower().endswith(".toml") or source in shipped_names()):
        return lambda: load_for_run(source, parse_assignments(assignments or ()))
    if assignments:
        raise InputError(f"--set: {source} is not a scenario, so nothing is run; leave --set out.")
    return None


COMMANDS = {"compare": compare, "baseline": baseline}
