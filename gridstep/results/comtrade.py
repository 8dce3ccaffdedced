"""Writes a recording as COMTRADE (IEEE C37.111): a text file of channels, and a binary file of scaled integers."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from gridstep.results.recording import Recording
from gridstep.results.result import Result, open_recording
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, Ints
from gridstep_core.signals import element_names

_MAX_COUNT = 2**32 - 2  # of a sample number or a time stamp


@dataclass(frozen=True)
class Revision:
    year: int
    file_type: str
    integer: str
    name_length: int

    @property
    def largest(self) -> int:
        """The integer below its negative stands for a missing value."""
        return int(np.iinfo(self.integer).max)


REVISIONS = {"comtrade": Revision(2013, "BINARY32", "<i4", 128), "comtrade1999": Revision(1999, "BINARY", "<i2", 64)}


def file_pair(path: Path) -> list[Path]:
    """The two files that a name stands for."""
    if path.suffix.lower() == ".cff" or not path.name:
        raise InputError(f"{path}: COMTRADE is written as a .cfg and a .dat file; give a name that ends in .cfg.")
    stem = path.stem if path.suffix.lower() in (".cfg", ".dat") else path.name
    endings = (".CFG", ".DAT") if path.suffix in (".CFG", ".DAT") else (".cfg", ".dat")
    return [path.with_name(stem + ending) for ending in endings]


def _tables(recording: Recording) -> Iterator[tuple[Ints, Floats]]:
    for chunk in recording.chunks(list(recording.columns)):
        yield chunk.steps, np.hstack([values.reshape(len(values), -1) for values in chunk.values.values()])


def _field(text: str, length: int) -> str:
    """The format has no way to quote a comma, and older readers know only ASCII."""
    plain = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).replace("μ", "u").replace("Ω", "ohm")
    return re.sub(r"[^ -~]", "_", plain.replace(",", ";"))[:length]


def _scaling(lowest: Floats, highest: Floats, largest: int) -> tuple[Floats, Floats]:
    """value = gain × integer + offset. With a power of two and a multiple of it, whole numbers stay whole."""
    span = np.maximum(highest / 2 - lowest / 2, np.maximum(np.maximum(-lowest, highest) * 2.0**-20, 1e-30))
    gain = np.exp2(np.ceil(np.log2(span / (largest - 1))))
    return gain, np.round((lowest / 2 + highest / 2) / gain) * gain


def _line_frequency_hz(result: Result) -> float:
    """That of the first block that has one, else 0."""
    fields = (block["fields"].get("frequency", {}) for block in result.summary["scenario"]["blocks"].values())
    return next((f["value"] for f in fields if f.get("unit") == "Hz" and isinstance(f.get("value"), float)), 0.0)


def write_comtrade(result: Result, revision: Revision, config_path: Path, data_path: Path) -> None:
    recording = open_recording(result)
    channels = [(name, c.unit) for c in recording.columns.values() for name in element_names(c.name, c.shape)]
    names = [_field(name, revision.name_length) for name, _ in channels]
    if len(set(names)) < len(names):
        raise InputError(f"two signals have the same first {revision.name_length} ASCII characters; rename one.")
    lowest, highest = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    count, last_step, stamp_steps = 0, 0, recording.every_steps
    for steps, table in _tables(recording) if names else ():
        lowest = np.minimum(lowest, table.min(axis=0, where=np.isfinite(table), initial=np.inf))
        highest = np.maximum(highest, table.max(axis=0, where=np.isfinite(table), initial=-np.inf))
        count, last_step = count + len(steps), int(steps[-1])
        stamp_steps = math.gcd(stamp_steps, int(np.gcd.reduce(steps)))  # a fault adds a row between two others
    if not count or last_step // stamp_steps >= _MAX_COUNT:
        raise InputError(f"COMTRADE holds from 1 to {_MAX_COUNT:,} samples of some signal; export as parquet.")
    lowest, highest = np.where(lowest <= highest, [lowest, highest], 0.0)
    gains, offsets = _scaling(lowest, highest, revision.largest)

    row = np.dtype([("number", "<u4"), ("stamp", "<u4"), ("values", revision.integer, (len(names),))])
    with data_path.open("wb") as file:
        for steps, table in _tables(recording):
            rows = np.empty(len(steps), row)
            rows["number"] = file.tell() // row.itemsize + 1 + np.arange(len(steps))
            rows["stamp"] = steps // stamp_steps
            rows["values"] = np.where(np.isfinite(table), np.round((table - offsets) / gains), -revision.largest - 1)
            file.write(rows.tobytes())

    stamp_s = recording.timebase.time_of(stamp_steps)
    is_even = last_step // stamp_steps == count - 1  # else the time stamps rule
    started = datetime.fromisoformat(result.summary["started"])
    zone = f"{started:%z}"
    zone = f"{zone[0]}{int(zone[1:3])}{'' if zone[3:5] == '00' else 'h' + zone[3:5]}"
    lines = [
        f"{_field(result.summary['scenario']['title'], 64)},Gridstep,{revision.year}",
        f"{len(names)},{len(names)}A,0D",
        *(
            f"{i + 1},{names[i]},,{_field(name.partition('.')[0], 64)},{_field(unit, 32) or 'NONE'},"
            f"{gains[i]:.17g},{offsets[i]:.17g},0,{-revision.largest},{revision.largest},1,1,P"
            for i, (name, unit) in enumerate(channels)
        ),
        f"{_line_frequency_hz(result):g}",
        *(["1", f"{1 / stamp_s:.15g},{count}"] if is_even else ["0", f"0,{count}"]),
        *[f"{started:%d/%m/%Y,%H:%M:%S.%f}"] * 2,
        revision.file_type,
        f"{stamp_s * 1e6:.15g}",
        *([f"{zone},{zone}", "F,3"] if revision.year >= 2013 else []),  # F,3: not from a synchronised clock
    ]
    config_path.write_bytes("".join(f"{line}\r\n" for line in lines).encode("ascii"))
