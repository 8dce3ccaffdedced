"""Profiles in the forms that services and instruments export. pvlib's readers are the reference where it has one."""

import importlib.util
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pvlib import iotools

from gridstep.studies import KINDS
from tests.gridstep.files.readers import column
from tests.support import cli, write

PVLIB_DATA = Path(importlib.util.find_spec("pvlib").origin).with_name("data")
HOUR = timedelta(hours=1)
YEARS = (2011, 2016, 2007, 2007, 2019, 2005, 2012, 2020, 2008, 2009, 2015, 2010)


def sun(count):
    return np.random.default_rng(1).uniform(0, 1000, count).round(1)


def typical_hours():
    moments = (datetime(2001, 1, 1) + k * HOUR for k in range(8760))
    return [moment.replace(year=YEARS[moment.month - 1]) for moment in moments]


def assert_like(profile, series):
    assert profile.times_s.tolist() == (series.index - series.index[0]).total_seconds().tolist()
    assert profile.values.tolist() == series.tolist()
    assert not profile.warnings


def pairs(profile):
    return [(round(time_s, 9), round(value, 9)) for time_s, value in zip(profile.times_s, profile.values, strict=True)]


@pytest.mark.parametrize(
    ("name", "heading", "unit", "theirs"),
    [("723170TYA.CSV", "GHI", "W/m2", "ghi"), ("703165TY.csv", "Wspd (m/s)", "m/s", "wind_speed")],
)
def test_tmy3(name, heading, unit, theirs):
    reference, _ = iotools.read_tmy3(PVLIB_DATA / name, coerce_year=2001)
    assert_like(column(PVLIB_DATA / name, heading, unit), reference[theirs])


def test_one_day_of_a_typical_year():
    reference, _ = iotools.read_tmy3(PVLIB_DATA / "723170TYA.CSV", coerce_year=2001)
    profile = column(PVLIB_DATA / "723170TYA.CSV", "GHI", "W/m2", start="2024-06-21", stamp="end")
    assert profile.hold
    assert profile.values[profile.times_s == 11 * 3600] == reference["ghi"]["2001-06-21 12:00"]


PVGIS_PLACE = "Latitude (decimal degrees):\t47.100\nLongitude (decimal degrees):\t9.500\nElevation (m):\t455\n"


def test_pvgis_hourly():
    moments = [datetime(2020, 2, 28, 0, 10) + k * HOUR for k in range(72)]
    rows = "".join(f"{t:%Y%m%d:%H%M},{4 * g},{g},12.5,3.1,1.9,0.0\n" for t, g in zip(moments, sun(72), strict=True))
    legend = (
        "\nP: Output of the array (W)\nG(i): Sunlight on the plane (tilted, fixed) (W/m2)\n\n\nPVGIS (c) EU, 2001-2024"
    )
    head = "Radiation database:\tPVGIS-SARAH3\n\n\nSlope: 30 deg. \ntime,P,G(i),H_sun,T2m,WS10m,Int\n"
    path = write("pvgis.csv", PVGIS_PLACE + head + rows + legend)
    reference, _ = iotools.read_pvgis_hourly(path, map_variables=False)
    assert_like(column(path, "G(i)", "W/m2"), reference["G(i)"])
    assert_like(column(path, "P"), reference["P"])
    assert (
        column(write("kw.csv", path.read_text().replace("(W)", "(kW)")), "P").values[0] == 1000 * reference["P"].iloc[0]
    )


def test_pvgis_typical_year():
    months = "month,year\n" + "".join(f"{month},{year}\n" for month, year in enumerate(YEARS, 1))
    rows = "".join(f"{t:%Y%m%d:%H%M},4.2,{g},-0.0,2.1\n" for t, g in zip(typical_hours(), sun(8760), strict=True))
    legend = "\nG(h): Sunlight on the ground (W/m2)\nWS10m: Wind at 10 m (m/s)\n\nPVGIS (c) EU, 2001-2024\n"
    path = write("tmy.csv", PVGIS_PLACE + months + "time(UTC),T2m,G(h),Gb(n),WS10m\n" + rows + legend)
    reference, _ = iotools.read_pvgis_tmy(path, map_variables=False)
    reference.index = reference.index.map(lambda moment: moment.replace(year=2001))
    assert_like(column(path, "G(h)", "W/m2"), reference["G(h)"])


def nsrdb(moments):
    rows = "".join(
        f"{t.year},{t.month},{t.day},{t.hour},{t.minute},{g},{g / 100:.1f},,,\n"
        for t, g in zip(moments, sun(len(moments)), strict=True)
    )
    return write(
        "nsrdb.csv",
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,GHI Units,Wind Speed,Version\n"
        f"NSRDB,1,39.7,-105.2,-7,1800,-7,w/m2,m/s,v4\nYear,Month,Day,Hour,Minute,GHI,Wind Speed,,,\n{rows}",
    )


def test_nsrdb():
    path = nsrdb([datetime(2018, 12, 30) + k * HOUR / 2 for k in range(200)])
    reference, _ = iotools.read_nsrdb_psm4(path)
    assert_like(column(path, "GHI", "W/m2"), reference["ghi"])
    assert_like(column(path, "Wind Speed", "m/s"), reference["wind_speed"])
    assert column(nsrdb(typical_hours()), "GHI", "W/m2").times_s.tolist() == list(range(0, 8760 * 3600, 3600))


def test_a_leap_day_that_is_left_out_is_pointed_out():
    path = nsrdb([datetime(2020, 2, 28, 22), datetime(2020, 2, 28, 23), datetime(2020, 3, 1)])
    assert "typical_year = true" in column(path, "GHI", "W/m2").warnings[0]
    assert column(path, "GHI", "W/m2", typical_year=True).times_s.tolist() == [0, 3600, 7200]


def test_pvwatts():
    text = (
        '"PVWatts: Hourly PV Performance Data"\n"Lat (deg N):","39.73"\n"DC System Size (kW):","4"\n\n'
        '"Month","Day","Hour","Plane of Array Irradiance (W/m^2)","AC System Output (W)"\n'
        '"2","28","23","0","0"\n"3","1","0","5.5","20"\n"3","1","1","7","30"\n"Totals"," "," ","12.5","50"\n'
    )
    assert pairs(column(text, "AC System Output")) == [(0, 0), (3600, 20), (7200, 30)]
    assert column(text, "Plane of Array Irradiance", "W/m2").values.tolist() == [0, 5.5, 7]


@pytest.mark.parametrize("first", ["2023-03-25 23:00", "2023-10-28 22:00"])
@pytest.mark.parametrize("step", ["15min", "1h"])
def test_entso_e_across_the_change_of_clocks(first, step):
    """The older portal has empty rows for the hour that is skipped; the newer one names the zone near a change."""
    moments = pd.date_range(first, periods=20, freq=step, tz="UTC").tz_convert("Europe/Berlin")
    old, new = [], []
    for k, start in enumerate(moments):
        local, end = start.tz_localize(None), start + moments.freq
        if (start.month, start.hour, start.minute) == (3, 3, 0):
            old.append('"26.03.2023 02:00 - 26.03.2023 03:00","",""')
        old.append(f'"{local:%d.%m.%Y %H:%M} - {local + moments.freq:%d.%m.%Y %H:%M}","N/A","{100 + k}"')
        zone = " (%Z)" * (1 <= start.hour <= 3)
        new.append(f'"{start:%d/%m/%Y %H:%M{zone}} - {end:%d/%m/%Y %H:%M{zone}}","BZN|AT","{100 + k}"')
    for header, rows in (
        ('"Time (CET/CEST)","Load Forecast [MW] - BZN|AT","Actual Total Load [MW] - BZN|AT"', old),
        ('"MTU (CET/CEST)","Area","Actual Total Load (MW)"', new),
    ):
        profile = column("\n".join([header, *rows]), "Actual Total Load", scale="0.1 %")
        assert_like(profile, pd.Series(1e3 * (100 + np.arange(20)), moments))
        assert profile.hold


METERS = {
    "start and end": (
        "Used (kWh), Start, End\n0.3, 2031-04-02T23:00+01:00, 2031-04-02T23:30+01:00\n"
        "0.7, 2031-04-02T23:30+01:00, 2031-04-03T00:00+01:00\n0.2, 2031-04-03T00:00+01:00, 2031-04-03T00:30+01:00",
        "Used",
        {},
    ),
    "green button": (
        "Name,A B\nAccount Number,17\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST\n"
        "Electric usage,2031-04-02,23:00,23:29,0.3,kWh,$0.1\nGas usage,2031-04-02,23:00,23:59,9,therms,$1\n"
        "Electric usage,2031-04-02,23:30,23:59,0.7,kWh,$0.2\nElectric usage,2031-04-03,00:00,00:29,0.2,kWh,$0.1",
        "USAGE",
        {"where": {"TYPE": "Electric usage"}},
    ),
    "german": (
        "Datum;von;bis;Verbrauch in kWh\n02.04.2031;23:00;23:30;0,3\n02.04.2031;23:30;00:00;0,7\n"
        "03.04.2031;00:00;00:30;0,2\nSumme;;;1,2",
        "Verbrauch in kWh",
        {},
    ),
    "range of times": (
        "Date,Time,Wh\n2031-04-02,23:00-23:30,300\n2031-04-02,23:30-24:00,700\n2031-04-03,00:00-00:30,200",
        "Wh",
        {},
    ),
    "one stamp": (
        "timestamp,import_kWh\n2031-04-02 23:00,0.3\n2031-04-02 23:30,0.7\n2031-04-03 00:00,0.2",
        "import_kWh",
        {},
    ),
    "newest first": (
        "Meter,Value,Read Date and End Time\n7,0.4,14-04-2031 00:30\n7,1.4,14-04-2031 00:00\n7,0.6,13-04-2031 23:30",
        "Value",
        {"unit": "kW", "stamp": "end"},
    ),
    "readings": (
        "time [min],Total (kilowatt hours)\n0,5000\n30,5000.3\n60,5001\n90,5001.2",
        "Total",
        {"energy": "cumulative"},
    ),
    "unit in cells": ("time [h],used\n0,0.3 kWh\n0.5,700 Wh\n1,0.2 kWh", "used", {}),
    "values alone": ("0.3\n0.7\n0.2\n", 1, {"unit": "kWh", "interval": "30 min"}),
}


@pytest.mark.parametrize("form", METERS)
def test_a_meter(form):
    text, heading, keys = METERS[form]
    profile = column(text, heading, **keys)
    assert profile.times_s.tolist() == [0, 1800, 3600]
    assert profile.values == pytest.approx([600, 1400, 400])
    assert profile.hold and not profile.warnings


SCOPES = {
    "rigol": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1.0e-03,1.0e-03\n0,9,2.40e+01,\n1,9,2.45e+01,",
        "CH2",
        {},
    ),
    "rigol, named": (
        "X,CH1,Start,Increment,\nSequence,mV,-3.0e-03,1.0e-03\n2,24000,\n3,24500,",
        "CH1",
        {"time_column": "X"},
    ),
    "rigol, paired": ("X(CH1),CH1,X(CH2),CH2\nSecond,Volt,Second,Volt\n5,9,-1e-3,24\n6,9,0,24.5", "CH2", {}),
    "rigol, in the header": ("CH1V,t0 =-1.0e-03s, tInc = 1.0e-03,\n24,,\n24.5,,", "CH1V", {}),
    "tektronix tds": ("Record Length,2.0e+00,,-0.001,24.0,\nSource,CH2,,0.000,24.5,", "CH2", {}),
    "tektronix tds, by number": ("Record Length,2.0e+00,,-0.001,24.0,\n,,,0.000,24.5,", 5, {"time_column": 4}),
    "tektronix": (
        "Model,MDO\nSample Interval,1e-03\nVertical Units,A,V\n,\nLabel,\nTIME,CH1,CH2\n-1e-03,9,24\n0,9,24.5",
        "CH2",
        {},
    ),
    "keysight": ("x-axis,1,2\nsecond,Volt,Volt\n-1.0E-03,+2,+24.0E+00\n+0.0E+00,+2,+24.5E+00", "2", {}),
    "siglent": ("Record Length,Analog:2\nSource,CH1\nSecond,Volt\n-0.001,24\n0,24.5", "Volt", {}),
    "picoscope": ("Time;Channel A\n(ms);(mV)\n\n-1,0;24000,0\n0,0;24500,0", "Channel A", {}),
    "picoscope, by number": ("Time;Channel A\n(ms);(mV)\n\n-1,0;24000,0\n0,0;24500,0", 2, {}),
    "lecroy": (
        "LECROY,1,Waveform\nSegments,1,SegmentSize,2\nSegment,TrigTime\n#1,2-Apr-2031 10:00:00\nTime,Ampl\n"
        "-0.001,24\n0,24.5",
        "Ampl",
        {},
    ),
    "no header": ("-1e-3,24\n0,24.5", 2, {}),
    "no header, decimal commas": ("-1,0;24,0\n0,0;24,5", 2, {"time_unit": "ms"}),
    "blanks between": ("# from numpy\n-1.0e-03 2.4e+01\n0.0e+00 2.45e+01", 2, {}),
    "a later start": ("t,v\n4.999,24\n5,24.5", "v", {"start": "5 s"}),
}


@pytest.mark.parametrize("form", SCOPES)
def test_an_oscilloscope(form):
    text, heading, keys = SCOPES[form]
    profile = column(text, heading, "V", **keys)
    assert pairs(profile) == [(-0.001, 24), (0, 24.5)]
    assert not profile.hold and not profile.warnings


SCENARIO = """
format = 1
run = { step = "1 s", duration = "2 s" }
network = { type = "dc", voltage = "400 V", plant = "quasi_static" }
buses.north = {}
grids.mains = { bus = "north" }
loads.pump = { bus = "north", power = "1 kW" }
profiles.demand = { signal = "pump.power", file = "demand.csv", column = "kW", time_column = "step" }
"""


def test_a_study_passes_on_the_warnings_about_its_profiles():
    write("demand.csv", "step,kW\n0,5\n1,7\n")
    assert "demand.csv: column 'step' has no unit" in cli("study", write("net.toml", SCENARIO), "--no-report").stderr


def test_check_says_how_it_read_each_profile():
    write("demand.csv", "step [h],kW\n0,5\n2,7.5\n")
    assert (
        "profiles.demand: demand.csv, column 'kW' in kW: 2 values from 5 kW to 7.5 kW, interpolated, at t = 0 s to "
        "2 h. Time from column 'step [h]', in h."
    ) in cli("check", write("net.toml", SCENARIO)).stdout


def test_check_reads_the_profiles_of_a_study_that_has_no_run():
    write("demand.csv", "step,kW\n0,5\n2,7.5\n")
    study = write("net.toml", SCENARIO.replace('run = { step = "1 s", duration = "2 s" }', 'study = { kind = "opf" }'))
    checked = cli("check", study)
    assert "column 'kW' in kW: 2 values from 5 kW to 7.5 kW" in checked.stdout and "study 'opf'" in checked.stdout
    assert "column 'step' has no unit" in checked.stderr
    assert "horizn" in cli("check", study, "--set", "study.horizn=1", status=2).stderr


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_study_names_its_keys(kind):
    assert importlib.import_module(f"gridstep.studies.{kind}_study").Options.model_fields


def epw_text(moments, irradiances, per_hour=1):
    head = ["LOCATION,Town,-,XYZ,TMY,0,45.0,8.0,0.0,250", *(f"COMMENTS {k},none" for k in range(6))]
    rows = (
        f"{t.year},{t.month},{t.day},{t.hour + 1},{(t.minute + 30) * (per_hour > 1)},?9,5.0,1.0,80,99000,0,0,300,{ghi},"
        + ",".join(["0"] * 7 + [f"{ghi / 100:.3f}"] + ["0"] * 13)
        for t, ghi in zip(moments, irradiances, strict=True)
    )
    return "\n".join([*head, f"DATA PERIODS,1,{per_hour},Data,Sunday, 1/ 1,12/31", *rows])


def test_epw():
    Path("year.epw").write_text(epw_text(typical_hours()[:1500], sun(1500)))
    reference, _ = iotools.read_epw("year.epw", coerce_year=2001)
    assert_like(column(Path("year.epw"), "GHI", "W/m2"), reference["ghi"])
    assert_like(column(Path("year.epw"), "Wind Speed", "m/s"), reference["wind_speed"])


def test_epw_in_half_hours_with_a_missing_value():
    text = epw_text([datetime(2001, 6, 1, 11) + k * HOUR / 2 for k in range(3)], [500, 9999, 700], per_hour=2)
    profile = column(text, "GHI", "W/m2", missing="", stamp="end", start="11:00")
    assert pairs(profile) == [(0, 500), (3600, 700)]
