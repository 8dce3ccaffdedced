"""Each check against a closed form."""

import math
from pathlib import Path

import numpy as np
import pytest

from gridstep.results.recording import Recording, RecordingWriter
from gridstep.scenario.build import load_scenario
from tests.support import run

pytestmark = pytest.mark.filterwarnings("ignore:Check 'c' will fail")

WAVE = '[blocks.w]\nkind = "wave"\nfile = "blocks.py"\namplitudes = [5, 100, 0, 3, 0, 0, 0, 4]\n'


@pytest.fixture
def judge(scenario):
    def run_check(overrides=None, **table):
        overrides = {f"checks.c.{key.rstrip('_')}": value for key, value in table.items()} | (overrides or {})
        result = run(scenario(WAVE, step="100 us", duration="3 s"), overrides)
        (check,) = result.checks
        assert result.status == ("passed" if check["passed"] else "failed")
        return check

    return run_check


@pytest.mark.parametrize(
    ("table", "value", "key", "met", "missed"),
    [
        ({"kind": "thd", "signal": "w.y", "frequency": 60, "from_": 0.0123}, 0.05, "max", "5.01 %", "4.99 %"),
        ({"kind": "thd", "signal": "w.y", "frequency": 60, "to": 0.02}, 0.05, "max", 0.0501, 0.0499),
        ({"kind": "rms_error", "signal": "w.y", "target": 5}, math.sqrt(10025 / 2), "max", 70.8, 70.7),
        (
            {"kind": "rms_error", "signal": "w.y", "target": "w.decay", "from_": 1},
            math.sqrt(25 + 10025 / 2),
            "max",
            71,
            70.9,
        ),
        ({"kind": "bounds", "signal": "w.decay", "from_": 0.02}, 10 * (1 - 1 / math.e), "min", 6.32, 6.33),
        ({"kind": "bounds", "signal": "w.decay", "to": 0.0201, "min": -9}, 10 * (1 - 1 / math.e), "max", 6.33, 6.32),
        ({"kind": "final", "signal": "w.decay", "target": 8}, 10, "tolerance", "25.1 %", "24.9 %"),
        ({"kind": "final", "signal": "w.y", "target": 4, "over": 0.05}, 5, "tolerance", 1.001, 0.999),
        # 20 ms × ln 50 = 78.24 ms, so the first sample in the band is at 78.3 ms.
        (
            {"kind": "settling", "signal": "w.decay", "target": 10, "tolerance": "2 %", "from_": 0.01},
            0.0683,
            "within",
            0.0683,
            0.0682,
        ),
    ],
)
def test_value_and_limit(judge, table, value, key, met, missed):
    passing, failing = judge(**table, **{key: met}), judge(**table, **{key: missed})
    assert (passing["passed"], failing["passed"]) == (True, False)
    assert passing["value"] == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize(
    ("table", "overrides", "says"),
    [
        ({"kind": "bounds", "max": 999}, {"record.signals": ["w.decay"]}, "w.y is not recorded"),
        ({"kind": "bounds", "max": 999, "from_": 3}, None, "not within the run"),
        ({"kind": "bounds", "max": 999, "to": 3.1}, None, "not within the run"),
        ({"kind": "bounds", "max": 999, "from_": 1.1, "to": 1.9}, {"record.period": 1}, "no sample"),
        ({"kind": "final", "target": 0, "tolerance": 999, "over": 4}, None, "not within the run"),
        ({"kind": "settling", "target": 0, "tolerance": 999, "within": 4}, None, "ends before"),
        ({"kind": "settling", "target": 999, "tolerance": 1, "within": 1}, None, "never settles"),
        ({"kind": "thd", "frequency": 60, "max": 9}, {"record.period": "1 ms"}, "too fast"),
        ({"kind": "thd", "frequency": 60, "max": 9, "to": 0.01}, None, "shorter than one cycle"),
        ({"kind": "thd", "frequency": 60, "max": 9}, {"w.amplitudes": 0}, "nothing at 60 Hz"),
    ],
)
def test_what_cannot_be_measured_fails(judge, table, overrides, says):
    check = judge(overrides, signal="w.y", **table)
    assert (check["passed"], check["value"]) == (False, None)
    assert says in check["message"]


def test_a_gap_fails_only_the_checks_that_it_touches(scenario):
    tables = "".join(f'[checks.c{end}]\nkind = "bounds"\nsignal = "w.y"\nmax = 1\nto = 0.{end}\n' for end in (5, 6))
    loaded = load_scenario(scenario(WAVE + tables))
    writer = RecordingWriter(Path("gap"), loaded.recorded, 1e-3, 1)
    steps = np.delete(np.arange(1000.0), [500, 501])
    writer.write(np.column_stack([steps, 0 * steps, 0 * steps]))
    writer.close()
    before, across = (check.evaluate(Recording(Path("gap")), loaded.recorded, 1000) for check in loaded.checks)
    assert (before["passed"], across["passed"]) == (True, False)
    assert "2 samples" in across["message"]
