"""What has converged stays converged, however long the run."""

import numpy as np
import pytest

from benchmarks.agents import central, closed_loop, long_runs
from benchmarks.agents.runs import run_agents


def unit(bus, rating, per_kwh, rise, **more):
    costs = {"cost_linear": per_kwh / 3.6e6, "cost_quadratic": rise / 3.6e6 / rating}
    return {"bus": bus, "rating": rating, "control": "droop"} | costs | more


def grid(system, voltage, ohms, loads, generators, **limits):
    lines = {name: {"from": name[0], "to": name[1], "resistance": r} for name, r in ohms.items()}
    return {
        "network": {"plant": "quasi_static", "type": system, "voltage": voltage},
        "buses": {bus: {} for name in ohms for bus in name},
        "lines": lines | {name: lines[name] | {"current_limit": limit} for name, limit in limits.items()},
        "loads": loads,
        "generators": generators,
    }


def two_buses(ohms):
    units = {"cheap": unit("a", 50e3, 0.1, 0.02), "dear": unit("b", 30e3, 0.3, 0.05)}
    return grid("dc", 380, {"ab": ohms}, {"site": {"bus": "b", "power": 40e3}}, units)


def bipolar_feeder(scale):
    places = {"one": ("b", 60e3, "positive"), "two": ("c", 35e3, "negative"), "wide": ("c", 50e3, "both")}
    loads = {name: {"bus": bus, "power": scale * p, "pole": pole} for name, (bus, p, pole) in places.items()}
    units = {
        "g1": unit("a", 120e3, 0.1, 0.02, droop=0.2, pole="positive"),
        "g2": unit("a", 120e3, 0.12, 0.02, droop=0.2, pole="negative"),
        "g3": unit("d", 60e3, 0.25, 0.05, droop=0.4, pole="positive"),
        "g4": unit("d", 60e3, 0.2, 0.05, droop=0.4, pole="negative"),
    }
    return grid("bipolar", 750, {"ab": 0.08, "bc": 0.15, "cd": 0.1}, loads, units, ab=90)


def assert_optimal_from(outcome, round_):
    verdict = closed_loop.judge(outcome, central.dc_opf)
    assert outcome.traces["agents.converged"][round_:].all() and verdict.cost_error < 1e-4 and verdict.violation < 1e-4


@pytest.mark.parametrize(("ohms", "believed"), [(0.5, 1), (0.8, 1), (0.5, 0.8), (0.5, 1.2)])
def test_a_line_between_both_ends_of_the_band_carries_what_ohm_s_law_allows(ohms, believed):
    tables = two_buses(ohms)
    each = closed_loop.wrong_conductances(tables, "dc_opf", ["line_g"], [believed])
    outcome = run_agents(tables, "dc_opf", 40_000, "a.v", "b.v", "ab.i", each=each)
    converged, *others = (trace[10_000:] for trace in outcome.traces.values())
    assert converged.all()
    for trace, expected in zip(others, (399, 361, 38 / ohms), strict=True):
        assert abs(trace / expected - 1).max() < 2e-4


def test_an_exact_model_learns_no_bias():
    outcome = run_agents(bipolar_feeder(1.5), "dc_opf", 25_000, "agents_c.voltage_bias", plant_every=2)
    assert_optimal_from(outcome, 18_000)
    assert abs(outcome.traces["agents_c.voltage_bias"]).max() < 1e-5


def test_a_small_unit_holds_the_voltage_beside_a_large_one_at_a_constant_current():
    tables = two_buses(0.02)
    tables["generators"] = {
        "cheap": unit("a", 50e3, 0.1, 0.02, control="current", i_set=95, current_limit=95),
        "dear": unit("b", 8e3, 0.3, 0.05),
    }
    assert_optimal_from(run_agents(tables, "dc_opf", 40_000), 2000)


@pytest.mark.parametrize(("delay", "loss"), [(0.02, 0.1), (0.05, 0)])
def test_a_congested_ring_with_late_messages(delay, loss):
    loads = {f"load_{bus}": {"bus": bus, "power": p} for bus, p in zip("bcd", (2200, 1500, 900), strict=True)}
    units = {"cheap": unit("a", 5000, 0.1, 0.02, droop=0.03), "dear": unit("c", 3000, 0.3, 0.05, droop=0.05)}
    tables = grid("dc", 48, {"ab": 0.012, "bc": 0.02, "cd": 0.015, "da": 0.04}, loads, units, ab=45, da=40)
    tables["communication"] = {"comms": {"delay": delay, "loss": loss}}
    assert_optimal_from(run_agents(tables, "dc_opf", 40_000), 4000)


def test_an_island_whose_poles_trade_through_a_load_across_both():
    tables = bipolar_feeder(1.0)
    tables["events"] = {"split": {"at": 10, "set": {"bc.closed": False}}}
    outcome = run_agents(tables, "dc_opf", 20_000, "c.v_negative")
    converged, v = (trace[5000:] for trace in outcome.traces.values())
    assert converged.all() and np.ptp(v) < 0.05 and outcome["g4.p"] == pytest.approx(60e3, rel=1e-4)


@pytest.mark.parametrize("model", long_runs.MODELS)
@pytest.mark.parametrize(
    ("kind", "seed", "size", "delay", "loss"),
    [
        ("dc_opf", 2, 5, 0, 0),
        ("dc_opf", 1, 3, 2, 0.1),
        ("dc_opf", 6, 5, 2, 0.1),
        ("nodal_prices", 3, 5, 2, 0.1),
        ("agent_flow", 3, 5, 2, 0.1),
    ],
)
def test_hard_random_networks(kind, model, seed, size, delay, loss):
    _, record = long_runs.trial(kind, model, seed, size, 40_000, delay, loss, plant_every=10)
    assert record.share > 0.99 if model == "sensors" else record.share == 1
    assert not record.verdict or (record.verdict.cost_error < 0.005 and record.verdict.violation < 0.01)
