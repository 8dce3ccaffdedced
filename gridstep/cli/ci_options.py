"""Arguments of the commands that CI calls."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

Repeat = Annotated[int, typer.Option(min=1, max=100, metavar="N", help="Run N times, for steadier `compare` timing.")]
JUnitFile = Annotated[Path | None, typer.Option("--junit", metavar="FILE", help="Write the verdicts as JUnit XML.")]
