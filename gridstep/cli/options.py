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
Repeat = Annotated[int, typer.Option(min=1, max=100, metavar="N", help="Run N times, for steadier `compare` timing.")]
JUnitFile = Annotated[Path | None, typer.Option("--junit", metavar="FILE", help="Write the verdicts as JUnit XML.")]
