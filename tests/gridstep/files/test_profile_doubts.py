"""Where a file could mean two things and the plain reading is plausible, that reading stands, and a key is named."""

import math
import random
import re
import tomllib

import pandas as pd
import pytest

from gridstep import InputError
from tests.gridstep.files.readers import column


def keys_named_in(warning):
    """Each `key = value` that a warning proposes, as a user would type it."""
    return [tomllib.loads(text) for text in re.findall(r'\w+ = (?:"[^"]*"|\[[^\]]*\]|true|[0-9.]*[0-9])', warning)]


@pytest.mark.parametrize(
    ("heading", "unit", "word"),
    [
        *((word, "W", word) for word in ("WH", "GW", "Joule")),
        *((word, "V", word) for word in ("MV", "KV")),
        *(("MA", "A", "MA"), ("bus (MV) mean", "V", "MV"), ("11 kV bus", "V", "kV"), ("CH1_x10", "V", "x10")),
        *(("load_wh", "W", "wh"), ("GW_load", "W", "GW"), ("3 kW heater", "W", "kW"), ("kW_to_W", "W", "kW")),
        *(("load_pu", "W", "pu"), ("load %", "W", "%"), ("P [kV] bus", "W", "kV"), ("kW_share", "", "kW")),
        *(("load_hp", "W", "hp"), ("chiller tons", "W", "tons"), ("wind_kn", "m/s", "kn"), ("oil_psi", "Pa", "psi")),
    ],
)
def test_a_word_that_could_be_a_name_is_one_and_is_pointed_out(heading, unit, word):
    text = f"t,{heading}\n0,2\n60,3\n"
    profile = column(text, heading, unit)
    (warning,) = profile.warnings
    assert list(profile.values) == [2, 3] and not profile.hold and f"'{word}' could be its unit" in warning
    confirmed = column(text, heading, unit, **keys_named_in(warning)[0])
    assert list(confirmed.values) == [2, 3] and not confirmed.warnings


@pytest.mark.parametrize(("heading", "watts"), [("load_hp", 745.7), ("chiller_ton", 3516.85), ("GW", 1e9)])
def test_the_other_reading_is_spelt_out(heading, watts):
    text = f"t,{heading}\n0,1\n"
    _, *keys = keys_named_in(column(text, heading).warnings[0])
    assert column(text, heading, **dict(pair for key in keys for pair in key.items())).values == pytest.approx([watts])


@pytest.mark.parametrize(
    ("heading", "unit", "factor"),
    [
        *(("load_mw", "W", 1e6), ("load Mw", "W", 1e6), ("KW", "W", 1e3), ("P (en Kw)", "W", 1e3)),
        *(("q_mvar", "var", 1e6), ("i [ma]", "A", 1e-3), ("bus_KV", "V", 1e3), ("e_mwh", "J", 3.6e9)),
    ],
)
def test_a_unit_that_has_lost_its_case_is_read_with_a_warning(heading, unit, factor):
    text = f"t,{heading}\n0,2\n"
    profile = column(text, heading, unit)
    confirmed = column(text, heading, unit, **keys_named_in(profile.warnings[0])[0])
    assert profile.values == confirmed.values == pytest.approx([2 * factor]) and not confirmed.warnings


@pytest.mark.parametrize(
    ("heading", "unit", "factor"),
    [
        *(("wind_mph", "m/s", 1609.344 / 3600), ("wind (knots)", "m/s", 1852 / 3600), ("n_rpm", "rad/s", math.pi / 30)),
        *(("heat BTU/h", "W", 0.293071), ("heat_btu_hr", "W", 0.293071), ("thrust_kgf", "N", 9.80665)),
        *(("q_Mvar", "var", 1e6), ("C_nF", "F", 1e-9), ("load_GW", "W", 1e9), ("ENERGY_WH", "W", 60)),
        *(("LOAD_MA", "W", 1), ("load (A) avg", "W", 1), ("trafo 630 kVA", "W", 1), ("hp_load", "W", 1)),
    ],
)
def test_what_has_one_reading_gets_no_warning(heading, unit, factor):
    profile = column(f"t,{heading}\n0,2\n60,1\n", heading, unit)
    assert profile.values == pytest.approx([2 * factor, factor], rel=1e-6) and not profile.warnings


def test_a_unit_in_a_cell_overrules_a_customary_one():
    assert column("t,wind_mph\n0,10\n1,3 m/s\n", "wind_mph", "m/s").values == pytest.approx([4.4704, 3])


@pytest.mark.parametrize(
    ("text", "times_s", "other_times_s"),
    [
        ("t,p\n20240131,1\n20240201,2", [20240131, 20240201], [0, 86400]),
        ("time,p\n2025030123,1\n2025030200,2", [0, 77], [0, 3600]),
        ("date,p\n2020-01-31,1\n2021-02-01,2", [0, 367 * 86400], [0, 86400]),
        ("date,hours,p\n2024-01-01,0,1\n2024-01-02,6,2\n2024-01-03,0,2", [0, 86400, 172800], [0, 108000, 172800]),
        ("T,logged,p\n0,2024-01-01 00:00,1\n5,2024-01-01 00:01,2", [0, 5], [0, 60]),
        ("datetime,p\n30000,1\n30001,2", [30000, 30001], [0, 86400]),
        ("t,p\n45000,1\n45000.0007,2", [45000, 45000.0007], [0, 60]),
    ],
)
def test_a_time_in_doubt_has_its_plain_reading_and_a_key_for_the_other(text, times_s, other_times_s):
    profile = column(text, "p")
    assert list(profile.times_s) == times_s
    proposed = keys_named_in(profile.warnings[0].replace('"s" or "d"', '"d"'))
    settled = [column(text, "p", **keys) for keys in proposed]
    assert other_times_s in [list(one.times_s) for one in settled] and not any(one.warnings for one in settled)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("Time (CET/CEST),p\n2024-03-31 01:00,1\n2024-03-31 02:00,2", "time_zone"),
        ("date (mm/dd/yyyy),p\n14/03/2024 06:00,1\n14/03/2024 07:00,2", "date_order"),
        ("t,p,energy,unit\n0,1,5,kWh\n3600,2,6,kWh", "unit = "),
        ("t,p,note\n0,1,other (kW)\n3600,2,other (kW)", "unit = "),
        ("t,p,unit\n0,1,%\n3600,2,%", "unit = "),
        ("p: at bus (kV)\nt,p\n0,1\n3600,2", "unit = "),
    ],
)
def test_what_the_file_says_against_its_plain_reading_is_pointed_out(text, says):
    profile = column(text, "p")
    assert (list(profile.times_s), list(profile.values)) == ([0, 3600], [1, 2]) and says in profile.warnings[0]


TIMES = {
    "t": ["0", "3600", "7200"],
    "seconds": ["0 s", "60 min", "2 h"],
    "time [mm:ss]": ["00:00:00", "01:00:00", "02:00:00"],
    "date": ["1710000000", "1710003600", "1710007200"],
    "Date": ["14.03.2024 06:00", "14.03.2024 07:00", "14.03.2024 08:00"],
    "timestamp": ["2024-03-10 00:00-05:00", "2024-03-10 01:00-05:00", "2024-03-10 03:00-04:00"],
}
BYSTANDERS = {
    **{"unit": ["pump", "fan", "A"], "q_Mvar": ["1", "2", "3"], "T": ["20", "19", "21"], "x": ["1", "1", "1"]},
    **{"time_utc": ["2024-03-14 05:00"] * 3, "start": ["2020-01-01 00:00"] * 3, "min": ["5", "5", "5"]},
    **{"load (kW) max": ["9", "9", "9"], "note": ["other (kW)", "", ""]},
}
TITLES = ["", "load unit,pump\n", "Vertical Units,dB\n", "sample number,4\n", "Record Length,3,a,b,c\n"]


@pytest.mark.parametrize("heading", TIMES)
def test_other_columns_and_titles_change_nothing(heading):
    draw = random.Random(heading)
    for _ in range(20):
        columns = [(heading, TIMES[heading]), ("load", ["2", "3", "1"]), *draw.sample(sorted(BYSTANDERS.items()), 3)]
        draw.shuffle(columns)
        rows = zip(*([name, *cells] for name, cells in columns), strict=True)
        text = (draw.choice(TITLES) + "\n".join(map(",".join, rows))).replace(",", draw.choice(",;\t|"))
        profile = column(text, "load")
        assert (list(profile.times_s), list(profile.values), profile.hold) == ([0, 3600, 7200], [2, 3, 1], False), text


@pytest.mark.parametrize("offsets_s", [[5, 90.5, 93_600.25], [-0.5, 0, 1e-6], [0, 86_400, 172_800]])
@pytest.mark.parametrize("form", ["pandas", "python", "iso"])
def test_durations_count_from_the_start_of_the_run(form, offsets_s):
    index = pd.to_timedelta(offsets_s, "s")
    times = {"pandas": index, "python": map(str, index.to_pytimedelta()), "iso": (time.isoformat() for time in index)}
    profile = column(pd.DataFrame({"time": list(times[form]), "p": [1, 2, 3]}).to_csv(index=False), "p")
    assert profile.times_s == pytest.approx(offsets_s, abs=1e-9) and not profile.warnings


def test_a_fraction_shows_that_a_time_is_minutes_and_seconds():
    assert list(column("t,p\n00:00,1\n00:00.5,2\n01:30,3", "p").times_s) == [0, 0.5, 90]
    with pytest.raises(InputError, match="line 3"):
        column("t,p\n0 days 00:00:00,1\n1 week,2", "p")


@pytest.mark.parametrize("label", ["max load", "then: off", "end"])
def test_a_last_row_with_a_label_is_no_total(label):
    assert list(column(f"step,t,p\ncounter,0 s,1 kW\n{label},1 min,2 kW\nTotal,,3 kW", "p").values) == [1000, 2000]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        *((f"t,{heading}\n0,2\n60,1", {"unit": "W"}) for heading in ("kW", "import_kWh", "heat BTU/h", "P_kW_x10")),
        ("Unit,kW\nt,p\n0,2\n60,1", {"unit": "W"}),
        ("t,p,unit\n0,2,kW\n60,1,W", {"unit": "W"}),
        ("Hour,p\n0,2\n60,1", {"time_column": "Hour", "time_unit": "s"}),
        ("Time (CET/CEST),p\n2024-03-31 01:59,2\n2024-03-31 02:00,1", {"time_zone": "UTC"}),
    ],
)
def test_a_key_takes_the_numbers_as_they_stand(text, keys):
    profile = column(text, 2, **keys)
    assert (list(profile.times_s), list(profile.values), profile.hold) == ([0, 60], [2, 1], False)
    assert not profile.warnings
