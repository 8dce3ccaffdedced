"""Arguments that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a name from `gridstep list`.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME.FIELD=VALUE", help="Override a value of the scenario. May be repeated."),
]
ResultFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder that `gridstep run` wrote.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is already there.")]
