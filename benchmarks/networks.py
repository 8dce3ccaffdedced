"""What the network benchmarks share: scenarios written from their tables."""

import json
from pathlib import Path

STEP = 100e-6


def write_scenario(path, duration, tables):
    """`tables` has each section's keys or named tables. Timing is not judged."""
    timing = {"max_overruns": "100 %", "max_in_a_row": 10**12}
    sections = {"run": {"step": STEP, "duration": duration}, "timing": timing} | tables
    lines = ["format = 1"]
    for section, table in sections.items():
        lines += [f"[{section}]", *(f"{key} = {_toml(value)}" for key, value in table.items())]
    Path(path).write_text("\n".join(lines), encoding="utf-8")
    return path


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {_toml(inner)}' for key, inner in value.items()) + "}"
    return json.dumps(value)
