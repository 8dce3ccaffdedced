"""Every kind of file, saved in every way, gives what its clean copy gives."""

import re
from pathlib import Path

import pytest

from gridstep import InputError
from tests.gridstep.files.readers import READERS, SAMPLES
from tests.support import write

TABLES = ("profile.csv", "lines.csv", "registers.csv")
MICRO, MU, OMEGA, OHM = "\u00b5", "\u03bc", "\u03a9", "\u2126"


def clean(name):
    return (SAMPLES / name).read_text(encoding="utf-8")


def read(name, text, encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return READERS[name](Path(name))


def with_decimal_commas(name, text):
    if name in TABLES:
        text = text.replace(",", ";")
    text = re.sub(r"(?<=[0-9])\.(?=[0-9])", ",", text)
    return text.replace("(0,01,0)", "(0,01;0)").replace("(0,25,0)", "(0,25,0,0)")


def with_other_case(name, text):
    if name in TABLES:
        header, rest = text.split("\n", 1)
        return re.sub(r"(^|,)\w+", lambda match: match[0].title(), header) + "\n" + rest
    pattern = {
        "scenario.toml": r"^\[\w+|^format",
        "device.dbc": r"\b[A-Z_]+_ |^VERSION",
        "case.m": r"mpc\.\w+|^function",
    }
    return re.sub(pattern[name], lambda match: match[0].swapcase(), text, flags=re.MULTILINE)


def with_title(name, text):
    titles = {"profile.csv": "Resistance, measured", "lines.csv": "Name,Feeder 7\nYear,2025", "scenario.toml": "# Coil"}
    return f"{titles.get(name, 'Signal list of feeder 7; draft')}\n\n{text}"


FORMS = {
    "crlf": lambda name, text: text.replace("\n", "\r\n"),
    "cr": lambda name, text: text.replace("\n", "\r"),
    "decimal commas": with_decimal_commas,
    "letter case": with_other_case,
    "empty rows": lambda name, text: "\n" + text.replace("\n", "\n,,\n \n" if name in TABLES else "\n\n \n"),
    "title": with_title,
    "other signs": lambda name, text: text.replace(MICRO, MU).replace(OMEGA, OHM),
    "spelt signs": lambda name, text: text.replace(MICRO, "u").replace(OMEGA, "Ohm"),
}
SIGNS = {
    "cp1252": {OMEGA: "ohm"},
    "cp1251": {OMEGA: "ohm"},
    "cp850": {OMEGA: "ohm"},
    **{page: {MICRO: MU} for page in ("cp1253", "cp932", "cp936", "cp949", "cp950")},
}


def test_the_clean_copies():
    found = {name: read(name, clean(name)) for name in READERS}
    assert found["scenario.toml"] == [12.5e-6, 90.5, 0.2505, 1500.25e-6]
    assert found["profile.csv"][0] == [(0, 0.2505), (60, 1.25), (90.5, 0.125e-3)]
    spur = {"from": "south", "to": "east", "resistance": 1.25, "inductance": 0.125e-6, "closed": False}
    assert found["lines.csv"]["spur"] == spur
    assert found["registers.csv"]["control.r"] == ("holding", 2, "u16", 2.5e-3, 0)
    assert found["device.dbc"]["Current"] == (0.5, -100.25, 1000.5, 1e-6)
    assert found["case.m"]["load3"] == {"bus": "bus3", "power": 2e6, "reactive_power": -125e3}
    assert found["case.m"]["line2_3"]["resistance"] == 0.02 * 12.5**2 / 12.5


@pytest.mark.parametrize("name", READERS)
def test_each_form_and_all_at_once(name):
    text = together = clean(name)
    expected = read(name, text)
    for form, change in FORMS.items():
        assert form.endswith("signs") or change(name, text) != text
        assert read(name, change(name, text)) == expected, form
    for form in ("letter case", "title", "empty rows", "decimal commas", "other signs", "crlf"):
        together = FORMS[form](name, together)
    assert read(name, together, "utf-16") == expected


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize("name", READERS)
def test_each_encoding(name):
    expected = read(name, clean(name))
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", *SIGNS):
        assert read(name, clean(name).translate(str.maketrans(SIGNS.get(encoding, {}))), encoding) == expected, encoding


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("scenario.toml", '"90.5 s"', '"00:01:30.5"'),
        ("scenario.toml", '"90.5 s"', "00:01:30.5"),
        ("scenario.toml", "[blocks.control]", "[BLOCKS.control]"),
        ("lines.csv", ",", "\t"),
        ("lines.csv", " [mΩ],inductance [µH],closed,note", ",inductance,closed,Remarks\n,,,mΩ,µH"),
        ("lines.csv", "spur,", "name,from,to,resistance [mΩ],inductance [µH],closed,note\n# as built\nspur,"),
        ("registers.csv", "2.5,0,mΩ", f"2.5 m{OHM},0,"),
        ("device.dbc", "Through the coil", "Through\nbo_ the coil (0,1,5)"),
        ("case.m", "0.9;\n\t2", "0.9;\n%{\n\t9\t1\t0\t0\t0\t0\t1\t1\t0\t12.5\t1\t1.1\t0.9;\n%}\n\t2"),
        ("case.m", "1\t3.5\t0\t10\t-10\t1.025\t12.5\t1\t10\t0;", "1;3.5;0;10;-10;1.025;12.5;1;10;0"),
        ("case.m", "1\t3.5\t0\t10\t-10\t1.025\t12.5\t1\t10\t0;", "1,3.5,0,10,-10,1.025,12.5,1,10,0;"),
    ],
)
def test_forms_of_one_kind(name, old, new):
    assert old in clean(name)
    assert read(name, clean(name).replace(old, new)) == read(name, clean(name))


def test_a_case_pasted_from_a_spreadsheet():
    pasted = re.sub(r"(?<=[0-9])\t", ";", with_decimal_commas("case.m", clean("case.m"))).replace(";\n\t", "\n")
    assert read("case.m", pasted) == read("case.m", clean("case.m"))


@pytest.mark.parametrize(
    ("name", "old", "new", "says"),
    [
        ("scenario.toml", "1500.25 µH", "1,500 µH", "blocks.coil: inductance: .* thousands separator"),
        ("scenario.toml", '"90.5 s"', "90,5", "line 6.* decimal comma needs quotes"),
        ("scenario.toml", '"90.5 s"', "\u201c90.5 s\u201d", "line 6.* curly"),
        ("scenario.toml", '"90.5 s"', "2025-03-01T12:00:00", "counts from the start of the run"),
        ("scenario.toml", '"blocks.py"', '"C:\\Users\\blocks.py"', "backslash"),
        ("scenario.toml", "format = 1", "Feeder 7\nformat = 1", "line 1.* needs # in front"),
        ("scenario.toml", "[run]", "[RUN]\nstep = 1\n[run]", "another letter case"),
        ("scenario.toml", "mΩ", "mO", "Ω was lost"),
        ("scenario.toml", "µH", "µh", "Letter case counts"),
        ("profile.csv", "mΩ", "m?", "column 'resistance.* Ω was lost"),
        ("lines.csv", "inductance [µH]", "INDUCTANCE [MH]", "milli or mega"),
        ("lines.csv", "100.5,200,true", "100,5,200,true", "line 2 has 8 cells .* decimal comma"),
        ("lines.csv", "overhead", '"overhead', "line 3: a quote opens"),
        ("registers.csv", "mΩ", "mω", "line 3: unit.* Letter case counts"),
        ("device.dbc", "(0.25,0)", "(2,5,0)", r"line 13: .* could be \(2,5.0\) or \(2.5,0\)"),
        ("case.m", "1\t3.5\t", "1\t3,5\t", "line 11: the comma in '3,5' could be decimal"),
    ],
)
def test_what_is_unclear_names_its_cause(name, old, new, says):
    with pytest.raises(InputError, match=says):
        read(name, clean(name).replace(old, new))


@pytest.mark.filterwarnings("ignore:.*is read as mega")
def test_a_prefix_keeps_its_letter_case():
    for name in ("scenario.toml", *TABLES, "device.dbc"):
        assert read(name, clean(name).replace("mΩ", "MΩ")) != read(name, clean(name))
    assert read("lines.csv", clean("lines.csv").replace("mΩ", "MΩ"))["spur"]["resistance"] == 1250e6


@pytest.mark.parametrize(("old", "new"), [("[mΩ]", "[Mohm]"), ("[mΩ]", "[MΩ]"), ("100.5", "100.5 MOhm")])
def test_a_prefix_that_has_probably_lost_its_case_is_named(old, new):
    with pytest.warns(match=r"lines\.csv: column 'resistance': 'M.*' is read as mega; if milli is meant, write 'm"):
        read("lines.csv", clean("lines.csv").replace(old, new))


def test_a_wide_title_that_begins_like_a_heading_is_no_header():
    path = write("lines.csv", "name (site) A,b,c,d,e\nname,from,to\nab,a,b\n")
    assert READERS["lines.csv"](path) == {"ab": {"from": "a", "to": "b"}}
