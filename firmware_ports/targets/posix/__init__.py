"""A native process."""

from __future__ import annotations

from pathlib import Path

from firmware_ports.model import Model
from firmware_ports.targets import Build
from firmware_ports.targets.c import write_sources
from firmware_ports.toolchain import C_FLAGS, compile_and_keep_command


def build(model: Model, folder: Path) -> Build:
    sources = write_sources(model, folder, Path(__file__).parent)
    warnings = compile_and_keep_command(folder, ["gcc", *C_FLAGS, *sources, "-o", "firmware", "-lm"])
    product = folder / "firmware"
    return Build(product, [str(product.resolve())], warnings=warnings)
