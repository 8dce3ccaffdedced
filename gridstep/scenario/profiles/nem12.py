"""Reads one channel of an Australian meter data file (NEM12), which has records of several kinds and no headings."""

from __future__ import annotations

import re
from datetime import datetime, timedelta

from gridstep.files.csv_tables import Row, Table, make_table, read_rows
from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep_core.errors import InputError

_CHANNEL, _DAY, _QUALITY = "200", "300", "400"  # the kinds of record
_NMI, _SUFFIX, _UNIT, _MINUTES = 1, 4, 7, 8  # places in a channel's record
_UNITS = {
    (prefix + stem).lower(): prefix + stem
    for prefix in ("", "k", "M")
    for stem in ("Wh", "varh", "VAh", "W", "var", "VA", "V", "A")
}
_SAID_BY_FILE = ("last_column", "interval", "time_column", "stamp")


def is_meter_file(text: str) -> bool:
    """Some portals leave out the header record."""
    return bool(re.match(r"100,NEM12,|200,\w{10},.*\n300,[0-9]{8},", text))


def read_table(text: str, keys: ProfileKeys) -> Table:
    """A row for each interval of the channel whose suffix is `column`. Intervals of null quality are empty."""
    records = read_rows(text, ",")
    suffixes = sorted({cells[_SUFFIX] for _, cells in records if cells[0] == _CHANNEL and len(cells) > _SUFFIX})
    suffix = next((name for name in suffixes if name.casefold() == str(keys.column).casefold()), None)
    needless = [key for key in _SAID_BY_FILE if getattr(keys, key)]
    if not suffixes:
        raise InputError("this NEM12 file has no 200 record, which names a channel; export it again.")
    if suffix is None or needless:
        removal = f", and remove {', '.join(needless)}" * bool(needless)
        raise InputError(
            f"this is a NEM12 file, with the channels {', '.join(suffixes[:20])}; "
            f'give column = "{suffix or suffixes[-1]}"{removal}.'
        )
    rows: list[Row] = []
    channel: list[str] = []
    day: list[Row] = []
    for line, cells in records:
        try:
            if cells[0] == _CHANNEL:
                channel, day = cells if cells[_SUFFIX] == suffix else [], []
            elif cells[0] == _DAY and channel:
                rows += (day := _day_rows(line, cells, channel))
            elif cells[0] == _QUALITY and channel and cells[3].startswith("N"):
                for _, interval in day[int(cells[1]) - 1 : int(cells[2])]:
                    interval[2] = ""
        except (ValueError, IndexError, OverflowError):
            raise InputError(
                f"line {line}: this NEM12 record is incomplete, or does not fit its channel's interval; correct it."
            ) from None
    return make_table(["NMI", "time", suffix, "unit"], rows, ",")


def _day_rows(line: int, cells: list[str], channel: list[str]) -> list[Row]:
    minutes, midnight = int(channel[_MINUTES]), datetime.strptime(cells[1], "%Y%m%d")
    if minutes < 1 or 1440 % minutes:
        raise ValueError
    count, step = 1440 // minutes, timedelta(minutes=minutes)
    values, quality = cells[2 : 2 + count], cells[2 + count]
    if not quality[:1].isalpha() or any(value[:1].isalpha() for value in values):
        raise ValueError
    unit = _UNITS.get(channel[_UNIT].lower(), channel[_UNIT])
    spans = (f"{midnight + k * step} - {midnight + (k + 1) * step}" for k in range(count))
    return [
        (line, [channel[_NMI], span, "" if quality.startswith("N") else value, unit])
        for span, value in zip(spans, values, strict=True)
    ]
