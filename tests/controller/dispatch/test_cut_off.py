"""The dispatcher when a switch cuts off a part of the network, judged by what the plant then does."""

import copy
import re

import numpy as np
import pytest

from controller.dispatch.energised import dead_poles
from controller.dispatch.forecast import Forecast
from gridstep import Fault
from plant.powerflow.flow import PowerFlow
from tests.networks import line, random_microgrid, scenario_of
from tests.optimisers import PER_MWH, load, study
from tests.support import simulate, write


def feeder(system, far_control):
    """Two units at `near` and `middle`; beyond the spur, a load and the cheapest unit."""
    inductance = [2e-4] * (system == "ac")
    units = {
        "dear": {"bus": "near", "control": "droop", "cost_linear": 50 * PER_MWH},
        "cheap": {"bus": "middle", "control": "power", "cost_linear": 30 * PER_MWH, "p_max": 6e3},
        "remote": {"bus": "far", "control": far_control, "cost_linear": 10 * PER_MWH, "p_max": 9e3},
    }
    poles = {"_p": {"pole": "positive"}, "_n": {"pole": "negative"}} if system == "bipolar" else {"": {}}
    loads = {"town": {"bus": "middle", "power": 15e3}, "farm": {"bus": "far", "power": 4e3}}
    return {
        "network": {"type": system, "voltage": 400, "plant": "quasi_static"},
        "buses": {name: {} for name in ("near", "middle", "far")},
        "lines": {"main": line("near", "middle", 0.05, *inductance), "spur": line("middle", "far", 0.05, *inductance)},
        "generators": {
            n + end: {"rating": 30e3} | keys | pole for n, keys in units.items() for end, pole in poles.items()
        },
        "loads": {name + end: keys | pole for name, keys in loads.items() for end, pole in poles.items()},
    }


@pytest.mark.parametrize("far_control", ["power", "droop"])
@pytest.mark.parametrize(
    ("system", "kind"), [("ac", "opf"), ("dc", "opf"), ("bipolar", "opf"), ("dc", "convex_opf"), ("ac", "communities")]
)
def test_it_plans_for_what_is_live(system, kind, far_control):
    tables = feeder(system, far_control)
    events = {"open": {"at": 5, "set": {"spur.closed": False}}, "close": {"at": 25, "set": {"spur.closed": True}}}
    table = {"kind": kind, "period": 10, "latency": 1} | (
        {"communities": ["middle", "far"]} if kind == "communities" else {}
    )
    scenario = scenario_of(40, 1, **tables, events=events, dispatch={"plan": table})
    names = list(tables["generators"])
    _, misses, cost, *powers = simulate(scenario.assembly, 40, "plan.misses", "plan.cost", *(f"{n}.p" for n in names))
    rest = copy.deepcopy(tables)
    rest["lines"]["spur"]["closed"] = False
    if far_control == "power":  # nothing forms the far bus, so it is dead
        del rest["buses"]["far"], rest["lines"]["spur"]
        rest |= {key: {n: e for n, e in rest[key].items() if e["bus"] != "far"} for key in ("generators", "loads")}
    assert not misses.any()
    for step, network in ((19, rest), (39, tables)):
        best = study(network, kind="opf", interval=10)
        assert cost[step] == pytest.approx(best["cost"], rel=1e-3)
        assert [p[step] for p in powers] == pytest.approx([best["units"].get(n, {"p": 0})["p"] for n in names], abs=20)
    assert far_control == "droop" or powers[-1][27] == pytest.approx(powers[-1][4])  # back at its last set-point


@pytest.mark.parametrize("system", ["ac", "dc", "bipolar", "hybrid"])
def test_the_dead_parts_are_those_of_the_plant(system):
    compared = 0
    for seed in range(12):
        network, random = load(random_microgrid(seed, system)).network, np.random.default_rng(seed)
        for element in network.lines:
            element.closed = bool(random.random() < 0.7)
        for unit in network.units:
            unit.online = bool(random.random() < 0.8)
        flow, dead = PowerFlow(network), dead_poles(network, Forecast())[:, :, 0]
        flow.converges(0.0)
        live = flow.column("buses", "live_poles")
        assert dead[0].tolist() == (live & 1 == 0).tolist()
        assert system != "bipolar" or dead[1].tolist() == (live & 2 == 0).tolist()
        compared += dead.sum()
    assert compared > 10


def with_battery(control):
    battery = {"bus": "far", "control": control, "rating": 10e3, "capacity": "40 kWh"}
    return feeder("dc", "power") | {"batteries": {"store": battery}}


@pytest.mark.parametrize("kind", ["opf", "convex_opf"])
def test_a_battery_that_goes_off_has_its_charge_back_by_then(kind):
    switch = {
        "signal": "store.online",
        "file": str(write("s.csv", "t,on\n0,1\n7200,0\n")),
        "column": "on",
        "hold": True,
    }
    found = study(with_battery("power") | {"profiles": {"switch": switch}}, kind=kind, horizon="4 h")
    assert found["series"]["store.soc"][-1] == pytest.approx(0.5, abs=1e-4)
    assert found["cost"] == pytest.approx(study(feeder("dc", "power"), kind=kind, horizon="4 h")["cost"], rel=1e-4)


def test_a_battery_that_is_cut_off_has_its_charge_back_by_then():
    switch = {"signal": "spur.closed", "file": str(write("s.csv", "t,on\n0,1\n20,0\n")), "column": "on", "hold": True}
    table = {"kind": "opf", "period": 10, "latency": 1, "horizon": 40}
    scenario = scenario_of(19, 1, **with_battery("power"), profiles={"switch": switch}, dispatch={"plan": table})
    _, misses, power = simulate(scenario.assembly, 19, "plan.misses", "store.p")
    assert not misses.any() and abs(power).max() < 100


@pytest.mark.parametrize(("farm", "is_cured"), [(4e3, True), (12e3, False)])
def test_an_island_that_drains_its_battery_names_final_soc_and_no_unit_that_is_off(farm, is_cured):
    tables = with_battery("droop")
    tables["lines"]["spur"]["closed"] = tables["generators"]["remote"]["online"] = False
    tables["loads"]["farm"]["power"] = farm
    with pytest.raises(Fault, match=r"passes.* store\.") as raised:
        study(tables, kind="opf", horizon="2 h")
    assert "remote" not in str(raised.value) and ('"free" there is a plan' in str(raised.value)) == is_cured
    assert re.search(r'store.soc_initial by [0-9.]+ \(at 1-2 h\).*final_soc = "free"', str(raised.value))
    assert not is_cured or study(tables, kind="opf", final_soc="free")["units"]["store"]["p"] == pytest.approx(farm)
