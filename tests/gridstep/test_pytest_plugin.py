"""A user's own pytest, in a process of its own."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.support import ROOT, write


@pytest.fixture(autouse=True)
def suite(in_empty_folder, monkeypatch):
    shutil.copytree(ROOT / "examples" / "current_loop", "suite", ignore=shutil.ignore_patterns("baselines"))
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")


def run_pytest(*arguments):
    """Each test's outcome and message."""
    command = [sys.executable, "-m", "pytest", "-p", "gridstep.pytest_plugin", "-o", "gridstep_patience=0.1 s"]
    done = subprocess.run([*command, "--junitxml=j.xml", *arguments], capture_output=True, text=True, timeout=600)
    tests = ElementTree.parse("j.xml").iter("testcase")
    verdicts = {t.get("name"): [f"{e.tag}: {e.get('message')}" for e in t if e.tag != "properties"] for t in tests}
    return {name: "".join(verdict) or "passed" for name, verdict in verdicts.items()}, done.stdout


def test_the_example_from_no_baseline_to_a_regression():
    name = "test_no_different_and_no_slower"
    baseline = Path(f"suite/baselines/test_current_loop/{name}.json")
    assert "write it with `pytest --gridstep-update`" in run_pytest("suite", "-k", name)[0][name]
    assert not baseline.exists()

    verdicts, output = run_pytest("suite", "--gridstep-update")
    del verdicts["test_controller_fits_its_budget"]  # that is up to the host
    assert list(verdicts.values()) == ["passed"] * 4 and f"wrote {baseline.resolve()}" in output

    baseline.write_text(json.dumps(json.loads(baseline.read_text()) | {"calibration": None}))
    verdicts, output = run_pytest("suite", "-k", name)
    assert verdicts[name].startswith("skipped: INCONCLUSIVE") and f"{name}: INCONCLUSIVE" in output
    assert "failure: AssertionError: INCONCLUSIVE" in run_pytest("suite", "-k", name, "--gridstep-strict")[0][name]

    scenario = Path("suite/scenario.toml")
    scenario.write_text(scenario.read_text().replace('"10 ohm"', '"9 ohm"'))
    assert "FAILED Signal 'coil.i' differs between t = 0 s" in run_pytest("suite", "-k", name)[0][name]


def test_each_assertion_says_what_is_wrong():
    calls = {
        'run({"settles.within": "1 ms"}).assert_checks()': "Check 'settles': coil.i: settles to ±2 % in 1.8 ms",
        'run({"settles.within": "1 ms"}).assert_passed()': "Check 'settles'",
        'run().assert_checks("setles")': "Did you mean 'settles'?",
        'run({"timing.budget": "1 ns"}).assert_budget()': "5,000 overruns in 5,000 steps",
        'run({"timing.max_overruns": "100 %"}).assert_passed()': "passed",
        'run().assert_budget("control", max="0 s")': "control: max is",
        'run().assert_budget(p50="1 h")': "passed",
        'run().assert_budget(p98="1 s")': "Did you mean 'p99'?",
        'run().assert_budget("control")': "Give a limit",
        'run({"coil.inductanse": 1})': "Did you mean 'inductance'?",
        'run({"control.gain": 1e6})': "is infinite",
        'run().assert_baseline("b.json", tolerance={"coil.i": "1 V"})': "give a value in A",
        '[run().assert_baseline(timing=False) for _ in "ab"]': "passed",
    }
    lines = [
        "import pytest",
        f"@pytest.mark.parametrize('call', {list(calls)!r})",
        "def test_call(gridstep_run, call):",
        "    eval(call, {'run': lambda values=None: gridstep_run('scenario.toml', set=values)})",
    ]
    verdicts, _ = run_pytest(write("suite/test_calls.py", "\n".join(lines)), "--gridstep-update")
    for verdict, says in zip(verdicts.values(), calls.values(), strict=True):
        assert verdict == "passed" if says == "passed" else verdict.startswith("failure") and says in verdict
    assert len(list(Path("suite/baselines/test_calls").iterdir())) == 2


def test_loading_the_plugin_imports_nothing_heavy():
    script = "import sys, gridstep.pytest_plugin; assert not {'numpy', 'pydantic', 'gridstep_core'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_suite_may_have_a_controller_py_of_its_own():
    write("suite/controller.py", "MINE = True")
    write("suite/plant.py", "raise SystemExit('this must never be imported')")
    test = """
        import controller

        def test_both(gridstep_run):
            gridstep_run("scenario.toml").assert_checks()
            assert controller.MINE
    """
    assert run_pytest(str(write("suite/test_own.py", test)))[0] == {"test_both": "passed"}
