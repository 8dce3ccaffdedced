"""Nodal prices on radial networks with losses, beside the central optimal power flow."""

import pytest

from benchmarks.agents.runs import build, run_agents
from tests.controller.agents import lossy


@pytest.mark.parametrize("disturbance", lossy.DISTURBANCES)
@pytest.mark.parametrize(("system", "seed", "size"), [("dc", 1, 5), ("ac", 2, 12)])
def test_the_cost_is_that_of_the_true_optimum(system, seed, size, disturbance):
    outcome, converged, cost_error, violation = lossy.trial(system, disturbance, seed, size, 5000)
    assert 0.02 < lossy.loss_share(outcome) < 0.08
    assert converged and cost_error < 0.002 and violation < 0.01


@pytest.mark.parametrize("rough", [False, True])
def test_prices_include_the_marginal_losses(rough):
    outcome, *_ = lossy.trial("dc", None, 0, 20, 3000, rough=rough)
    expected = lossy.optimum(outcome.network)[0]
    assert outcome["agents.converged"] and expected.max() > 1.1 * expected.min()
    assert outcome.of(outcome.network.buses, "agents_{}.price") == pytest.approx(expected, rel=0.01, abs=0)


@pytest.mark.parametrize("factor", [0.01, 100])
def test_the_base_power_does_not_change_when_a_plan_for_revenue_is_applied(factor):
    tables = lossy.feeder(2, 14, "dc")
    tables |= {"buses": {name: {} for name in tables["buses"]}, "grids": {"station": {"bus": "bus0"}}}
    del tables["generators"]["gen0"]
    for line in tables["lines"].values():
        line["resistance"] *= 0.3
    for unit in tables["generators"].values():
        unit |= {"p_max": 5 * unit["p_max"], "p_set": 0.0, "cost_linear": -unit["cost_linear"]}
    demand = sum(load["power"] for load in tables["loads"].values())
    usual, scaled = (
        run_agents(tables, "voltage_regulation", 1000, "agents.power", strategy="revenue", **base).traces[
            "agents.power"
        ]
        for base in ({}, {"power_scale": factor * demand})
    )
    assert usual.max() > demand and scaled == pytest.approx(usual, abs=1e-8 * demand)


def test_negative_prices_converge():
    tables = lossy.feeder(1, 10, "dc")
    for unit in tables["generators"].values():
        unit["cost_linear"] *= -1
    outcome = run_agents(tables, "nodal_prices", 4000, plant_every=10)
    assert outcome["agents_bus0.price"] < 0 and outcome.traces["agents.converged"][-1000:].all()


def test_a_unit_under_dc_droop_is_warned_of():
    tables = lossy.feeder(1, 5, "dc") | {"controls": {"market": {"kind": "nodal_prices"}}}
    assert not any("p_droop" in warning for warning in build(1, 0.01, tables).warnings)
    tables["generators"]["gen0"] |= {"control": "droop", "droop": 0, "p_droop": 1e-4}
    assert sum("gen0, under p_droop, miss its planned" in warning for warning in build(1, 0.01, tables).warnings) == 1
