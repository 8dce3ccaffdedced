"""Exports whose unit or time stands in an unusual place. The files are written here, in their makers' layouts."""

import pytest

from gridstep import InputError
from tests.gridstep.files.readers import column

HALF_HOURS = "2024-01-21 00:00,2\n2024-01-21 00:30,1\n"


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        *(
            (h, 1e3)
            for h in ("PkW", "kWTotal", "kW1", "P1kW", "Power{kW}", "P <kW>", "功率kW", "Мощность, кВт", "kWh/h")
        ),
        *((h, 1e6) for h in ("Load MWavg", "Load (MWe)", "P (МВт)")),
        *((h, 2e3) for h in ("kW h", "kW·h", "kW-hr", "kWhr", "E [kW*h]", "kW hours", "Расход, кВт·ч")),
        *((h, 1) for h in ("PV5kW", "BMW1", "PV_kWp", "load <b>", "P_X10", "thousand oaks")),
    ],
)
def test_a_unit_counts_however_it_is_joined(heading, factor):
    profile = column(f't,"{heading}"\n{HALF_HOURS}', heading)
    assert profile.values == pytest.approx([2 * factor, factor]) and not profile.warnings


@pytest.mark.parametrize("heading", ["P (thousand kW)", "P in thousands of MW", "P (W x 10)", "P_kW_x10", "P_dBm"])
def test_a_multiplier_in_a_heading_is_refused(heading):
    with pytest.raises(InputError, match="give unit = "):
        column(f"t,{heading}\n{HALF_HOURS}", heading)


@pytest.mark.parametrize(
    ("above", "factor"),
    [
        ('"UOM: kWh",,', 2e3),
        ("UOM,kWh", 2e3),
        ("Meter,Type,Unite\n7,Courbe,kW", 1e3),
        ("# Units: time in UTC, load in kW", 1e3),
        ("load     Mean of the half hour (MW)", 1e6),
        ("Unit,3", 1),
        ("Unit: V", 1),
        ("load of the 5 kW pump (A)", 1),
    ],
)
def test_a_unit_above_the_header_counts(above, factor):
    profile = column(f"{above}\ntime,load\n{HALF_HOURS}", "load")
    assert profile.values == pytest.approx([2 * factor, factor]) and not profile.warnings


def test_a_legend_above_the_header_whose_unit_does_not_fit_is_refused():
    with pytest.raises(InputError, match="give unit = "):
        column(f"SW_DWN     Shortwave irradiance (MJ/hr)\ntime,SW_DWN\n{HALF_HOURS}", "SW_DWN", "W/m2")


@pytest.mark.parametrize(
    ("heading", "cell"), [("Eenheid", "kW"), ("Unité", "kW"), ("unit_of_measurement", "kW"), ("Type", "Import (kW)")]
)
def test_a_unit_in_another_column_counts(heading, cell):
    assert column(f"t,value,{heading}\n0,2,{cell}\n", "value").values == [2000]


def test_rows_in_two_units_need_a_choice():
    text = "t,value,Type\n0,2,Import (kW)\n0,3,Export (MW)\n"
    with pytest.raises(InputError, match=r'where = \{ "Type" = "Import \(kW\)" \}'):
        column(text, "value")
    assert column(text, "value", where={"Type": "Export (MW)"}).values == [3e6]


@pytest.mark.parametrize(("above", "heading"), [("All figures are kWh\n", "load"), ("", "Consumption")])
def test_a_column_that_is_probably_not_in_watts_is_warned_of(above, heading):
    text = f"{above}time,{heading}\n{HALF_HOURS}"
    assert 'give unit = "kWh" or "W"' in column(text, heading).warnings[0]
    assert not column(text, heading, unit="W").warnings


def test_the_reading_says_when_the_cells_have_the_units():
    assert "in the units of its cells" in column("t,usage\n0,980 W\n1,1.2 kW\n", "usage").reading


@pytest.mark.parametrize(
    ("text", "heading"),
    [
        ("Début;Fin;P (en kW)\n" + "22/03/2023 0{0}:00:00;22/03/2023 0{1}:00:00;2\n", "P"),
        ("Van (datum);Van (uur);Tot (datum);Tot (uur);kWh\n21-01-2024;0{0}:00;21-01-2024;0{1}:00;2\n", "kWh"),
        ('"MTU,""Area"",""P (kW)"""\n"21/01/2025 0{0}:00 - 21/01/2025 0{1}:00,""GR"",""2"""\n', "P"),
        ("MTU,P (kW)\n21.01.2024 0{0}:00 - 21.01.2024 0{1}:00 (CET/CEST),2\n", "P"),
        ("id,tariff,DateTime,KWH/hh (per half hour)\nM2,Std,2012-10-12 0{0}:00:00.0000000, 2\n", 4),
        ("time(UTC)\t\tP (kW)\n0{0}:00\t\t2\n", "P"),
        ("Date,Hour (PST),kW\n2024-01-21,0{1}00,2\n", "kW"),
        ("Year,DOY,Hour,kW\n2024,21,{0}30,2\n", "kW"),
    ],
)
def test_hourly_rows_are_an_hour_apart(text, heading):
    header, row = text.splitlines(keepends=True)
    profile = column(header + "".join(row.format(hour, hour + 1) for hour in range(3)), heading)
    assert list(profile.times_s) == [0, 3600, 7200] and profile.values == pytest.approx([2000] * 3)


def test_an_oscilloscope_may_head_its_times_with_their_unit_alone():
    profile = column("in ms,C1 in mV\n-1,5\n1,7\n", "C1", "V")
    assert profile.times_s == pytest.approx([-1e-3, 1e-3]) and profile.values == pytest.approx([5e-3, 7e-3])


def test_bare_numbers_beside_a_date_are_warned_of_and_the_advice_works():
    text = "Date,Time,P\n2024-01-21,0,5\n2024-01-21,30,5\n2024-01-21,100,5\n"
    assert 'time_column = ["Date", "Time"]' in column(text, "P").warnings[0]
    assert list(column(text, "P", time_column=["Date", "Time"]).times_s) == [0, 1800, 3600]
    assert not column(text, "P", time_unit="s").warnings


def test_settlement_periods_need_their_interval():
    rows = (f"0{day}-JAN-2024,{period},5\n" for day in (1, 2) for period in (1, 2, 3))
    text = "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND\n" + "".join(rows)
    with pytest.raises(InputError, match='interval = "30 min"'):
        column(text, "ND")
    profile = column(text, "ND", interval="30 min")
    assert list(profile.times_s / 3600) == [0, 0.5, 1, 24, 24.5, 25] and not profile.warnings


def test_a_key_settles_the_decimal_mark():
    text = "t;U\n0;234.840\n"
    with pytest.raises(InputError, match="decimal = "):
        column(text, "U", "V")
    assert [column(text, "U", "V", decimal=mark).values[0] for mark in ".,"] == [234.84, 234840]


@pytest.mark.parametrize(
    ("text", "heading"),
    [
        ("t,load_50%\n0,2\n60,3\n", "load_50%"),
        ("t,P,unit\n0,2,G1\n60,3,G2\n", "P"),
        ("t,P,note\n0,2,other meter (kW)\n60,3,\n", "P"),
        ("minutes,seconds,P\n0,0,2\n1,60,3\n", "P"),
    ],
)
def test_what_only_looks_like_a_unit_or_a_part_of_the_time_changes_nothing(text, heading):
    profile = column(text, heading)
    assert list(profile.times_s) == [0, 60] and list(profile.values) == [2, 3]


def test_rows_of_several_registers_make_one_series():
    registers = ["Offtake Night", "Injection Night", "Offtake Day", "Injection Day"]
    rows = (f"2024-01-21 0{k // 2}:00;{register};{4 - k};kWh\n" for k, register in enumerate(registers))
    text = "From;Register;Volume;Unit\n" + "".join(rows)
    assert list(column(text, "Volume", where={"Register": registers[::2]}).values) == [4000, 2000]
    with pytest.raises(InputError, match="no row has 'Offtake Noon'"):
        column(text, "Volume", where={"Register": ["Offtake Day", "Offtake Noon"]})


def test_tables_side_by_side_have_their_own_times_and_lengths():
    text = (
        "kWh;;;kWh;;\nFROM;TO;VALUE;FROM;TO;VALUE\n"
        "20.01.2024 00:00;20.01.2024 23:59;24;21.01.2024 00:00;21.01.2024 00:14;0,5\n"
        ";;;21.01.2024 00:15;21.01.2024 00:29;0,25\n"
    )
    assert [list(column(text, number).values) for number in (3, 6)] == [[1000], [2000, 1000]]


def test_hourly_energies_among_half_hours_need_their_interval():
    text = "t [min],kWh\n0,2\n30,-\n60,1\n90,-\n120,2\n"
    with pytest.raises(InputError, match=r"one row of 2.*interval = "):
        column(text, "kWh", missing="-")
    assert list(column(text, "kWh", missing="-", interval="1 h").values) == [2000, 1000, 2000]


@pytest.mark.parametrize(
    ("headings", "keys"),
    [
        ("00:00-08:00;08:00-16:00;16:00-00:00", {}),
        ("0:00;8:00;16:00", {}),
        ("8:00;16:00;0:00", {}),
        ("E1;E2;E3", {"interval": "8 h"}),
    ],
)
def test_a_row_for_each_day(headings, keys):
    text = f"Meter;Day;{headings};Unit\nM;13/09/2024;8;24;16;kWh\nM;14/09/2024;4;8;0,8;kWh\n"
    profile = column(text, 3, last_column=5, **keys)
    assert list(profile.times_s / 3600) == [0, 8, 16, 24, 32, 40] and profile.hold and not profile.warnings
    assert profile.values == pytest.approx([1000, 3000, 2000, 500, 1000, 100])


@pytest.mark.parametrize(("last", "says"), [(2, "to the right"), (3, "interval = ")])
def test_a_row_for_each_day_needs_its_intervals(last, says):
    with pytest.raises(InputError, match=says):
        column("Day,a,b\n2024-09-13,1,2\n", 2, last_column=last)


def test_a_numbered_legend_gives_the_unit():
    text = "# 2. GHI. At ground level (Wh/m2)\n# Period;GHI\n2020-06-01T12:00:00.0/2020-06-01T12:01:00.0;14\n"
    assert column(text, "GHI", "W/m2").values == pytest.approx([840])


def test_an_irradiance_that_no_sun_gives_is_pointed_out():
    text = "t,Plane of Array (kW/m2)\n0,850\n"
    assert "no sunlight" in column(text, 2, "W/m2").warnings[0]
    assert not column(text, 2, "W/m2", unit="W/m2").warnings


@pytest.mark.parametrize(
    "text",
    [
        "Vertical Units,V,,Vertical Units,V\nLabel,CLK,,Label,D\nTIME,CH1,,TIME,D0\n-1,5,,-1,0\n1,7,,1,1\n",
        "X,CH1,Start,Increment\nCounter,VOLT,-1,2\n0,5\n1,7\n",
        "Vertical Units,CH1:V\nSecond,CH1\n-1,5\n1,7\n",
    ],
)
def test_more_layouts_of_oscilloscopes(text):
    profile = column(text, "CH1", "V")
    assert (list(profile.times_s), list(profile.values)) == ([-1, 1], [5, 7]) and not profile.warnings
