"""The sources alone, for a board of the user's own. It needs no compiler."""

from __future__ import annotations

from pathlib import Path

from firmware_ports.model import Model
from firmware_ports.targets import Build
from firmware_ports.toolchain import RUNTIME, shipped_files, write_files


def write_sources(model: Model, folder: Path, board: Path | None = None) -> list[str]:
    """Returns the names of the C files."""
    files = shipped_files(RUNTIME, "*.[ch]") | model.files
    files |= shipped_files(board, "*.[ch]", "*.ld") if board else {}
    write_files(folder, files)
    return [name for name in files if name.endswith(".c")]


def build(model: Model, folder: Path) -> Build:
    write_sources(model, folder)
    return Build(folder / "gs_model.h")
