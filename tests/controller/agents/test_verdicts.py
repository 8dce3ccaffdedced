"""What the monitor says of failed agents, noise, rounding and demands that cannot be met."""

import pytest

from benchmarks.agents import closed_loop, grids
from benchmarks.agents.runs import event, run_agents
from gridstep.scenario.build import load_scenario
from tests.support import run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def feeder(kind, limit=None):
    impedances = {"ab": (1.2, 1.5), "bc": (2, 1.6), "cd": (2.5, 1.8)}
    lines = {k: {"from": k[0], "to": k[1], "resistance": r, "reactance": x} for k, (r, x) in impedances.items()}
    lines["ab"] |= {"limit": limit} if limit else {}
    return {
        "run": {"step": 0.01, "duration": 20},
        "network": {"plant": "quasi_static", "type": "ac", "voltage": 20e3},
        "buses": {bus: {} for bus in "abcd"},
        "lines": lines,
        "loads": {"near": {"bus": "b", "power": 2e6}, "far": {"bus": "c", "power": 3e6}},
        "generators": {
            "main": {"bus": "a", "rating": 8e6, "cost_linear": 1e-8, "control": "slack", "p_set": 3e6},
            "local": {"bus": "d", "rating": 3e6, "cost_linear": 3e-8},
        },
        "communication": {"comms": {}},
        "controls": {"m": {"kind": kind, "communication": "comms"}},
    }


def notes(result):
    return " ".join(note for note in result.summary["notes"] if note.startswith("m: "))


def test_a_line_that_only_lone_agents_measure_ends_convergence():
    changes = event(5, comms__b=False) | event(10, near__power=3e6) | {"record.signals": ["m.*", "ab.p"]}
    result = run(feeder("nodal_prices", 4e6), changes)
    converged, broken = result["m.converged"] > 0, result["ab.p"] > 4.04e6
    assert converged[990] and broken[-1] and not converged[broken].any() and not result.passed
    assert f"the limit of ab by {result['ab.p'][-1] / 4e4 - 100:.1f} %" in notes(result)
    assert "2 cannot hear a neighbour" in notes(result) and "apparent" not in notes(result)


@pytest.mark.parametrize("kind", ["power_balance", "pairwise_dispatch", "hierarchy"])
def test_a_lone_agent_s_overloaded_slack_ends_convergence(kind):
    tables = grids.for_dispatch(0, 8).tables
    step = {"load7.power": tables["loads"]["load7"]["power"] + 2 * tables["generators"]["gen0"]["p_max"]}
    tables["events"] = {"step": {"at": 20, "set": step}}
    tables["communication"] = {"comms": {"graph": "ring"}}
    failed = "gen0" if kind == "pairwise_dispatch" else "bus0"
    converged, alone, p = run_agents(tables, kind, 2500, "agents.alone", "gen0.p", failed=failed).traces.values()
    broken = p > 1.01 * tables["generators"]["gen0"]["p_max"]
    assert converged[1999] and alone[-1] == 1 and broken[2000:].any() and not converged[broken].any()


def test_an_infeasible_demand_is_named():
    result = run(feeder("nodal_prices", 4e6), event(5, far__power=6e6))
    assert not result.passed and "the limit of ab by" in notes(result) and "may be infeasible" in notes(result)


def test_agent_flow_is_converged_on_noisy_sensors_and_short_stretches_are_reported():
    tables = feeder("agent_flow")
    closed_loop.add_noise(tables, 0.005)
    result, strict = run(tables), run(tables, {"m.drift_tolerance": 0.002})
    assert result["m.converged"][200:].all() and not notes(result)
    assert strict["m.converged"].mean() < 0.8 and "short stretches" in notes(strict)


def test_agent_flow_is_converged_on_a_drift_of_six_percent_a_minute():
    tables = grids.for_flow(2, 20).tables
    closed_loop.disturb(tables, "agent_flow", "drift", 30_000, 0)
    outcome = run_agents(tables, "agent_flow", 6000, plant_every=5)
    buses = outcome.network.buses
    assert outcome.traces["agents.converged"][3000:].all()
    assert outcome.of(buses, "agents_{}.v_estimate") == pytest.approx(outcome.of(buses, "{}.v"), rel=1e-3)


def test_agent_flow_converges_with_a_device_in_single_precision():
    board = {"kind": "serial", "blocks": "m_b", "device": "posix", "precision": "single"}
    changes = {"links.board": board, "run.duration": 6, "record.signals": ["m.*", "m_c.v_estimate", "c.v"]}
    result = run(feeder("agent_flow"), changes)
    assert result["m.converged"][-100:].all() and result["m.log_residual"][-1] > -7
    assert result["m_c.v_estimate"][-1] == pytest.approx(result["c.v"][-1], rel=1e-5)


@pytest.mark.parametrize(("v_max", "feedback", "warns"), [(382, True, True), (382, False, False), (384, True, False)])
def test_a_band_below_the_accuracy_of_the_closed_loop_is_warned_of(v_max, feedback, warns):
    buses = load_scenario("unipolar_ring").extensions[0].network.buses
    scale, name = buses[0].voltage / 380, buses[0].name
    values = {f"{name}.v_min": 379 * scale, f"{name}.v_max": v_max * scale, "opf.feedback": feedback}
    assert any("narrower than 1%" in note for note in load_scenario("unipolar_ring", values).warnings) == warns
