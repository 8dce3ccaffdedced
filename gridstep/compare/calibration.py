"""Times a fixed piece of work between the steps of a run, so that the host's speed can be told from a block's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gridstep_core.loop.program import Program


def attach(program: Program, on_compile: Callable[[str], None]) -> None:
    """Call it before the run."""


def summarise(program: Program) -> dict[str, Any] | None:
    """The `calibration` object of a result, or None if the run was not calibrated."""
    return None
