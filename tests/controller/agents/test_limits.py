"""What `converged` says of the grid's limits, with clean sensors and with noisy ones."""

import numpy as np
import pytest

from benchmarks.agents import closed_loop, grids
from benchmarks.agents.runs import event, run_agents, shipped
from controller.agents.noise import NOISE_WIDTH, noise_band
from tests.support import run


def ramp(at, length, **changes):
    return event(at, **changes) | {f"events.at_{round(at * 1000)}.ramp": length}


@pytest.mark.parametrize("length", [0.5, 2, 5, 12])
@pytest.mark.parametrize("filter_time", [0.2, 3])
def test_nodal_prices_are_not_converged_while_a_ramp_overloads_a_line(length, filter_time):
    changes = {"line7_8.limit": 10e6, "market.filter_time": filter_time, "run.duration": 30}
    changes |= ramp(20, length, load9__power=115e6)
    flow, converged = shipped("radial9_prices", changes, "line7_8.p", "market.converged").traces.values()
    broken = abs(flow) > 10.1e6
    assert converged[1999] and broken[2000:].any() and not converged[broken].any()


def test_dc_opf_is_not_converged_while_its_filter_hides_an_overload():
    changes = {"opf.filter_time": 2, "run.duration": 30, "opf.tolerance": 0.003}
    changes |= {"shunts.heater": {"bus": "bus1", "resistance": 400, "closed": False}} | event(25, heater__closed=True)
    current, converged = shipped("bipolar_congestion", changes, "line0_1.i", "opf.converged").traces.values()
    broken = current > 20.2
    assert converged[2499] and broken[2500:].any() and not converged[broken].any()


@pytest.mark.parametrize("kind", ["power_balance", "agent_flow", "hierarchy"])
def test_no_scheme_is_converged_while_its_slack_is_beyond_its_reactive_limit(kind):
    tables = grids.for_dispatch(0, 8).tables
    most = tables["generators"]["gen0"]["p_max"]
    tables["events"] = {"step": {"at": 20, "set": {"load7.reactive_power": 1.2 * most}}}
    converged, q = run_agents(tables, kind, 2500, "gen0.q").traces.values()
    assert converged[1999] and (q > 1.01 * most).any() and not converged[q > 1.01 * most].any()


@pytest.mark.parametrize(("disturbance", "seed", "size"), [("noise", 30, 18), ("noise", 1, 8), ("drift", 2, 18)])
def test_nodal_prices_keep_a_small_line_among_large_units_in_every_round(disturbance, seed, size):
    tables = grids.for_prices(seed, size).tables
    closed_loop.disturb(tables, "nodal_prices", disturbance, 8000, seed)
    limits = {f"{name}.p": line["limit"] for name, line in tables["lines"].items() if "limit" in line}
    outcome = run_agents(tables, "nodal_prices", 8000, *limits, plant_every=10)
    loading = np.max([abs(outcome.traces[signal][3000:]) / limit for signal, limit in limits.items()], axis=0)
    assert 0.99 < loading.mean() <= loading.max() < 1.01
    assert outcome.traces["agents.converged"][3000:].mean() > 0.99


@pytest.mark.parametrize("period", [0.01, 0.03])
def test_noise_beyond_the_margin_on_a_line_at_its_limit_leaves_the_agents_converged(period):
    meter = {"sensors.meter": {"signal": "line7_8.p", "noise": 80e3, "period": period}, "line7_8.limit": 10e6}
    outcome = shipped("radial9_prices", meter | {"run.duration": 40}, "meter.value", "market.converged")
    reading, converged = (trace[2000:] for trace in outcome.traces.values())
    assert (abs(reading) > 10.1e6).mean() > 0.02 and converged.mean() > 0.95


def test_the_noise_band_covers_white_noise_and_neither_steps_nor_ramps():
    def bands(readings):
        estimate = np.zeros(NOISE_WIDTH)
        return np.array([noise_band(estimate, reading, 0.05, 1e-4) for reading in readings])

    assert 3.5 < bands(np.random.default_rng(0).normal(0, 1, 3000))[1000:].mean() < 4.5
    assert bands(np.concatenate([np.linspace(0, 5, 100), np.zeros(50), np.full(50, 9), np.ones(50)])).max() < 2e-4


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_limit_that_the_scheme_does_not_keep_gives_a_note():
    def notes(result):
        return [note for note in result.summary["notes"] if "do not watch" in note]

    rated = {"line7_8.limit": 10e6, "line8_2.current_limit": 100}
    result = run(
        "radial9_prices",
        rated | {"record.signals": ["market.*", "market_*.price", "gen1.p", "line8_2.i", "line7_8.p", "line7_8.q"]},
    )
    (note,) = notes(result)
    apparent = np.hypot(result["line7_8.p"][-1], result["line7_8.q"][-1])
    assert result.passed and f"the current_limit of line8_2 by {result['line8_2.i'][-1] - 100:.1f} %" in note
    assert f"the limit of line7_8 as apparent power by {apparent / 1e5 - 100:.1f} %" in note
    assert not notes(run("radial9_prices"))
