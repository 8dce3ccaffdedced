"""Run `pytest --gridstep-update` once on the machine that runs your CI, commit baselines/, then run `pytest`."""

import pytest


@pytest.mark.parametrize("inductance", ["2 mH", "5 mH", "10 mH"])
def test_settles_without_overshoot(gridstep_run, inductance):
    run = gridstep_run("scenario.toml", set={"coil.inductance": inductance})
    run.assert_checks()
    assert run["coil.i"].max() < 10.1


def test_controller_fits_its_budget(gridstep_run):
    gridstep_run("scenario.toml").assert_budget("control", p99="20 us")


def test_no_different_and_no_slower(gridstep_run):
    gridstep_run("scenario.toml").assert_baseline(tolerance="0.1 %")
