"""Meter data files, fault records and loggers' tables as they come from the field. The files are written here."""

import random
import struct
from pathlib import Path

import pytest

from gridstep import InputError
from tests.gridstep.files.readers import column
from tests.gridstep.files.test_profile_advice import day_record, hourly, nem12


def channel(meter="6000000001"):
    return f"200,{meter},E1,1,E1,N1,7,KWH,30,"


def flat_day(day, energy_kwh):
    return day_record(20240600 + day, [energy_kwh] * 48)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: "\n" + text.partition("\n")[2],
        lambda text: "# my meter; June\n\n# 2024\n" + text,
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: '"' + text.replace(",", '","').replace("\n", '"\n"') + '"',
    ],
)
def test_nem12_is_read_as_portals_and_spreadsheets_save_it(save):
    assert column(save(nem12(channel(), flat_day(13, 0.25))), "E1").values.tolist() == [500] * 48


def test_nem12_downloads_may_be_joined_in_any_order():
    draw = random.Random(1)
    for _ in range(5):
        days = draw.sample([13, 14, 15, 14, 13], 5)
        found = column("\n".join(nem12(channel(), flat_day(day, 20 - day)) for day in days), "E1")
        assert found.values.tolist() == [14e3] * 48 + [12e3] * 48 + [10e3] * 48
        assert found.times_s.tolist() == [1800 * k for k in range(144)]


def test_nem12_meters_are_never_joined_unasked():
    text = nem12(channel(), flat_day(13, 1), flat_day(13, 2), channel("6000000002"), flat_day(14, 9))
    with pytest.raises(InputError, match=r'where = \{ NMI = "6000000001" \}'):
        column(text, "E1")
    assert column(text, "E1", where={"nmi": "6000000002"}).values.tolist() == [18e3] * 48
    with pytest.raises(InputError, match="lines 3 and 4 give different values for 2024-06-13"):
        column(text, "E1", where={"NMI": "6000000001"})


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (nem12(channel(), flat_day(13, 1), "400,0,24,N,,"), {}, "line 4: this NEM12 record"),
        (nem12(channel(), flat_day(13, 1), "400,49,96,N,,"), {}, "line 4: this NEM12 record"),
        (nem12(channel(), flat_day(13, 1)), {"time_zone": "Australia/Sydney"}, "remove time_zone"),
        ("100,NEM13,202406150000,A,B\n900", {}, "ask for the NEM12 file"),
        ('<?xml version="1.0"?>\n<feed/>', {}, "this is XML.*as CSV"),
        ('{"E1": [1, 2]}', {}, "this is JSON.*as CSV"),
        ("t,E1\n0,1\n########,2\n2,3\n", {}, "line 3"),
        ("E1;t\n1;0\n#\xa1VALOR!;1\n3;2\n", {}, "line 3"),
        ("E1;t\n1;0\n#\u041d/\u0414;1\n3;2\n", {}, "line 3"),
    ],
)
def test_refusals(text, keys, message):
    with pytest.raises(InputError, match=message):
        column(text, "E1", **keys)


def test_rules_of_hashes_and_a_title_in_json_are_still_passed_over():
    assert column('{"site": 1}\nt,x\n0,1\n########\n#####,a note\n#\xdcBERSICHT\n2,3\n', "x").values.tolist() == [1, 3]


def test_check_says_when_the_first_interval_of_end_stamps_begins():
    text = hourly("period_end,x (kWh)", "{end},{value}")
    assert column(text, "x").reading.endswith("t = 0 is 1 h before 2024-06-13 01:00:00.")
    assert column(text, "x", start="2024-06-13").reading.endswith("t = 0 is 2024-06-13 00:00:00.")


def test_a_number_that_heads_another_column_is_warned_of():
    text = "x-axis,1,2\nsecond,Volt,Volt\n0,1,20\n1e-3,3,10\n"
    by_place, by_heading = column(text, 2, "V"), column(text, "2", "V")
    assert by_place.values.tolist() == [1, 3] and 'give column = "2"' in by_place.warnings[0]
    assert by_heading.values.tolist() == [20, 10] and not by_heading.warnings + column(text, 3, "V").warnings


@pytest.mark.parametrize("keys", [{"time_column": ["Year", "DOY", "MST"]}, {"interval": "30 min"}])
def test_a_year_and_its_day_are_not_the_whole_time_of_many_rows(keys):
    text = "Year,DOY,MST,x\n" + "".join(f"2018,{9 + k // 48},{k % 48 // 2 * 100 + k % 2 * 30},1\n" for k in range(96))
    with pytest.raises(InputError, match="48 rows have the same date"):
        column(text, "x")
    assert column(text, "x", **keys).times_s.tolist() == [1800 * k for k in range(96)]


def record(counts, rates, form="ASCII", year=",1999", padding=b""):
    """A COMTRADE record of one voltage, at 2 V a count, and one status."""
    lines = [f"site,relay{year}", "2,1A,1D", "1,Va,A,,V,2,0,0,-32767,32767,1,1,P", "1,trip,,,0", "50", len(rates)]
    lines += [*rates, *["01/01/2020,00:00:00.000000"] * 2, form, 1]
    Path("r.cfg").write_text("".join(f"{line}\n" for line in lines))
    rows = (
        f"{n},0,{count:7},0\n".encode() if form == "ASCII" else struct.pack("<IIhH", n, 0, count, 0)
        for n, count in enumerate(counts, 1)
    )
    Path("r.dat").write_bytes(b"".join(rows) + padding)
    return column(Path("r.cfg"), "Va", "V")


@pytest.mark.parametrize(("year", "code"), [("", 999_999), (",1999", 99_999), ("", ""), (",2013", "")])
def test_comtrade_codes_for_no_sample_are_not_played(year, code):
    found = record([1, code, 3], ["1000,3"], year=year)
    assert found.values.tolist() == [2, 6] and "bridged" in found.warnings[0]


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
def test_comtrade_samples_are_all_read_each_at_its_rate(form):
    found = record(range(5), ["1000,3", "100,5"], form, padding=b"\x1a" * 40)
    assert found.times_s == pytest.approx([0, 1e-3, 2e-3, 12e-3, 22e-3])
    with pytest.raises(InputError, match="has 5 samples, but this file declares 3"):
        record(range(5), ["1000,3"], form)


@pytest.mark.parametrize("comment", ['# moved, "panel A', '# 5" wide, "open', '# "a", "b"', ' #x,"'])
def test_a_quote_in_a_comment_takes_no_rows_with_it(comment):
    text = f'{comment}\nt,x,note\n0,1\n{comment}\n1,10,"two\n# lines"\n2,20\n# pipe 5"\n3,4\n'
    assert column(text, "x").values.tolist() == [1, 10, 20, 4]
