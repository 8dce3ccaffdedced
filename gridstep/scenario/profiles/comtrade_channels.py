"""A profile from one channel of a COMTRADE record [IEEE C37.111], such as a fault recorder's waveform."""

from __future__ import annotations

import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from gridstep.files.text_files import read_text
from gridstep.files.unit_names import fitting, symbols
from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep.scenario.profiles.values import Profile
from gridstep_core.errors import InputError, located, suggest
from gridstep_core.fields import Floats
from gridstep_core.units import conversion_factor, format_quantity

SUFFIXES = (".cfg", ".cff")
_KEYS = {"signal", "file", "column", "hold", "unit", "scale"}
_MISSING_IN_ASCII = (99_999, 999_999)
_BLANK = re.compile(r",\s*+(?:,|$)")
_MOST_VALUES = 50_000_000
_MOST_MEBIBYTES = 512


def load_record(path: Path) -> Any:
    """A .cfg file with the .dat beside it, or a .cff file that holds both."""
    import comtrade

    options = {"use_numpy_arrays": True, "use_double_precision": True, "ignore_warnings": True}
    try:
        is_combined = path.suffix.lower() == ".cff"
        text = (
            path.read_bytes().decode("latin-1").partition("\n")[2] if is_combined else read_text(path, _MOST_MEBIBYTES)
        )
        header, record = comtrade.Cfg(**options), comtrade.Comtrade(**options)
        header.read(text)
        if header.sample_rates[-1][1] * (header.channels_count + 1) > _MOST_VALUES:
            raise InputError(f"it declares more than {_MOST_VALUES:,} values; save a shorter part of it.")
        if is_combined:
            return record.load(str(path))
        data = path.with_suffix(".DAT" if path.suffix.isupper() else ".dat")
        if not data.is_file():
            raise InputError(f"{data.name} cannot be read; put it beside this file.")
        with located(data.name):
            samples = read_text(data, _MOST_MEBIBYTES) if header.ft.strip().upper() == "ASCII" else data.read_bytes()
        record.read(text, _with_blanks_as_nan(samples, header.analog_count) if isinstance(samples, str) else samples)
        if (count := _sample_count(samples, header)) > record.total_samples:
            raise InputError(
                f"{data.name} has {count:,} samples, but this file declares {record.total_samples:,}; "
                "correct the number after its last sample rate."
            )
        return record
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read ({error.strerror}); check `file`.") from None
    except InputError:
        raise
    except (comtrade.ComtradeError, ValueError, LookupError, TypeError, ArithmeticError, struct.error) as error:
        raise InputError(f"this is no valid COMTRADE record ({error}); export it again.") from None


def _with_blanks_as_nan(samples: str, analog_count: int) -> str:
    """An empty field is a missing sample, which the package takes only in a record of 1991."""

    def filled(line: str) -> str:
        cells = line.split(",")
        cells[2 : 2 + analog_count] = [cell.strip() or "nan" for cell in cells[2 : 2 + analog_count]]
        return ",".join(cells)

    return "\n".join(filled(line) if _BLANK.search(line) else line for line in samples.splitlines())


def _sample_count(samples: str | bytes, header: Any) -> int:
    if isinstance(samples, str):
        return sum("," in line for line in samples.splitlines())
    width = 2 if header.ft.strip().upper() == "BINARY" else 4
    row = np.dtype(f"u4,V{4 + width * header.analog_count + 2 * -(-header.status_count // 16)}")
    numbers = np.frombuffer(samples, row, len(samples) // row.itemsize)["f0"].astype(int)
    return 1 + int(np.argmin(np.append(np.diff(numbers) == 1, False)))  # some recorders pad the file


def read_channel(record: Any, keys: ProfileKeys, unit: str) -> Profile:
    """In primary values, with the first sample at t = 0."""
    if foreign := sorted(keys.model_fields_set - _KEYS):
        raise InputError(f"{foreign[0]}: a COMTRADE record has its own times and values; remove this key.")
    index, analog_count = _channel_index(record, keys.column), record.analog_count
    times_s = np.array(record.time, float)
    if not len(times_s) or not (np.diff(times_s) > 0).all():
        raise InputError(
            "its data end before the samples that it declares, or their times do not rise; export it again."
        )
    times_s -= times_s[0]
    if index < analog_count:
        channel = record.cfg.analog_channels[index]
        values, how = _primary_values(_analog_values(record, index), channel, keys, unit)
        times_s += channel.skew * 1e-6
    else:
        channel = record.cfg.status_channels[index - analog_count]
        values, how = np.array(record.status[index - analog_count], float), "as 0 and 1"
    is_known = np.isfinite(values := values * keys.scale)
    if not is_known.any():
        raise InputError(f"channel '{channel.name}' has no value; choose another.")
    gaps = np.count_nonzero(~is_known)
    warnings = [f"channel '{channel.name}' lacks {gaps:,} samples, which are bridged."] * bool(gaps)
    hold = index >= analog_count if keys.hold is None else keys.hold
    extremes = " to ".join(format_quantity(pick(values[is_known]) + 0.0, unit) for pick in (np.min, np.max))
    reading = (
        f"channel '{channel.name}' {how}: {is_known.sum():,} values from {extremes}, "
        f"{'held' if hold else 'interpolated'}, up to t = {format_quantity(times_s[-1], 's')}."
    )
    return Profile(times_s[is_known], values[is_known], hold, reading, warnings)


def _channel_index(record: Any, column: str | int) -> int:
    """Numbers count from 1 through the analog channels, and on through the status channels."""
    names = [name.strip() for name in (*record.analog_channel_ids, *record.status_channel_ids)]
    if isinstance(column, int):
        if column > len(names):
            raise InputError(f"column: it has only {len(names)} channels.")
        return column - 1
    matches = [index for index, name in enumerate(names) if name.casefold() == column.strip().casefold()]
    if not matches:
        raise InputError(f"column: it has no channel '{column}'. {suggest(column, names)}")
    if len(matches) > 1:
        raise InputError(
            f"column: channels {matches[0] + 1} and {matches[1] + 1} are called '{column}'; give a number."
        )
    return matches[0]


def _analog_values(record: Any, index: int) -> Floats:
    """NaN is a missing sample. The package knows only one of the codes for that, and only with no blank before it."""
    channel, values = record.cfg.analog_channels[index], np.array(record.analog[index], float)
    for code in _MISSING_IN_ASCII if record.cfg.ft.strip().upper() == "ASCII" else ():
        if code > channel.cmax and channel.a:
            values[values == channel.a * code + channel.b] = np.nan
    return values


def _primary_values(values: Floats, channel: Any, keys: ProfileKeys, unit: str) -> tuple[Floats, str]:
    written = channel.uu.strip() if keys.unit is None else keys.unit
    how = f"in {written}" if written else "without a unit"
    if written:
        try:
            values = values * conversion_factor(fitting(written, unit, written.isupper()) or symbols(written), unit)
        except InputError as error:
            raise InputError(f"channel '{channel.name}': {error} To say what it is in, give `unit`.") from None
    if channel.pors.strip().upper() == "S":
        if not (channel.primary > 0 and channel.secondary > 0):
            raise InputError(f"channel '{channel.name}' holds secondary values, but no ratio; correct its line.")
        ratio = channel.primary / channel.secondary
        values, how = values * ratio, f"{how}, times its transformer's ratio of {ratio:g}"
    return values, how
