import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridstep_core.errors import InputError
from gridstep_core.units import format_quantity, parse_quantity


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("100 us", "s", 1e-4),
        ("2500 \u00b5F", "F", 2.5e-3),
        ("2500\u03bcF", "F", 2.5e-3),
        ("1,5 V", "V", 1.5),
        ("0,125", "V", 0.125),
        ("01:01:30,5", "s", 3690.5),
        ("60 kV", "V", 6e4),
        ("3 m\u03a9", "ohm", 3e-3),
        ("3 k\u2126", "ohm", 3e3),
        ("1 mW", "W", 1e-3),
        ("1 MW", "W", 1e6),
        ("2 min", "s", 120),
        ("1.5 h", "s", 5400),
        ("5 ms", "s", 5e-3),
        ("5 mS", "S", 5e-3),
        ("20 kWh", "J", 7.2e7),
        ("3 kV/ms", "V/s", 3e6),
        ("-4 Mvar", "var", -4e6),
        ("5 %", "", 0.05),
        ("180 deg", "rad", math.pi),
        ("85e3", "W", 85e3),
        ("7 rpm", "rpm", 7),
        (3, "V", 3),
    ],
)
def test_reads(text, unit, value):
    assert parse_quantity(text, unit) == value


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("5 m", "s"),
        ("5 mS", "s"),
        ("1 KW", "W"),
        ("1 kw", "W"),
        ("1,500 V", "V"),
        ("1,5,2 V", "V"),
        ("1.250,5 V", "V"),
        ("01:30", "s"),
        ("00:01:30", "V"),
        ("1 500 V", "V"),
        ("1.2.3", "V"),
        ("5 %", "V"),
        ("3 A", "V"),
        ("1e999 V", "V"),
        (math.nan, "V"),
        (10**400, "V"),
        (True, "V"),
        ("", "V"),
    ],
)
def test_refuses(text, unit):
    with pytest.raises(InputError):
        parse_quantity(text, unit)


@given(st.floats(-1e20, 1e20).filter(lambda x: x == 0 or abs(x) > 1e-20), st.sampled_from(["V", "s", "ohm", "", "1/F"]))
def test_reads_what_it_writes(value, unit):
    assert parse_quantity(format_quantity(value, unit, 17), unit) == pytest.approx(value, rel=1e-14, abs=0)


@given(st.text(), st.sampled_from(["V", ""]))
def test_any_text_gives_a_finite_number_or_a_message(text, unit):
    try:
        assert math.isfinite(parse_quantity(text, unit))
    except InputError as error:
        assert error.problems


def test_prices_and_costs_are_shown_as_people_give_them():
    assert format_quantity(50 / 3.6e9, "$/J") == "50 $/MWh"
    assert format_quantity(0.5, "$/s") == "1800 $/h"
