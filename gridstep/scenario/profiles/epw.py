"""Reads an EnergyPlus weather file (EPW), whose columns have fixed places and no headings."""

from __future__ import annotations

import re

from gridstep.files.csv_tables import Table, make_table, read_rows
from gridstep_core.errors import InputError

_DATA_PERIODS = re.compile(r"^DATA PERIODS,[^,\n]*, *([0-9]*).*$", re.MULTILINE)
_HOUR, _MINUTE = 3, 4
# By place: the heading, and the number that stands for no value. An hour's Wh/m2 are its mean W/m2.
_COLUMNS = {
    6: ("Temperature (degC)", 99.9),
    8: ("Relative Humidity (%)", 999),
    9: ("Pressure (Pa)", 999_999),
    13: ("GHI (W/m2)", 9999),
    14: ("DNI (W/m2)", 9999),
    15: ("DHI (W/m2)", 9999),
    20: ("Wind Direction (deg)", 999),
    21: ("Wind Speed (m/s)", 999),
}


def is_weather_file(text: str) -> bool:
    return text.startswith("LOCATION,") and bool(_DATA_PERIODS.search(text))


def read_table(text: str) -> Table:
    """The data, with the years left out: they make up one typical year. Each time ends its row's interval."""
    periods = next(_DATA_PERIODS.finditer(text))
    rows = read_rows("\n" * text.count("\n", 0, periods.end()) + text[periods.end() :], ",")
    header = [""] * max((len(cells) for _, cells in rows), default=0)
    for line, cells in rows:
        if len(cells) <= max(_COLUMNS) or not all(re.fullmatch("[0-9]{1,2}", cell) for cell in cells[1:5]):
            raise InputError(f"line {line} is not a row of an EPW file; correct or remove it.")
        # Hour 1 lasts from 00:00 to 01:00. A file of whole hours may give their minute as 0 or as 60.
        minute = 60 if periods[1] == "1" else int(cells[_MINUTE])
        cells[_HOUR : _MINUTE + 1] = str(int(cells[_HOUR]) - 1), str(minute)
        for place, (_, no_value) in _COLUMNS.items():
            cells[place] = "" if re.sub(r"\.0*$", "", cells[place]) == str(no_value) else cells[place]
    header[1:5] = "Month", "Day", "Hour", "Minute"
    for place, (heading, _) in _COLUMNS.items():
        header[place : place + 1] = [heading]
    return make_table(header, rows, ",")
