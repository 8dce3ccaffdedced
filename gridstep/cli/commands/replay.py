"""`gridstep replay`."""

from __future__ import annotations

import contextlib
import json
import math
import sys
from typing import Annotated, Any

import typer

from gridstep.cli.options import Assignments, ResultFolder
from gridstep_core.errors import InputError, located

_VALUES_SHOWN = 10


def replay(
    directory: ResultFolder,
    scenario: Annotated[
        str | None, typer.Argument(help="Where the controller comes from. Default: the recording's, with its --set.")
    ] = None,
    blocks: Annotated[
        list[str] | None, typer.Option("--block", metavar="NAME", help="May be repeated. Default: all controllers.")
    ] = None,
    assignments: Assignments = None,
    tolerance: Annotated[
        float, typer.Option(help="Allowed difference, as a share of a value, or of 1 if that is more.")
    ] = 0.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")] = False,
    python: Annotated[bool, typer.Option("--python", help="Run the steps uncompiled, for a debugger.")] = False,
) -> None:
    """Feed a recording's inputs to a controller, and show the first step at which its outputs differ."""
    from gridstep.cli import terminal
    from gridstep.results.result import load
    from gridstep.running import replaying
    from gridstep.running.boards import fit_to_recording
    from gridstep.scenario.build import load_scenario
    from gridstep.scenario.document import parse_assignments

    if not 0 <= tolerance < math.inf:
        raise InputError("--tolerance: give a number that is 0 or more.")
    result = load(directory)
    name, overrides = (scenario, {}) if scenario else replaying.recorded_origin(result)
    with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
        latest = load_scenario(name, overrides | parse_assignments(assignments or ()), realtime=False)
        if (loaded := fit_to_recording(latest, result)) is not latest:
            terminal.warn("The recording is of revision 1 of the agents, so that revision is replayed.")
        with located(str(directory)):
            outcome = replaying.replay(loaded, result, blocks or (), tolerance, python, terminal.announce_compiling)
    print(json.dumps(outcome) if as_json else "\n".join(_lines(outcome)))
    raise typer.Exit(0 if outcome["same"] else 1)


def _lines(outcome: dict[str, Any]) -> list[str]:
    first, blocks, steps = outcome["first_difference"], ", ".join(outcome["blocks"]), outcome["steps"]
    if first is None:
        lines = [f"SAME  {blocks}: {', '.join(outcome['largest_deviation'])} agree in all {steps:,} steps."]
    else:
        lines = [f"DIFFERENT  {blocks}: first at step {first['step']:,}, t = {first['t']:.9g} s"]
        lines += [
            "  {signal}: recorded {recorded}, replayed {replayed} {unit}".format(**value).rstrip()
            for value in first["values"][:_VALUES_SHOWN]
        ]
        lines += [f"  and {more} more" for more in [len(first["values"]) - _VALUES_SHOWN] if more > 0]
        lines.append(f"{outcome['differing_steps']:,} of {steps:,} steps differ.")
    if deviations := [f"{name} {value:.3g}" for name, value in outcome["largest_deviation"].items() if value]:
        lines.append(f"Largest deviations: {', '.join(deviations)}.")
    if outcome["not_recorded"]:
        lines.append(f"Not compared, because they were not recorded: {', '.join(outcome['not_recorded'])}.")
    return lines


COMMANDS = {"replay": replay}
