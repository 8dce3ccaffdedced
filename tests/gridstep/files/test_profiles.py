from datetime import datetime, timedelta
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridstep import InputError
from gridstep.files.csv_tables import read_table
from gridstep.files.timestamps import find_date_order, read_stamps
from gridstep.scenario import profiles
from gridstep.scenario.build import load_scenario
from tests.gridstep.files.readers import SAMPLES
from tests.support import write


def load(text, column="u", encoding="utf-8"):
    Path("p.csv").write_bytes(text.encode(encoding))
    profile = {"signal": "control.i", "file": str(Path("p.csv").absolute()), "column": column}
    return load_scenario(SAMPLES / "scenario.toml", {"run.step": 0.5, "control.i": 0, "profiles.p": profile})


def read(text, **options):
    (track,) = load(text, **options).assembly.schedule.tracks
    return (track.positions[1:] / 2).tolist(), track.values[1:].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "time,u\n0,1500\n90.5,-250",
        "Load of día 1, measured\r\n\r\nTIME , U\r\n0, 1500\r\n,\r\n90.5, -250,\r\n\r\n",
        "time;u (kA)\n0;1,500\n90,5;-0,25\n",
        "TIME [S];U [A]\n0;1.500,0\n90,5;-250\n",
        "time;u [in ka]\n0;1,5\n90,5;-2,5E-01\n",
        "time;u;other\n0;1.500;1.000.000\n90,5;-250;0\n",
        "time;u\n0;1 500\n90,5;\u2212250\n",
        "time;u\n0;1.500e3\n90.5;-250\n",
        'time,u\n0,"1,500.00"\n90.5,-250',
        '"time","u\n[kA]"\n"0","1,5"\n"90,5","-0,25"',
        "sep=;\ntime;u\n0;1.5 kA\n90.5;-250",
        'time\tu [µA]\n0\t"1.5e9"\n90.5\t-250 A',
        "# time,u\n0,1.5e+03\n9.05e+01,-250",
        "#,time,u\n1,0,1500\n2,90.5,-250",
        "time,u\nms,kA\n0,1.5\n90500,-0.25",
        "time,u\n-,---\n0,1500\n90.5,-250",
        "time_ms,u\n0,1500\n90500,-250",
        "timestamp,u\n1740873540.1,1500\n1740873630.6,-250",
        "time [ms],u\n1740873540100,1500\n1740873630600,-250",
        "time,u\n00:00:00,1500\n00:01:30.5,-250",
        "time,u\n11:59:00 AM,1500\n12:00:30.5 PM,-250",
        "time,u\n2025-03-01 23:59:00,1500\n2025-03-02T00:00:30.5,-250",
        "time,u\n2025-10-26T02:59:00+02:00,1500\n2025-10-26T02:00:30.5+01:00,-250",
        "DateTime;u\n28.02.2025 23:59;1500\n01.03.2025 00:00:30,5;-250",
        "Date;Time;u\n28.02.25;23:59:00;1500\n01.03.25;00:00:30,5;-250",
        "date,u\n2/28/2025 11:59 PM,1500\n3/1/2025 12:00:30.5 AM,-250",
        "time,u\n01/02/2025 10:00,1500\n01/02/2025 10:01:30.5,-250",
        "time,u\n2025/3/1 9:00 UTC,1500\n2025/3/1 9:01:30.5 UTC,-250",
        "time,u\n28-Feb-2025 23:59:00,1500\n01-Mar-2025 00:00:30.5,-250",
    ],
)
def test_forms_of_the_same_profile(text):
    assert read(text) == ([0, 90.5], [1500, -250])


@pytest.mark.parametrize("heading", ["i_kA", "i in kA", "i/kA", "i [kA]", "I_ka"])
def test_a_unit_in_the_name_of_the_column_counts(heading):
    assert read(f"time [hh:mm],{heading}\n00:00,1\n00:15,2", column=heading) == ([0, 900], [1000, 2000])


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize(
    ("heading", "page"), [("Prąd", "cp1250"), ("Ток", "cp1251"), ("電流", "cp932"), ("Süd", "cp1252")]
)
def test_the_heading_shows_the_code_page(heading, page):
    assert read(f"t;{heading}\n0;7", column=heading, encoding=page) == ([0], [7])


def test_a_first_time_of_day_after_midnight_is_pointed_out():
    assert "its first row, 06:00:00, is t = 0" in load("t,u\n06:00:00,1\n07:00:00,2").warnings[0]
    assert not load("t,u\n00:00:00,1\n07:00:00,2").warnings


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("time;u\n0;1,500", "line 2, column 'u': '1,500' is ambiguous.* write 1.50 or 1500"),
        ("time;u\n0,5;1.500", "thousands separator"),
        ("time\tu\n0\t1.500", "thousands separator"),
        ("time;u\n0;0,5\n1;0.5\n2;1.500", "line 4.* thousands separator"),
        ('time,u\n0,"1,500"', "ambiguous"),
        ("time,u\n0,1,5", "line 2 has 3 cells"),
        ("time,u\n0,\n1,2", "line 2, column 'u': the cell is empty"),
        ("time,u\n#N/A,1\n1,2", "line 2"),
        ("time,u\n0,nan", "not a quantity"),
        ("time,u [Ma]\n0,1", "Letter case counts"),
        ("TIME [MS],u\n0,1", "milli or mega"),
        ("time,U [MA]\n0,1", "milli or mega"),
        ("time,u [V]\n0,1", "does not fit"),
        ("time,u [A]\ns,kA\n0,1", "not that in its heading"),
        ("time,u\n01/02/2025 10:00,1\n02/02/2025 10:00,1", "line 3.* the day or the month first"),
        ("time,u\n13/01/2025,1\n14/01/2025,1\n32/01/2025,1", "line 4.* one meaning"),
        ("time,u\n01/02/03 10:00,1", "one meaning"),
        ("time,u\n2025-03-01 10:00,1\n2025-03-01 11:00Z,1", "line 3.* time zone"),
        ("time,u\n23:59:00,1\n00:01:00,1", "line 3.* Past midnight"),
        ("time,u\n01:30,1", "hours or minutes"),
        ("timestamp,u\n45717.5,1", "a spreadsheet's days"),
        ("time,u\n1740873540100,1", r"13 digits, give time_unit = .ms"),
        ("time,u,U\n0,1,2", "two columns"),
        ("time,uu\n0,1", "Did you mean 'uu'"),
        ("time,u\n", "no row below"),
    ],
)
def test_what_is_unclear_is_refused(text, says):
    with pytest.raises(InputError, match=says):
        read(text)


@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=4),
    st.integers(0, 4),
    st.sampled_from([".", ".,", ",", ",.", ", ", ".'"]),
)
def test_a_number_is_read_right_or_refused(wholes, places, marks):
    """Whatever the locale, and with or without separators."""
    values = [f"{whole / 10**places:,.{places}f}" for whole in wholes]
    cells = [value.translate({ord("."): marks[0], ord(","): marks[1:]}) for value in values]
    Path("p.csv").write_text("t;u\n" + "".join(f"0;{cell}\n" for cell in cells))
    try:
        assert read_table(Path("p.csv"), "u").numbers(1, "").tolist() == [float(v.replace(",", "")) for v in values]
    except InputError as error:
        assert "ambiguous" in str(error) and places in (0, 3)


@given(
    st.datetimes(datetime(2001, 1, 1), datetime(2090, 1, 1)),
    st.lists(st.integers(0, 10**7), max_size=4),
    st.sampled_from(["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S", "%b %d, %Y %H:%M:%S"]),
)
def test_a_date_is_read_right_or_refused(start, offsets_s, style):
    cells = [(start + timedelta(seconds=offset_s)).strftime(style) for offset_s in (0, *offsets_s)]
    try:
        stamps = read_stamps(list(enumerate(cells)), find_date_order(list(enumerate(cells)), []))
        assert [(stamp.local - stamps[0].local).total_seconds() for stamp in stamps] == [0, *offsets_s]
    except InputError as error:
        assert "the day or the month first" in str(error) and "/" in style


NETWORK = """
format = 1
run = { step = "1 s", duration = "2 s" }
network = { type = "dc", voltage = "400 V", plant = "quasi_static" }
buses.north = {}
grids.mains = { bus = "north" }
loads.pump = { bus = "north", power = "1 kW" }
profiles.demand = { signal = "pump.power", file = "demand.csv", column = "power" }
"""


def test_a_network_reads_its_profile_once(monkeypatch):
    write("demand.csv", "t,power\n0,5000\n")
    read, read_sheet = [], profiles.read_sheet
    monkeypatch.setattr(profiles, "read_sheet", lambda *arguments: read.append(arguments) or read_sheet(*arguments))
    load_scenario(write("net.toml", NETWORK))
    assert len(read) == 1


@pytest.mark.parametrize("key", ["pump.power", "loads.pump.power"])
def test_an_override_is_not_silently_overruled_by_a_profile(key):
    write("demand.csv", "t,power\n0,5000\n")
    with pytest.raises(InputError, match=r"pump\.power follows this profile.*--set profiles\.demand=false"):
        load_scenario(write("net.toml", NETWORK), {key: 3e3})
    assert load_scenario("net.toml", {key: 3e3, "profiles.demand": False}).assembly.signal("pump.p").data == 3e3
    with pytest.raises(InputError, match=r"no \[profiles\.demnad\] to remove\. Did you mean 'demand'"):
        load_scenario("net.toml", {"profiles.demnad": False})
