"""Reads one channel of an Australian meter data file (NEM12), which has records of several kinds and no headings."""

from __future__ import annotations

import re
from datetime import datetime, timedelta

from gridstep.files.csv_tables import Row, Table, heading_key, make_table, read_rows
from gridstep.scenario.profiles.keys import ProfileKeys
from gridstep_core.errors import InputError

_CHANNEL, _DAY, _QUALITY = "200", "300", "400"  # the kinds of record
_NMI, _SUFFIX, _UNIT, _MINUTES = 1, 4, 7, 8  # places in a channel's record
_UNITS = {
    (prefix + stem).lower(): prefix + stem
    for prefix in ("", "k", "M")
    for stem in ("Wh", "varh", "VAh", "W", "var", "VA", "V", "A")
}
_SAID_BY_FILE = ("last_column", "interval", "time_column", "stamp", "time_zone")  # it has no summer time
_COMMENTS = re.compile(r"(?:\s*+#.*+)*+")
# Some portals leave out the header record, and a spreadsheet may add quotes or save semicolons.
_FIRST_RECORDS = re.compile(
    r'\s*+"?(?:100"?[,;]"?NEM1[23]"?[,;]|200"?[,;]"?\w{10,11}"?[,;].*\n\s*+"?300"?[,;]"?[0-9]{8}"?[,;])'
)


def is_meter_file(text: str) -> bool:
    return bool(_FIRST_RECORDS.match(_without_comments_above(text)))


def _without_comments_above(text: str) -> str:
    return _COMMENTS.sub(lambda comments: "\n" * comments[0].count("\n"), text, count=1)


def read_table(text: str, keys: ProfileKeys) -> Table:
    """A row for each interval of the channel whose suffix is `column`. Intervals of null quality are empty."""
    text = _without_comments_above(text)
    delimiter = ";" if ";" in text.lstrip()[:6] else ","
    records = read_rows(text, delimiter)
    if records[0][1][1:2] == ["NEM13"]:
        raise InputError("this NEM13 file has a meter's totals and no intervals; ask for the NEM12 file.")
    suffix = _suffix(records, keys)
    days = _days(records, suffix)
    meters = sorted({day[0][1][0] for day in days})
    if len(meters) > 1 and "nmi" not in map(heading_key, keys.where):
        raise InputError(
            f"the meters {', '.join(meters[:20])} each have a channel {suffix}; "
            f'choose one, as in where = {{ NMI = "{meters[0]}" }}.'
        )
    return make_table(["NMI", "time", suffix, "unit"], _in_order(days, keys), delimiter)


def _suffix(records: list[Row], keys: ProfileKeys) -> str:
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
    return suffix


def _days(records: list[Row], suffix: str) -> list[list[Row]]:
    days: list[list[Row]] = []
    channel: list[str] = []
    day: list[Row] = []
    for line, cells in records:
        try:
            if cells[0] == _CHANNEL:
                channel, day = cells if cells[_SUFFIX] == suffix else [], []
            elif cells[0] == _DAY and channel:
                days.append(day := _day_rows(line, cells, channel))
            elif cells[0] == _QUALITY and channel and cells[3].startswith("N"):
                first, last = int(cells[1]), int(cells[2])
                if not 1 <= first <= last <= len(day):
                    raise ValueError
                for _, interval in day[first - 1 : last]:
                    interval[2] = ""
        except (ValueError, IndexError, OverflowError):
            raise InputError(
                f"line {line}: this NEM12 record is incomplete, or does not fit its channel's interval; correct it."
            ) from None
    return days


def _in_order(days: list[list[Row]], keys: ProfileKeys) -> list[Row]:
    """Joined downloads may overlap, and come in any order."""
    chosen = {heading_key(nmi) for key, nmis in keys.where.items() if heading_key(key) == "nmi" for nmi in nmis}
    by_date: dict[tuple[str, str], list[Row]] = {}
    for day in days:
        line, (meter, span, *_) = day[0]
        known = by_date.setdefault((span[:10], meter), day)
        is_used = not chosen or heading_key(meter) in chosen
        if is_used and [cells for _, cells in known] != [cells for _, cells in day]:
            raise InputError(f"lines {known[0][0]} and {line} give different values for {span[:10]}; remove one.")
    return [row for key in sorted(by_date) for row in by_date[key]]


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
