"""DEPS and DEIC on the ring's circuit, against a central solver."""

import numpy as np
import pytest
from scipy.optimize import fsolve

from gridstep.scenario.build import load_scenario
from tests.networks import network_in, trace

UNITS = ["dg1", "dg2", "dg3", "dg4"]
LOADS = ["load1", "load4", "load6"]
LINES = {"1_2": 0.02, "2_3": 0.1, "4_5": 0.02, "3_5": 0.2, "5_6": 0.05, "6_7": 0.05, "7_2": 0.2}
DOUBLED = {
    f"line{k}.{key}": 2 * r * per for k, r in LINES.items() for key, per in (("resistance", 1), ("inductance", 2.25e-3))
}
both = pytest.mark.parametrize("name", ["dc_ring_sharing", "dc_ring_dispatch"])


def ring(name, duration, changes=(), events=()):
    """Supervision starts at once. Events are (time, signal, value). Returns the network, the powers, the voltages."""
    changes = {"run.duration": duration, "sup.start": 0.1, "load_falls.at": 99, "load_rises.at": 99} | dict(changes)
    for k, (at, signal, value) in enumerate(events):
        changes |= {f"events.e{k}.at": at, f"events.e{k}.set": {signal: value}}
    scenario = load_scenario(name, changes)
    waves = np.array(trace(scenario, *(f"{unit}.{field}" for field in "pv" for unit in UNITS))).T
    return network_in(scenario), waves[:, :4], waves[:, 4:]


def optimum(name, network, online=UNITS):
    """Each unit's power: (4.2) and (4.3), or (4.32) in the place of equal shares."""
    units = [network.elements[unit] for unit in online]

    def powers(level):
        equal_cost = [(level * 0.2 / 3.6e6 - u.cost_linear) / (2 * u.cost_quadratic) for u in units]
        wanted = [level * unit.rating for unit in units] if name == "dc_ring_sharing" else equal_cost
        return np.clip(wanted, [unit.p_min for unit in units], [unit.p_max for unit in units])

    def mismatch(unknowns):
        v, surplus = 400 * unknowns[1:], np.zeros(7)
        surplus[[unit.bus for unit in units]] = powers(unknowns[0])
        for load in network.loads:
            surplus[load.bus] -= load.power * (v[load.bus] / 400) ** load.p_exponent
        for line in network.lines:
            ends = list(line.buses)
            surplus[ends] -= v[ends] * (v[ends] - v[ends[::-1]]) / line.resistance
        return [*surplus / 1e5, np.mean([v[unit.bus] for unit in units]) / 400 - 1]

    solution = fsolve(mismatch, [0.7, *np.ones(7)])
    assert np.abs(mismatch(solution)).max() < 1e-6
    found = dict(zip(online, powers(solution[0]), strict=True))
    return [found.get(unit, 0.0) for unit in UNITS]


@both
@pytest.mark.parametrize(
    "changes",
    [
        DOUBLED,
        {"comms.delay": "60 ms"},
        {f"{load}.model": "current" for load in LOADS},
        {f"{load}.model": "impedance" for load in LOADS},
        {"comms.loss": "10 %"},
        {"comms.graph": "line", "comms.loss": "30 %", "comms.delay": "20 ms"},
        {"dg1.p_max": 6e4},
        {"dg2.droop": 0, "dg2.p_droop": 2.5e-4},
    ],
    ids=["doubled_lines", "delay", "current", "impedance", "loss", "all_on_a_line", "limit", "p_v_droop"],
)
def test_the_objectives_hold(name, changes):
    network, p, v = ring(name, 13, changes)
    wanted = optimum(name, network)
    assert np.abs(p[-10000:] / wanted - 1).max() < 1e-3
    assert np.abs(v[-10000:].mean(axis=1) / 400 - 1).max() < 1e-4


@both
@pytest.mark.parametrize("unit", UNITS)
def test_they_hold_when_a_unit_trips_and_when_it_returns(name, unit):
    network, p, v = ring(name, 24, events=[(4.1, f"{unit}.online", False), (14.3, f"{unit}.online", True)])
    others = [other for other in UNITS if other != unit]
    assert p[140000] == pytest.approx(optimum(name, network, others), rel=1e-3)
    assert np.delete(v[140000], UNITS.index(unit)).mean() == pytest.approx(400, rel=1e-4)
    assert p[-1] == pytest.approx(optimum(name, network), rel=1e-3)


def test_the_voltage_returns_in_one_cycle_and_sharing_settles_in_about_four():
    _, p, v = ring("dc_ring_sharing", 3)
    assert abs(v[3400].mean() - 400) > 5 and v[5900].mean() == pytest.approx(400, abs=0.3)
    spread = np.ptp(p / [100, 80, 100, 100], axis=1)
    assert spread[20900] < 0.02 * spread[0] < spread[10900]


@pytest.mark.parametrize("changes", [{}, {"sup.c_max": "0.0011 $/kWh/kW"}], ids=["own_step", "thesis_step"])
def test_under_deic_a_unit_leaves_the_limit_that_it_reached(changes):
    network, p, _ = ring("dc_ring_dispatch", 30, {"dg1.p_max": 7e4} | changes, [(10, "load1.power", 3e4)])
    assert p[99000, 0] == pytest.approx(7e4, rel=1e-4)
    network.elements["load1"].power = 3e4
    assert p[-1] == pytest.approx(optimum("dc_ring_dispatch", network), rel=1e-3)
    assert p[-1, 0] < 6.5e4


@pytest.mark.parametrize(("bound", "volts", "extreme"), [("v_max", 401, np.max), ("v_min", 399, np.min)])
def test_restoration_stops_at_a_bound(bound, volts, extreme):
    """Said (4.28)."""
    _, p, v = ring("dc_ring_sharing", 8, {f"sup.{bound}": volts})
    assert extreme(v[-1]) == pytest.approx(volts, abs=0.01) and abs(v[-1].mean() - 400) > 1
    assert np.ptp(p[-1] / [1e5, 8e4, 1e5, 1e5]) < 5e-4


@pytest.mark.parametrize(("theta", "stable"), [(1.4, True), (1.8, False)])
def test_the_warning_on_theta_tells_the_truth(theta, stable):
    warnings = load_scenario("dc_ring_sharing", {"sup.theta": theta}).warnings
    assert any("above this network's stability limit, 1.650" in warning for warning in warnings) != stable
    _, p, _ = ring(
        "dc_ring_sharing", 30, {"sup.theta": theta, "sup.settling": 0.75}
    )  # the limit is that of a settled grid
    assert (np.ptp(p[-20000:], axis=0).max() < 300) == stable


def test_supervisors_hold_still_in_an_outage_and_a_late_member_joins():
    events = [(6, "comms.dg2", True), (14, "comms.up", False)]
    network, p, _ = ring("dc_ring_sharing", 18, {"comms.absent": ["dg2"]}, events)
    assert np.ptp(p[59000, [0, 2, 3]]) < 100 and abs(p[59000, 1] / 0.8 - p[59000, 0]) > 5e3
    assert np.abs(p[139000:] / optimum("dc_ring_sharing", network) - 1).max() < 1e-3
