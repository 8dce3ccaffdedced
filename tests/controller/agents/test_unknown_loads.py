"""`dc_opf` with unannounced loads whose power depends on the voltage, beside the central optimum."""

import pytest

from benchmarks.agents import unknown_loads
from benchmarks.agents.runs import event, shipped
from tests.controller.agents.refusals import refusal


@pytest.mark.parametrize("model", unknown_loads.MODELS)
@pytest.mark.parametrize(("seed", "exponent"), [(0, 2), (3, 2), (1, 1)])
def test_with_the_exponent_stated_the_cost_is_that_of_the_true_optimum(model, seed, exponent):
    verdict, _ = unknown_loads.trial(model, seed, 12_000, exponent, exponent, at=10)
    assert verdict.converged and verdict.cost_error < 0.001 and verdict.violation < 0.002


def test_by_default_an_unknown_load_is_planned_as_one_of_constant_power():
    heater, drive = (unknown_loads.trial("exact", 0, 4000, true, 0, at=10)[0] for true in (2, 0))
    assert heater.converged and heater.cost_error > 0.01 and drive.converged and drive.cost_error < 1e-4


def test_one_bus_can_state_the_exponent_of_its_heater():
    changes = {"shunts.heater": {"bus": "bus1", "resistance": 40, "closed": False}} | event(10, heater__closed=True)
    changes |= {"opf.each.bus1.unknown_exponent": 2, "run.duration": 60, "network.period": 0.05}
    outcome = shipped("bipolar_fixed", changes)
    assert outcome["opf.converged"] and outcome["bus1.v_positive"] == pytest.approx(outcome["bus1.v_min"], rel=1e-3)
    measured = outcome["opf_bus1.unknown_load"][0] * outcome["opf_bus1.power_scale"]
    assert measured == pytest.approx(outcome["bus1.voltage"] ** 2 / 40, rel=1e-3)


@pytest.mark.parametrize("key", ["opf.unknown_exponent", "opf.each.bus1.unknown_exponent"])
def test_an_exponent_without_feedback_is_refused(key):
    assert "measure no unknown load" in refusal("bipolar_fixed", {key: 2, "opf.feedback": False})
