"""Gathers the commands. This is the one place where errors become messages and exit statuses."""

from __future__ import annotations

import importlib.metadata
import pkgutil
import sys
import warnings
from typing import Annotated

import typer

from gridstep.cli import INTERRUPTED, commands, leave_at_once
from gridstep_core.errors import GridstepError, InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
# Each module in `commands` lists its own in `COMMANDS`, and imports anything heavy only when one is called.
for module in pkgutil.iter_modules(commands.__path__, f"{commands.__name__}."):
    for name, command in importlib.import_module(module.name).COMMANDS.items():
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gridstep {importlib.metadata.version('gridstep')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Run power-converter and microgrid controllers in a fixed-step loop, against a timing budget.

    Exit status: 0 passed; 1 a check or budget failed; 2 bad input; 3 a fault; 130 interrupted.
    """


def run_app() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a terminal may have no µ
    warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
    try:
        app(prog_name="gridstep")
    except GridstepError as error:
        messages = error.problems if isinstance(error, InputError) else (str(error),)
        for message in messages:
            print(f"error: {message}", file=sys.stderr)
        sys.exit(error.exit_status)
    except SystemExit as leaving:
        if leaving.code == INTERRUPTED:
            leave_at_once(INTERRUPTED)
        raise
