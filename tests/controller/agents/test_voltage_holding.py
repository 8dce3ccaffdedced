"""Nodal prices beside AC units that hold their voltage, judged by the central optimal power flow."""

import numpy as np
import pytest

from benchmarks.agents.runs import ROUND_S, build, run_agents
from tests.controller.agents import holding, lossy


@pytest.mark.parametrize("disturbance", holding.DISTURBANCES)
@pytest.mark.parametrize(("seed", "size", "q_limit", "rough"), [(2, 8, None, False), (7, 8, 0.5, True)])
def test_the_cost_is_that_of_the_true_optimum(seed, size, q_limit, rough, disturbance):
    tables = holding.feeder(seed, size, q_limit)
    _, converged, cost_error, violation = lossy.run_feeder(tables, disturbance, seed, 8000, rough=rough)
    assert converged and cost_error < 0.001 and violation < 0.01


def test_prices_include_the_losses_of_the_reactive_power_that_a_dispatch_moves():
    outcome, *_ = lossy.run_feeder(holding.feeder(2, 8), None, 2, 3000)
    expected = lossy.optimum(outcome.network)[0]
    assert outcome.of(outcome.network.buses, "agents_{}.price") == pytest.approx(expected, rel=0.01, abs=0)


def behind_a_cable(feeder_x, cable_r, cable_x):
    """A cheap unit holds its voltage behind a line of 1 ohm and a cable."""
    unit = {"p_min": 0.0, "rating": 30e6, "v_set": 10e3, "cost_quadratic": "1 $/MWh/MW"}
    return {
        "network": {"plant": "quasi_static", "voltage": 10e3},
        "buses": {"bus0": {}, "bus1": {}, "bus2": {}},
        "lines": {
            "feeder": {"from": "bus0", "to": "bus1", "resistance": 1.0, "reactance": feeder_x},
            "cable": {"from": "bus1", "to": "bus2", "resistance": cable_r, "reactance": cable_x},
        },
        "loads": {"town": {"bus": "bus1", "power": 2e6, "reactive_power": 6e5}, "farm": {"bus": "bus2", "power": 1e6}},
        "generators": {
            "gen0": unit | {"bus": "bus0", "control": "slack", "p_max": 10e6, "cost_linear": "35 $/MWh"},
            "gen2": unit | {"bus": "bus2", "control": "voltage", "p_max": 4e6, "p_set": 2e6, "cost_linear": "20 $/MWh"},
        },
    }


@pytest.mark.parametrize("ohms", [(3.0, 2.0, 0.0), (3.0, 2.0, 0.2), (6.0, 4.0, 0.0), (0.3, 2.0, 0.0), (1.0, 0.5, 1.5)])
def test_the_dispatch_rests_at_the_optimum_behind_a_resistive_line(ohms):
    outcome = run_agents(behind_a_cable(*ohms), "nodal_prices", 6000, "gen2.p", "agents.cost")
    converged, power, cost = outcome.traces.values()
    assert converged[400:].all() and np.ptp(power[3000:]) < 10.0
    least = lossy.optimum(outcome.network)[1]
    assert cost[400:] == pytest.approx(least, rel=0.005) and cost[-1] == pytest.approx(least, rel=1e-4)


def test_units_without_reactive_range_are_dispatched_as_those_of_constant_power():
    held, plain = holding.feeder(2, 8), holding.feeder(2, 8)
    for name in list(held["generators"])[1:]:
        held["generators"][name] |= {"q_min": 0.0, "q_max": 0.0}
        plain["generators"][name] |= {"control": "power"}
    first, second = (run_agents(tables, "nodal_prices", 2000, plant_every=10) for tables in (held, plain))
    assert first["gen0.p"] == pytest.approx(second["gen0.p"], rel=1e-5)


def test_the_bases_change_no_answer():
    usual, scaled = (
        run_agents(holding.feeder(7, 8, 0.5), "nodal_prices", 1000, "gen0.p", plant_every=10, **bases).traces["gen0.p"]
        for bases in ({}, {"power_scale": 1e5, "price_scale": 1e-6})
    )
    assert scaled == pytest.approx(usual, abs=1e-5 * usual.max())


@pytest.mark.parametrize(
    ("holds", "values", "width"),
    [(True, {}, 7), (False, {}, 4), (True, {"feedback": False}, 4), (True, {"revision": 1}, 2)],
)
def test_only_a_grid_that_needs_them_has_the_longer_messages(holds, values, width):
    tables = holding.feeder(2, 5) if holds else lossy.feeder(2, 5, "ac")
    scenario = build(1, ROUND_S, tables | {"controls": {"market": {"kind": "nodal_prices"} | values}})
    assert scenario.assembly.signal("market_bus1.outbox").shape[1] == width
