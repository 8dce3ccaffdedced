"""Ends of intervals, units beside the header, and the keys that messages advise. The files are written here."""

import random
import re
import tomllib
from datetime import datetime, timedelta

import numpy as np
import pytest

from gridstep import InputError
from tests.gridstep.files.readers import column
from tests.networks import scenario_of
from tests.support import write

MIDNIGHT = datetime(2024, 6, 13)
HOURS = [(f"2024-06-{13 + k // 24}", k % 24 + 1, (7 * k) % 5 + 1) for k in range(48)]  # a day, its hour's end, kWh
KILOWATTS = [1e3 * energy for *_, energy in HOURS]


def hourly(header, row):
    ends = (MIDNIGHT + timedelta(hours=k + 1) for k in range(48))
    rows = (row.format(day=d, hour=h, value=v, end=end) for (d, h, v), end in zip(HOURS, ends, strict=True))
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Time,x (kWh)", "{day},{hour:02}:00,{value}"),
        ("Date,Hour,x (kWh)", "{day},{hour},{value}"),
        ("Ende,x (kWh)", "{end:%d.%m.%Y %H:%M},{value}"),
        ("Time (end of interval),x (kWh)", "{end},{value}"),
        ("period_end,x (kW)", "{end},{value}"),
        ("PeriodEnd,x (kW)", "{end},{value}"),
        ("Hour Ending,x (kW)", "{day} {hour:02}:00,{value}"),
        ("Date,HourEnding,x (kW)", "{day},{hour},{value}"),
        ("Read Date and End Time,x (kW)", "{end},{value}"),
    ],
)
@pytest.mark.parametrize("keys", [{}, {"start": "2024-06-13"}])
def test_a_value_stamped_at_its_end_is_held_over_the_interval_before(header, row, keys):
    found = column(hourly(header, row), "x", **keys)
    assert found.times_s.tolist() == [3600 * k for k in range(48)] and found.hold and not found.warnings
    assert found.values == pytest.approx(KILOWATTS)


@pytest.mark.parametrize(
    ("header", "row"), [("Hour", "{hour}"), ("time [hh:mm]", "{hour}:00"), ("day,hour", "1,{hour}")]
)
def test_energies_of_the_hours_1_to_24_with_no_date_begin_at_zero(header, row):
    text = "\n".join(hourly(f"{header},x (kWh)", row + ",{value}").split("\n")[:25])
    assert column(text, "x").times_s.tolist() == [3600 * k for k in range(24)]


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("period_end,x (kW)", {"time_column": "period_end"}),
        ("period_end,x (kW)", {"hold": False}),
        ("time (end),x (kW)", {}),
        ("time,x (kWh)", {}),
    ],
)
def test_where_ends_are_in_doubt_the_times_stay_and_a_warning_names_stamp(header, keys):
    text, keys = hourly(header, "{end},{value}"), keys | {"start": "2024-06-13"}
    found = column(text, "x", **keys)
    assert found.times_s[0] == 3600 and found.hold == ("kWh" in header) and 'stamp = "end"' in found.warnings[0]
    for stamp, first_s in (("end", 0), ("start", 3600)):
        found = column(text, "x", stamp=stamp, **keys)
        assert found.times_s[0] == first_s and not found.warnings


def test_a_unit_in_a_row_above_a_whole_header_only_warns():
    found = column(",load_kW,load_kW\ntime,mean,max\n0,2,3\n1,4,5\n", "mean")
    assert found.values.tolist() == [2, 4] and 'give unit = "kW"' in found.warnings[0]


def meter(readings):
    return "t,x (kWh)\n" + "".join(f"{3600 * k},{reading}\n" for k, reading in enumerate(readings))


def test_a_counter_that_resets_is_read_and_one_that_drops_out_is_refused():
    sunny, cloudy = [0, 1, 3, 6, 8, 9, 9], [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.5]
    with pytest.raises(InputError, match="keeps rising"):
        column(meter(cloudy + sunny), "x")
    found = column(meter(cloudy + sunny + sunny), "x", energy="cumulative")
    assert found.values.sum() == pytest.approx(18.5e3) and found.values.min() == 0 and not found.warnings
    found = column(meter([40, 42, 44, 1, 3]), "x", energy="cumulative")
    assert found.values.tolist() == [2e3, 2e3, 1e3, 2e3] and found.warnings[0].startswith("line 5: the meter starts")
    for readings in ([1200, 1202, 0, 1206, 1208], [1200, 1202, 0, 0, 1208], [1200, 1202, 1100, 1102]):
        with pytest.raises(InputError, match="line 4: the meter's reading falls"):
            column(meter(readings), "x", energy="cumulative")


def test_a_value_out_of_range_names_its_line_and_missing():
    sun = {"signal": "pv.irradiance", "file": str(write("p.csv", "t,G\n0,1\n1,-999\n2,1\n")), "column": "G"}
    tables = {"network": {"voltage": 400, "plant": "quasi_static"}, "buses": {"a": {}}, "grids": {"g": {"bus": "a"}}}
    tables |= {"solar": {"pv": {"bus": "a", "rating": 1e4}}}
    with pytest.raises(InputError, match=r'line 3: .*out of range.*give missing = \["-999"\]'):
        scenario_of(2, 1, **tables, profiles={"sun": sun})
    scenario_of(2, 1, **tables, profiles={"sun": sun | {"missing": ["-999"]}})


def nem12(*records):
    return "\n".join(["100,NEM12,202406150000,A,B", *records, "900"])


def day_record(day, values, quality="A"):
    return f"300,{day},{','.join(map(str, values))},{quality},,,20240615000000,"


def test_nem12_is_read_by_channel_without_its_null_intervals():
    text = nem12(
        "200,6000000001,E1B1,1,B1,N1,7,WH,15,",
        day_record(20240613, [250] * 96),
        "200,6000000001,E1B1,2,E1,N2,7,KWH,30,",
        day_record(20240613, [1, 2] * 24, "V"),
        *("400,1,46,A,,", "400,47,48,N,,"),
        day_record(20240614, [3, 1] * 24),
    )
    assert column(text, "B1").values.tolist() == [1e3] * 96
    found = column(text, "E1", missing="")
    assert found.values.tolist() == [2e3, 4e3] * 23 + [6e3, 2e3] * 24 and found.times_s[46] == 86_400
    with pytest.raises(InputError, match="line 3: this NEM12 record"):
        column(text.replace("WH,15", "WH,30"), "B1")


# Each layout is a header, a row, a column and the keys that a newcomer tries. `w` is the true power in W.
LAYOUTS = [
    ("entity_id,state,last_changed", "sensor.house_power_kw,{kw},{t:%FT%TZ}", "state", {}),
    ("entity_id,state,last_changed", "sensor.grid_energy_kwh,{count_kwh},{t:%FT%TZ}", "state", {}),
    (",load_kw,load_kw\n,mean,max\ntime,,", "{t},{kw},9", 2, {}),
    (",load_kw,load_kw\n,mean,max\ntime,,", "{t},{kw},9", "mean", {}),
    ("what,load_kw,load_kw\nhow,mean,max\ntime,,", "{t},{kw},9", 2, {}),
    ("what,load_kw,load_kw\nhow,mean,max\ntime,,", "{t},{kw},9", "mean", {}),
    (";Yield;Power\n;Counter;Analog\ndd.MM.yyyy HH:mm;kWh;kW", "{t:%d.%m.%Y %H:%M};7,5;{w}e-3", "Power", {}),
    ("Zeit,P (W)", '{t:%d.%m.%Y %H:%M},"{grouped}"', "P", {}),
    ("Date/time UTC,Active energy Wh (A)", "{t},{wh}", 2, {}),
    ("time,Energy (x)", "{t},{kwh}", 2, {}),
    (",table,_start,_stop,_time,_value", ",0,2024-06-01T00:00:00Z,2024-07-01T00:00:00Z,{t:%FT%TZ},{w}", "_value", {}),
    ("Query start,logged,P", "2024-06-01 00:00,{t},{w}", "P", {}),
    ("Date;Heure;P", "{t:%d/%m/%Y;%Hh%M};{w}", "P", {}),
    ("Date;Heure;P", "{t:%d/%m/%Y;%Hh%M};{w}", "P", {"time_format": "%Hh%M"}),
    ("Date;Heure;P", "{t:%d/%m/%Y;%Hh%M};{w}", "P", {"time_format": "%d/%m/%Y %Hh%M"}),
    ("Heure;P;Date", "{t:%Hh%M};{w};{t:%Y%m%d}", "P", {"time_format": "%Y%m%d %Hh%M", "time_column": [3, 1]}),
    ("Date,Time,P", "{t:%Y-%j,%H:%M},{w}", "P", {"time_format": "%Y-%j %H:%M"}),
    ("Year,DOY,Time,P", "{t:%Y,%j,%H%M},{w}", "P", {"time_format": "%Y %j %H%M"}),
    ("Year,Day,Time,P", "{t:%Y,%j,%H%M},{w}", "P", {"time_format": "%H%M"}),
    ("Date\tTime\tP", "{t:%m/%d/%Y\t%I:%M:%S %p}.250\t{w}", "P", {"time_format": "%m/%d/%Y %I:%M:%S %p.%f"}),
    ("Date\tTime\tP", "{t:%m/%d/%Y\t%I:%M:%S %p}.250\t{w}", "P", {"time_format": "%I:%M:%S %p.%f"}),
    *(("time,P", "{unix}" + "000" * k + ",{w}", "P", keys) for k in (1, 2, 3) for keys in ({}, {"time_unit": "s"})),
    ("time,P", "{unix}000000000,{w}", "P", {"time_unit": "ms"}),
    ("time,Daily yield (kWh)", "{t},{today_kwh}", 2, {}),
    ("NEM12", "", 3, {"last_column": 50, "time_column": 2, "interval": "30 min"}),
]


def export(header, row, watts):
    """Two days of half hours."""
    if header == "NEM12":
        days = (day_record(20240613 + k, watts[48 * k : 48 * k + 48] / 2e3) for k in range(2))
        return nem12("200,6000000001,E1,1,E1,N1,7,KWH,30,", *days)
    rows = []
    for k, w in enumerate(watts.tolist()):
        cells = {"t": MIDNIGHT + k * timedelta(minutes=30), "unix": 1718236800 + 1800 * k, "w": w, "kw": w / 1e3}
        cells |= {"wh": w / 2, "kwh": w / 2e3, "grouped": f"{w:,}".replace(",", ".")}
        cells |= {"count_kwh": 12e3 + watts[:k].sum() / 2e3, "today_kwh": watts[k - k % 48 : k].sum() / 2e3}
        rows.append(row.format(**cells))
    return "\n".join([header, *rows])


def follow_advice(text, heading, keys):
    """Gives the first key that each refusal or warning advises, and removes those that it says to remove."""
    for _ in range(4):
        try:
            found = column(text, heading, **keys)
            if not found.warnings:
                return found
            message = found.warnings[0]
        except InputError as error:
            message = str(error)
        advised = re.search(r'\b[a-z_]+ = (?:"[^"]*"|\[[^\]]*\]|[0-9]+)', message)
        assert advised, message
        removed = re.findall(r"\w+", message.partition(" remove ")[2])
        keys = {key: value for key, value in keys.items() if key not in removed} | tomllib.loads(advised[0])
        heading = keys.pop("column", heading)
    raise AssertionError(f"the advice leads nowhere: {message}")


@pytest.mark.parametrize("number", range(len(LAYOUTS)))
def test_following_the_advice_gives_the_true_power(number):
    header, row, heading, keys = LAYOUTS[number]
    for seed in range(3):
        draw = random.Random(100 * number + seed)
        watts = np.array([0 if k % 48 > 44 else draw.randrange(100, 5000, 10) for k in range(96)])
        text = export(header, row, watts)
        if "{w}" in row and seed:  # and a cell with no value
            gap = draw.choice(["", "unavailable", "-999", "+9.9100E+37"])
            lines, blank = text.split("\n"), export(header, re.sub(r"\{w\}(e-3)?", gap, row), watts)
            lines[-2] = blank.split("\n")[-2]
            text = "\n".join(lines)
        found = follow_advice(text, heading, keys)
        assert len(found.values) >= 95 and found.times_s[:94].tolist() == [1800 * k for k in range(94)]
        assert found.values[:94] == pytest.approx(watts[:94], abs=1e-6)
