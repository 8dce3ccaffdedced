"""What each release stored must open in every later one. Add a folder for a new format, and never edit an old one."""

import shutil
from pathlib import Path

import pytest

import gridstep
from tests.support import cli, run

FIRST = Path(__file__).parent / "1"
# 400 V behind 1 ohm: 3900 W take 10 A, and 7600 W take 20 A.
CURRENTS = [10] * 11 + [20] * 9


def test_a_scenario_of_format_1():
    assert run(FIRST / "scenario.toml")["tie.i"] == pytest.approx(CURRENTS)


def test_a_result_of_format_1():
    result = gridstep.load(shutil.copytree(FIRST / "result", "result"))
    assert result.passed and result.units["south.v"] == "V"
    assert result["tie.i"] == pytest.approx(CURRENTS)
    cli("report", "result")
    assert "Format 1" in Path("result/report.html").read_text(encoding="utf-8")


def test_a_baseline_of_format_1():
    comparing = ("compare", FIRST / "baseline.json", FIRST / "scenario.toml", "--no-timing")
    cli(*comparing)
    assert "tie.i" in cli(*comparing, "--set", "pump.power=3 kW", status=1).stdout
