"""No silent misread: a unit or a time counts wherever a file states it, and a doubt names the key that settles it."""

from datetime import datetime

import pytest

from gridstep import InputError
from tests.gridstep.files.readers import column


@pytest.mark.parametrize(
    ("heading", "unit", "factor"),
    [
        *((heading, "W", 1e3) for heading in ("kW", "kw", "kW load", "site_kW_avg", "P (kW) total", "Load, kW")),
        *((heading, "W", 1e3) for heading in ("PowerkW", "load (kilowatts)", "Kilowatts", "P [kW AC]", "P (avg) [kW]")),
        *((heading, "W", 1e3) for heading in ("P (kW) (avg)", "load.kW", "P [kW_el]", "Meter 2 kW", "P (mean, kW)")),
        *((heading, "W", 1e6) for heading in ("Load [MW] - zone", "MW", "LoadMW", "megawatt", "Mega Watts", "Load-MW")),
        *(
            (heading, "W", 1)
            for heading in ("pv", "Watts", "load (3 flats)", "load min", "P(t)", "meter", "day load", "load_J")
        ),
        *((heading, "W/m2", 1) for heading in ("G (W/m^2)", "G [W/m²]", "G (W m-2)", "G(h)", "ghi_w_m2", "G [w/m2]")),
        *((heading, "W/m2", 1e3) for heading in ("G [kW/m^2]", "G_kW/m2", "G (kilowatts per square metre)")),
        *((heading, "V", 1) for heading in ("pv_voltage", "voltage_pv", "MV bus voltage", "U [Vrms]", "Volt", "u_a")),
        *((heading, "A", 1e-3) for heading in ("phase A current, mA", "I (milliamps)", "mA")),
        *((heading, "m/s", 1 / 3.6) for heading in ("wind (km/h)", "wind km/h", "wind_kmh")),
        *((heading, "", 0.01) for heading in ("soc %", "soc_pct", "SOC (percent)", "soc%")),
        ("wind (m s-1)", "m/s", 1),
        ("WS10m", "m/s", 1),
        ("q_kvar", "var", 1e3),
    ],
)
def test_a_unit_counts_wherever_it_stands(heading, unit, factor):
    profile = column(f't;"{heading}"\n0;2\n', heading, unit)
    assert profile.values == pytest.approx([2 * factor]) and not profile.warnings


@pytest.mark.parametrize(
    ("heading", "unit", "factor"),
    [
        ("kWh", "W", 1e3),
        ("e_kwh", "W", 1e3),
        ("KWH/hh", "W", 1e3),
        ("H (Wh/m2)", "W/m2", 1),
        ("E [MJ]", "W", 1e6 / 3600),
        ("E [K Wh]", "W", 1e3),
        ("kvarh", "var", 1e3),
        ("charge (Ah)", "A", 1),
        ("Energy MWh", "W", 1e6),
    ],
)
def test_an_energy_becomes_the_mean_over_its_interval(heading, unit, factor):
    assert column(f"t [h];{heading}\n0;2\n0.5;1", heading, unit).values == pytest.approx([4 * factor, 2 * factor])


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        *((heading, "W") for heading in ("P (hp)", "P [kV]", "kVA", "load_kvar", "P (kvar) avg", "heat_BTU")),
        *((heading, "W") for heading in ("P [x1000] net", "P (kW or MW)", "load [%]", "P (1000 kW)", "P [10^3 W]")),
        *(("wind (Bft)", "m/s"), ("CURRENT_MA", "A"), ("load (kW)", ""), ("outdoor_degF", "degC")),
    ],
)
def test_a_unit_in_doubt_is_refused_until_the_key_settles_it(heading, unit):
    text = f"t;{heading}\n0;2\n"
    with pytest.raises(InputError, match="give unit = "):
        column(text, heading, unit)
    assert column(text, heading, unit, unit=unit, scale=3).values == [6]


def test_a_prefix_that_has_probably_lost_its_case_is_named():
    assert "'Mohm' is read as mega" in column("t,R [Mohm]\n0,1", "R", "ohm").warnings[0]
    assert not column("t,R [Mohm]\n0,1", "R", "ohm", unit="Mohm").warnings


@pytest.mark.parametrize(
    ("header", "first", "second", "keys"),
    [
        *(
            (header, "0", "1", {})
            for header in ("Hour", "hours", "time (hr)", "t_h", "Time in hours", "time [h] local")
        ),
        ("step", "0", "1", {"time_column": "step", "time_unit": "h"}),
        ("Minute", "0", "60", {}),
        ("time [days]", "0", "0.041666666666666664", {}),
        *((header, "45717.5", "45717.54167", {}) for header in ("date", "time", "timestamp")),
        ("date", "2025030123", "2025030200", {}),
        ("time", "202503012300", "202503020000", {}),
        ("Date,Hour", "2025-03-01,24", "2025-03-02,1", {}),
        ("YEAR,MO,DY,HR", "2024,12,31,23", "2025,1,1,0", {}),
        ("Year,DOY,Hour", "2024,366,23", "2025,1,0", {}),
        ("Month,Day,Time", "Jan,31,23:00", "Feb,1,00:00", {}),
        ("Datum,Uhrzeit,T", "01.03.2025,12:00,7", "01.03.2025,13:00,9", {}),
        ("Date,Time", "45717,23:00", "45718,00:00", {}),
        ("Date,Time", "20250301,23:00", "20250302,00:00", {}),
        ("Date,Hour", "20250301,23", "20250302,0", {}),
        ("Year,Month,Day,Hour", "2025.0,3.0,1.0,23.0", "2025.0,3.0,2.0,0.0", {}),
        ("Day,Hour", "1,23", "2,0", {}),
        ("Hour,Minute", "0,0", "1,0", {}),
        ("a,b,c,d", "2024,2,29,23", "2024,3,1,0", {"time_column": ["a", "b", "c", "d"]}),
        ("a,b", "2024-02-29,23:00", "2024-03-01,00:00", {"time_column": [1, 2]}),
        ("time", "04/02/2031 23:00", "04/03/2031 00:00", {"date_order": "mdy"}),
        ("time (dd/mm/yyyy)", "02/04/2031 23:00", "03/04/2031 00:00", {}),
        ("time", "31/04/02 23:00", "31/04/03 00:00", {"date_order": "ymd"}),
        ("time", "2031-092 23h", "2031-093 00h", {"time_format": "%Y-%j %Hh"}),
        ("time", "2025-03-09 01:30", "2025-03-09 03:30", {"time_zone": "America/Denver"}),
        ("time", "2025-10-26 02:30", "2025-10-26 02:30", {"time_zone": "Europe/Berlin"}),
        ("time", "11/02/2025 01:30 MDT", "11/02/2025 01:30 MST", {}),
        ("time", "2025-03-01 12:00:00-07:00", "2025-03-01 13:00:00-07:00", {}),
        ("time", "2025-03-01T12:00Z/2025-03-01T13:00Z", "2025-03-01T13:00Z/2025-03-01T14:00Z", {}),
        ("time", "2007-01-31 23:00", "2002-02-01 00:00", {}),
        ("time", "0001-01-01 00:00", "0001-01-01 01:00", {}),
        ("time", "0 days 00:00:00", "0 days 01:00:00", {}),
        ("time", "P0DT0H0M0S", "PT1H", {}),
        ("time", "00:00.0", "60:00.0", {}),
        ("time", "06:00", "07:00", {"time_unit": "h", "start": "06:00"}),
        ("when", "2025-03-01 12:00", "2025-03-01 13:00", {"start": datetime(2025, 3, 1, 12)}),
    ],
)
def test_forms_of_one_hour(header, first, second, keys):
    profile = column(f"{header},p\n{first},1\n{second},2\n", "p", **keys)
    assert profile.times_s == pytest.approx([0, 3600]) and not profile.warnings


def test_even_rows_show_the_order_of_day_and_month():
    profile = column("time,p\n04/02/2031 22:00,1\n04/02/2031 23:00,2\n04/03/2031 00:00,3", "p")
    assert profile.times_s.tolist() == [0, 3600, 7200] and 'date_order = "mdy"' in profile.warnings[0]


@pytest.mark.parametrize(
    ("text", "says", "keys", "times_s", "values"),
    [
        ("t,p\n0,1\n1,n/e\n2,3", r'missing = \["n/e"\]', {"missing": "n/e"}, [0, 2], [1, 3]),
        ("t,p\n0,#DIV/0!\n1,2", r'missing = \["#DIV/0!"\]', {"missing": "#DIV/0!"}, [1], [2]),
        ("t,p\uff08kW\uff09\n0,inf\n1,2", r'missing = \["inf"\]', {"missing": "inf"}, [1], [2000]),
        ("t,p\n0,\n1,2", r'missing = \[""\]', {"missing": ""}, [1], [2]),
        ("t,p\n01/02/2025,1\n01/03/2025,2", "date_order", {"date_order": "mdy"}, [0, 86400], [1, 2]),
        ("t,p\n00:00,1\n01:30,2", "time_unit", {"time_unit": "min"}, [0, 90], [1, 2]),
        ("timestamp,p\n45717,1\n45718,2", "time_unit", {"time_unit": "d"}, [0, 86400], [1, 2]),
        ("p\n1\n2", "interval", {"interval": "1 min"}, [0, 60], [1, 2]),
        ("t,p [J]\n0,1\n1,2", "energy = ", {"energy": "interval"}, [0, 1], [1, 2]),
        ("t,p [J]\n0,2\n1,1\n5,2\n6,1", "line 4: rows seem.*interval = ", {"interval": 1}, [0, 1, 5, 6], [2, 1, 2, 1]),
        ("t,p,unit\n0,1,kW\n0,5,V", "where = ", {"where": {"unit": "kW"}}, [0], [1000]),
        ("t,p\n2025-10-26 02:45,1\n2025-10-26 02:00,2", "time_zone", {"time_zone": "Europe/Paris"}, [0, 900], [1, 2]),
    ],
)
def test_a_refusal_names_the_key_that_settles_it(text, says, keys, times_s, values):
    with pytest.raises(InputError, match=says):
        column(text, "p")
    profile = column(text, "p", **keys)
    assert (profile.times_s.tolist(), profile.values.tolist()) == (times_s, values)


def test_one_column_with_decimal_commas_is_not_taken_for_two():
    with pytest.raises(InputError, match="delimiter = "):
        column("1,5\n2,25", 1, interval=1)
    assert column("1,5\n2,25", 1, interval=1, delimiter=";").values.tolist() == [1.5, 2.25]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("Vertical Units,V\nTIME,p\n0,1", "is read in W, though 'V' could be its unit"),
        ("from,to,p [J]\n00:00,00:30,2\n02:00,02:30,1", "no interval follows that of line 2"),
        ("t,p\n45717,1\n45717.25,2", "a spreadsheet's days"),
        ("t,p\n0,1\n1,-9900", 'missing = ["-9900"]'),
        ("t,p\n2025-10-26 02:00,1\n2025-10-26 02:00,2", "time_zone"),
    ],
)
def test_what_is_read_but_unlikely_is_pointed_out(text, says):
    assert says in column(text, "p").warnings[0]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        *(("t,p\n0,1\n1,2", {key: value}) for key, value in {"time_zone": "UTC", "date_order": "dmy"}.items()),
        *(("t,p\n0,1\n1,2", {key: value}) for key, value in {"energy": "interval", "interval": 1, "start": 5}.items()),
        ("t,p\n2025-01-01,1", {"time_unit": "h"}),
        ("t,p\n2025-01-01,1", {"time_zone": "Europe/Atlantis"}),
        ("t,p\n2025-01-01,1", {"start": "01/02/2025"}),
        ("t,p\n0,1", {"unit": "V"}),
    ],
)
def test_a_key_that_cannot_be_honoured_is_refused(text, keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        column(text, "p", **keys)


def test_a_faulty_last_row_is_not_taken_for_a_legend():
    for last in ("#N/A,2", "1,two", "one,2"):
        with pytest.raises(InputError, match="line 3"):
            column(f"t,p\n0,1\n{last}", "p")


def test_powers_with_a_start_and_an_end_column_are_interpolated():
    assert not column("time,end,p\n2025-03-01 00:00,2025-03-01 01:00,1", "p").hold
