from pathlib import Path

import pytest

from gridstep import InputError
from gridstep.csv_tables import read_table


def read(text, encoding="utf-8"):
    Path("p.csv").write_bytes(text.encode(encoding))
    table = read_table(Path("p.csv"), "power")
    return table.times_s(table.index("time")).tolist(), table.numbers(table.index("power"), "W").tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "time,power\n0,1500\n90.5,-250",
        "Load of día 1, measured\r\n\r\nTIME , Power\r\n0, 1500\r\n,\r\n90.5, -250,\r\n\r\n",
        "time;power (kW)\n0;1,500\n90,5;-0,25\n",
        "sep=;\ntime;power\n0;1.5 kW\n90.5;-250",
        'time\tpower [µW]\n0\t"1.5e9"\n90.5\t-250 W',
        "time,power\n2025-03-01 23:59:00,1500\n2025-03-02T00:00:30.5,-250",
        "time,power\n00:00:00,1500\n00:01:30.5,-250",
    ],
)
def test_forms_of_the_same_table(text, encoding):
    assert read(text, encoding) == ([0, 90.5], [1500, -250])


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("time;power\n0;1,500", "line 2, column 'power': '1,500' could hold a decimal or a thousands"),
        ("time;power\n0,5;1.500", "thousands separator"),
        ('time,power\n0,"1,500"', "ambiguous"),
        ("time,power\n0,1,5", "line 2 has 3 cells"),
        ("time,power\n0,\n1,2", "line 2, column 'power': the cell is empty"),
        ("time,power\n#N/A,1\n1,2", "line 2"),
        ("time,power\n0,nan", "not a quantity"),
        ("time,power [KW]\n0,1", "Letter case counts"),
        ("time,power [V]\n0,1", "does not fit"),
        ("time,power\n01/02/2025 10:00,1", "one meaning"),
        ("time,power\n01:30,1", "hours or minutes"),
        ("time,power,Power\n0,1,2", "two columns"),
        ("time,powr\n0,1", "Did you mean 'powr'"),
        ("time,power\n", "no row below"),
    ],
)
def test_what_is_unclear_is_refused(text, says):
    with pytest.raises(InputError, match=says):
        read(text)
