"""Shedding for reactive power settles, sheds no more than it must, and is undone where it does not cure."""

import numpy as np
import pytest

from benchmarks.agents import central, reactive
from benchmarks.agents.runs import run_agents


def slack_beside_a_voltage_holder(v_set, local_var=10e3):
    """The slack has 50 kvar. With a `v_set` of 390 V, the far unit draws over 100 kvar from it, whatever is shed."""
    far = {"bus": "far", "control": "voltage", "v_set": v_set, "p_set": 100e3, "p_max": 300e3}
    return {
        "network": {"plant": "quasi_static", "type": "ac", "voltage": 400.0},
        "buses": {"near": {}, "far": {}},
        "lines": {"line": {"from": "near", "to": "far", "resistance": 0.001, "reactance": 0.03}},
        "loads": {
            "local": {"bus": "near", "power": 40e3, "reactive_power": local_var},
            "remote": {"bus": "far", "power": 150e3, "reactive_power": 60e3},
        },
        "generators": {
            "gen0": {"bus": "near", "control": "slack", "p_min": 0.0, "p_max": 100e3, "p_set": 90e3, "q_max": 50e3},
            "gen1": far | {"p_min": 0.0, "q_min": -300e3, "q_max": 300e3},
        },
    }


@pytest.mark.parametrize(
    ("kind", "seed", "size", "rough"),
    [
        ("power_balance", 8, 3, False),
        ("power_balance", 0, 50, False),
        ("power_balance", 108, 25, True),
        ("agent_flow", 8, 3, False),
        ("agent_flow", 9, 5, True),
        ("hierarchy", 1, 8, False),
    ],
)
def test_sheds_what_the_central_power_flow_needs_and_then_rests(kind, seed, size, rough):
    outcome, record = reactive.trial(kind, seed, size, 6000 if rough else 2000, rough=rough)
    assert record.converged and record.shed > 0 and record.late_switching < 1e-5 and record.error < 1e-3
    assert outcome["gen0.q"] == pytest.approx(outcome["gen0.q_max"], rel=1e-3)


@pytest.mark.parametrize("kind", ["power_balance", "agent_flow"])
def test_one_trial_and_then_the_loads_stay_on_if_shedding_does_not_cure(kind):
    outcome = run_agents(slack_beside_a_voltage_holder(390.0), kind, 3000, "agents.shed")
    shed = outcome.traces["agents.shed"]
    assert 0 < shed.max() < 0.5 * 190e3 and shed[500:].max() < 1e-3 and not outcome["agents.converged"]
    note = outcome.notes()[-1]
    assert f"gen0 gives {outcome['gen0.q'] / 1e3 - 50:.4g} kvar more than its q_max" in note and "v_set" in note


def test_the_hierarchy_restores_the_loads_where_the_cheapest_dispatch_leaves_no_cure():
    _, record = reactive.trial("hierarchy", 11, 3, 4000)
    assert record.most_shed > 0 and record.shed == record.late_switching == 0
    assert not record.converged and not record.missed_cure


def test_a_shortfall_that_becomes_curable_is_tried_again():
    tables = slack_beside_a_voltage_holder(390.0, local_var=70e3)
    tables["events"] = {"mended": {"at": 10, "set": {"gen1.v_set": 400.0}}}
    outcome = run_agents(tables, "power_balance", 4000, "agents.shed")
    assert outcome.traces["agents.shed"][999] < 1e-3 and outcome["agents.converged"] and outcome["remote.served"] == 1
    # At equal voltages the line takes -P R / X, and a little for its losses.
    assert outcome["local.served"] == pytest.approx((50e3 + outcome["line.p"] / 30) / 70e3, abs=0.01)
    assert not any("q_max" in note for note in outcome.notes())


def test_a_load_that_stops_drawing_reactive_power_is_restored():
    tables = slack_beside_a_voltage_holder(400.0, local_var=70e3)
    tables["events"] = {"compensated": {"at": 5, "set": {"local.reactive_power": 0.0}}}
    served = run_agents(tables, "power_balance", 1000, "local.served").traces["local.served"]
    assert served[499] < 0.8 and np.all(served[600:] == 1)


@pytest.mark.parametrize(("seed", "size"), [(104, 5), (118, 5)])
def test_a_trade_in_the_round_of_a_report_is_no_mismatch(seed, size):
    outcome = run_agents(reactive.short_of_vars(seed, size).tables, "hierarchy", 1000)
    powers = outcome.of(outcome.network.units, "{}.p")
    assert outcome["agents.converged"]
    assert powers == pytest.approx(central.dispatch(outcome.network.units, powers.sum())[0], abs=1e-4 * powers.sum())


@pytest.mark.parametrize("kind", ["power_balance", "agent_flow"])
def test_shedding_that_relieves_var_for_var_stays_though_it_does_not_cure(kind):
    tables = slack_beside_a_voltage_holder(400.0, local_var=70e3)
    tables["generators"]["gen1"] |= {"control": "power", "q_min": 0.0, "q_max": 0.0}
    tables["loads"]["remote"]["vital"] = True
    outcome = run_agents(tables, kind, 2000, "local.served")
    assert outcome.traces["local.served"][1000:].max() < 1e-6 and not outcome["agents.converged"]
    assert outcome["gen0.q"] == pytest.approx(60e3, rel=0.05)  # the vital load's, and the line's
    assert "with 40 kW of load shed" in outcome.notes()[-1] and "leave the loads on" not in outcome.notes()[-1]


def beside_a_unit_that_must_run(p_min):
    """The slack lacks about 45 kvar, and the local load has 1.75 var for each watt."""
    tables = slack_beside_a_voltage_holder(400.0, local_var=70e3)
    tables["generators"]["gen1"] |= {"control": "power", "q_min": 0.0, "q_max": 40e3, "p_min": p_min, "p_set": p_min}
    tables["loads"]["remote"]["vital"] = True
    for unit in tables["generators"].values():
        unit |= {"cost_linear": 1e-8, "cost_quadratic": 1e-13}
    return tables


@pytest.mark.parametrize("kind", ["power_balance", "agent_flow", "hierarchy"])
@pytest.mark.parametrize("p_min", [180e3, 195e3])
def test_shedding_for_reactive_power_does_not_drive_power_into_the_slack(kind, p_min):
    tables = beside_a_unit_that_must_run(p_min) | {"events": {"eased": {"at": 30, "set": {"gen1.p_min": 0.0}}}}
    outcome = run_agents(tables, kind, 5000, "agents.shed", "gen0.p")
    converged, shed, slack = outcome.traces.values()
    assert shed[1500:3000] == pytest.approx(max(190e3 - p_min, 0), abs=50) and not converged[:3000].any()
    assert slack[:3000].min() > min(190e3 - p_min, 0) - 500
    assert converged[-1] and outcome["gen0.q"] == pytest.approx(50e3, rel=1e-3)


@pytest.mark.parametrize("kind", ["power_balance", "agent_flow", "hierarchy"])
@pytest.mark.parametrize("local_var", [6e3, 12e3])
def test_a_large_load_with_few_vars_is_not_shed_past_the_units_lower_limits(kind, local_var):
    """The floor leaves room to shed 20 kW, and the first load in turn has 100 kW."""
    tables = beside_a_unit_that_must_run(130e3)
    tables["loads"]["local"] |= {"power": 100e3, "reactive_power": local_var}
    tables["loads"]["remote"] |= {"power": 50e3, "reactive_power": 110e3, "vital": False}
    _, shed, slack = run_agents(tables, kind, 3000, "agents.shed", "gen0.p").traces.values()
    beyond = 0.05 * (110e3 + local_var)  # what docs/agents.md allows
    assert shed[-1] == pytest.approx(20e3, rel=0.01) and shed.max() < 20e3 + beyond and slack.min() > -beyond


def test_shedding_that_relieves_little_is_undone_at_the_units_lower_limits():
    tables = slack_beside_a_voltage_holder(390.0)
    tables["generators"]["gen1"] |= {"p_min": 175e3, "p_set": 175e3}
    tables["loads"]["local"]["vital"] = True
    shed = run_agents(tables, "power_balance", 3000, "agents.shed").traces["agents.shed"]
    assert 0 < shed.max() < 20e3 and shed[1000:].max() < 1e-3


@pytest.mark.parametrize("kind", ["power_balance", "hierarchy"])
def test_a_wide_tolerance_does_not_leave_the_slack_beyond_its_limit(kind):
    outcome = run_agents(beside_a_unit_that_must_run(0.0), kind, 2000, tolerance=0.5)
    assert outcome["agents.converged"] and outcome["gen0.q"] < 1.005 * 50e3
