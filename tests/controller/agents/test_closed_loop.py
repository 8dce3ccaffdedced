"""Agents on a grid that differs from what they were told, or keeps changing."""

import pytest

from benchmarks.agents import central, closed_loop, grids
from benchmarks.agents.runs import ROUGH, event, run_agents, shipped
from gridstep.scenario.build import load_scenario
from tests.controller.agents.refusals import refusal
from tests.support import run

RAMP = {"events.drift": {"at": 5, "ramp": 100, "set": {"load9.power": 155e6}}}


def heater(bus, resistance, at):
    shunt = {"shunts.heater": {"bus": bus, "resistance": resistance, "closed": False}}
    return shunt | event(at, heater__closed=True)


@pytest.mark.parametrize("disturbance", closed_loop.DISTURBANCES)
@pytest.mark.parametrize(
    ("kind", "seed", "size", "rounds", "rough"),
    [
        ("dc_opf", 0, 5, 5000, False),
        ("dc_opf", 3, 8, 9000, False),
        ("nodal_prices", 3, 16, 6000, False),
        ("nodal_prices", 0, 5, 6000, True),
    ],
)
def test_random_networks_reach_the_true_optimum(kind, disturbance, seed, size, rounds, rough):
    _, verdict = closed_loop.trial(kind, disturbance, seed, size, rounds, rough)
    assert verdict.converged and verdict.cost_error < 0.005 and verdict.violation < 0.01


@pytest.mark.parametrize("error", ["reading", "resistance"])
def test_dc_opf_keeps_a_limit_that_its_model_alone_would_break(error):
    changes = {f"events.{name}": False for name in ("messages_stop", "load_rises", "messages_return")}
    changes |= {"run.duration": 80, "network.period": 0.05}
    if error == "reading":
        changes["sensors.meter"] = {"signal": "load0.power", "offset": -2e3}
    else:
        believed = load_scenario("bipolar_ring", {"line0_1.resistance": 0.048}).assembly
        changes["opf.each"] = {
            bus: {"line_g": believed.signal(f"opf_{bus}.line_g").data.tolist()} for bus in ("bus0", "bus1")
        }
    closed, blind = (shipped("bipolar_ring", changes | {"opf.feedback": flag}) for flag in (True, False))
    verdict = closed_loop.judge(closed, central.dc_opf, "opf")
    assert verdict.converged and verdict.cost_error < 0.001 and verdict.violation < 0.001
    assert blind["line0_1.i"] > 1.01 * 25 and not blind["opf.converged"]


@pytest.mark.parametrize("communication", [{}, ROUGH])
def test_dc_opf_takes_a_line_back_to_its_limit_after_an_unannounced_load(communication):
    changes = communication | heater("bus1", 80, at=40) | {"run.duration": 120, "network.period": 0.05}
    outcome = shipped("bipolar_congestion", changes, "line0_1.i", "opf.converged")
    current, converged = outcome.traces.values()
    assert current[4000:].max() > 22 and current[-1] == pytest.approx(20, rel=1e-3)
    assert converged[-1] and current[converged > 0].max() < 20.2
    # 20 A at 399.2 V reach the bus, and the heater takes 399.2^2 / 80 W of that.
    assert outcome["load0.p"] == pytest.approx(7984 - 1992, rel=0.005)


@pytest.mark.parametrize("change", [{"small.online": False}, {"heater.closed": True}])
def test_dc_opf_converges_again_while_a_line_stays_at_its_limit(change):
    def unit(bus, rating, per_kwh, droop):
        costs = {"cost_linear": f"{per_kwh} $/kWh", "cost_quadratic": "0.05 $/kWh/kW"}
        return {"bus": bus, "rating": rating, "control": "droop", "droop": droop} | costs

    ohms = {"ab": 0.02, "bc": 0.01, "cd": 0.015, "de": 0.005, "eb": 0.03}
    scenario = {
        "run": {"step": "10 ms", "duration": "45 s"},
        "network": {"plant": "quasi_static", "type": "dc", "voltage": 48},
        "buses": {name: {} for name in "abcde"},
        "lines": {name: {"from": name[0], "to": name[1], "resistance": r} for name, r in ohms.items()},
        "loads": {"pump": {"bus": "b", "power": 900}, "fan": {"bus": "c", "power": 700}},
        "shunts": {"heater": {"bus": "c", "resistance": 3, "closed": False}},
        "generators": {
            "cheap": unit("a", 3000, 0.01, 0.03),
            "dear": unit("d", 2000, 0.3, 0.05),
            "small": unit("e", 500, 0.2, 0.2),
        },
        "controls": {"opf": {"kind": "dc_opf"}},
        "events": {"change": {"at": 20, "set": change}},
    }
    result = run(scenario, {"ab.current_limit": 30, "record.signals": ["opf.converged", "ab.i"]})
    assert result["opf.converged"][-500:].all() and result["ab.i"][-1] == pytest.approx(30, rel=1e-4)


def test_dc_opf_keeps_its_limits_with_offsets_on_the_voltage_sensors():
    sensors = {
        "sensors.high": {"signal": "bus0.v_positive", "offset": 0.5},
        "sensors.low": {"signal": "bus1.v_positive", "offset": -0.5},
    }
    outcome = shipped("bipolar_congestion", sensors | {"run.duration": 60})
    assert outcome["opf.converged"] and outcome["line0_1.i"] == pytest.approx(20, rel=0.002)
    assert outcome["gen0.v"] == pytest.approx(399.5, abs=0.05)


def test_dc_opf_corrects_wrong_resistances_in_the_time_domain():
    still = {f"events.{name}": False for name in ("messages_stop", "load_falls", "messages_return")}
    assembly = load_scenario("unipolar_ring", still).assembly
    each = {f"bus{k}": {"line_g": (1.25 * assembly.signal(f"opf_bus{k}.line_g").data).tolist()} for k in range(1, 8)}
    verdict = closed_loop.judge(
        shipped("unipolar_ring", still | {"opf.each": each, "run.duration": 15}), central.dc_opf, "opf"
    )
    assert verdict.converged and verdict.cost_error < 5e-4 and verdict.violation < 1e-3


def test_dc_opf_follows_a_day_on_noisy_sensors():
    result = run("dc_opf_day")
    assert result.passed, [check["message"] for check in result.checks if not check["passed"]]
    assert result["opf.converged"].mean() > 0.99
    network = load_scenario("dc_opf_day").extensions[0].network
    for hour, irradiance in ((3, 0), (8, 350), (12, 1000), (22, 0)):
        row = hour * 360
        network.elements["pv"].p_max = 45 * irradiance
        for load in network.loads:
            load.power = result[f"{load.name}.p"][row]
        cost = sum(central.cost_of(unit, result[f"{unit.name}.p"][row]) for unit in network.units)
        assert cost == pytest.approx(central.dc_opf(network)[1], rel=0.005), hour


def test_nodal_prices_keep_a_line_limit_after_an_unannounced_load():
    changes = heater("bus7", 345e3**2 / 20e6, at=10) | {"line7_8.limit": 10e6}
    outcome = shipped("radial9_prices", changes, "line7_8.p", "market.converged")
    flow, converged = outcome.traces.values()
    assert converged[-1] and abs(flow[converged > 0]).max() < 10.1e6
    unannounced = outcome["bus7.v"] ** 2 / 345e3**2 * 20e6
    assert outcome.of(outcome.network.units, "{}.p") == pytest.approx([50e6, 135e6, 130e6 + unannounced], rel=1e-4)


def test_nodal_prices_keep_a_lossy_line_within_its_limit_at_the_sending_end():
    outcome = shipped("radial9_prices", {"line8_2.limit": 140e6, "line8_2.resistance": 30})
    assert outcome["market.converged"] and outcome["line8_2.loss"] > 4e6
    assert outcome["gen2.p"] == pytest.approx(140e6, rel=1e-4)


def test_nodal_prices_follow_a_ramp_and_count_as_converged_on_it():
    outcome = shipped("radial9_prices", RAMP | {"run.duration": 60}, "gen1.p", "market.converged")
    slack, converged = (trace[600:] for trace in outcome.traces.values())
    assert abs(slack - 50e6).max() < 0.25e6 and converged.all()


def test_agent_flow_relieves_the_slack_of_an_unannounced_load():
    changes = heater("bus5", 100e3**2 / 50e6, at=5) | {"flow.each.bus5.shunt_closed": False}
    outcome = shipped("flow_five_bus", changes)
    assert outcome["flow.converged"] and outcome["gen1.p"] == pytest.approx(200e6, rel=1e-4)
    buses = outcome.network.buses
    assert outcome.of(buses, "flow_{}.v_estimate") == pytest.approx(outcome.of(buses, "{}.v"), rel=1e-5)

    blind = shipped("flow_five_bus", changes | {"flow.feedback": False})
    assert blind["gen1.p"] > 240e6 and not blind["flow.converged"]


def test_agent_flow_finds_the_slack_s_power_with_wrong_impedances_and_readings():
    tables = grids.for_flow(2, 8).tables
    each = closed_loop.wrong_conductances(tables, "agent_flow", ["line_y", "far_y"], [1.2] * len(tables["lines"]))
    each["bus7"]["demand"] = [0, 0, 0, 0]
    outcome = run_agents(tables, "agent_flow", 3000, plant_every=5, dispatch=False, each=each)
    demand = sum(load.power for load in outcome.network.loads)
    assert outcome["agents.converged"]
    assert outcome["agents_bus0.p_estimate"] == pytest.approx(outcome["gen0.p"], abs=0.005 * demand)


@pytest.mark.parametrize("kind", ["power_balance", "agent_flow", "pairwise_dispatch", "hierarchy"])
def test_the_other_schemes_follow_a_drift_from_a_light_start(kind):
    tables = grids.for_dispatch(0, 8).tables
    closed_loop.disturb(tables, kind, "light_start", 1, 0)
    tables["events"]["rise"] |= {"at": 1, "ramp": 100}
    outcome = run_agents(tables, kind, 12_000, "gen0.p", "gen0.p_set")
    _, slack, set_point = outcome.traces.values()
    assert abs(slack - set_point)[100:].max() < 0.03 * sum(outcome.of(outcome.network.loads, "{}.p"))
    assert outcome["agents.converged"]


@pytest.mark.parametrize("kind", ["power_balance", "agent_flow", "pairwise_dispatch", "hierarchy"])
def test_no_scheme_is_converged_while_its_slack_is_beyond_its_limit(kind):
    tables = grids.for_dispatch(0, 8).tables
    loads, most = tables["loads"], tables["generators"]["gen0"]["p_max"]
    tables["events"] = {"step": {"at": 20, "set": {"load7.power": loads["load7"]["power"] + most}}}
    outcome = run_agents(tables, kind, 2500, "gen0.p")
    converged, slack = outcome.traces.values()
    assert converged[1999] and (slack > 1.01 * most).any() and not converged[slack > 1.01 * most].any()


def test_voltage_regulation_is_not_converged_while_a_bus_is_out_of_its_band():
    tables = grids.for_feeders(0, 8).tables
    tables["events"] = {"drop": {"at": 20, "set": {f"{name}.power": 0 for name in tables["loads"]}}}
    outcome = run_agents(tables, "voltage_regulation", 2500, "network.v_max_pu", settling=1)
    converged, highest = outcome.traces.values()
    assert converged[1999] and (highest > 1.051).any() and not converged[highest > 1.051].any()


@pytest.mark.parametrize(
    ("name", "table", "bases", "signals"),
    [
        ("bipolar_congestion", "opf", {"power_scale": 3e6, "price_scale": 0.1}, ["gen0.p", "opf_bus1.price"]),
        ("radial9_prices", "market", {"power_scale": 1e6, "price_scale": 1e-6}, ["gen2.p", "market_bus9.price"]),
        ("flow_five_bus", "flow", {"power_scale": 1e8}, ["gen1.p", "flow_bus2.v_estimate", "flow.shed"]),
        ("dc_feeders_meshed", "regulation", {"power_scale": 2e5}, ["regulation.power", "network.v_min_pu"]),
    ],
)
def test_the_bases_change_no_answer(name, table, bases, signals):
    short = {"run.duration": 50_000} if name == "dc_feeders_meshed" else {}
    usual = shipped(name, short, *signals)
    scaled = shipped(name, short | {f"{table}.{key}": value for key, value in bases.items()}, *signals)
    for signal in signals:
        assert scaled.traces[signal] == pytest.approx(usual.traces[signal], abs=1e-6 * abs(usual.traces[signal]).max())


def test_bases_that_would_disagree_are_refused():
    assert "must share their bases" in refusal("bipolar_fixed", {"opf.each.bus0.power_scale": 1e5})
    assert "comes from the `voltage` of bus0" in refusal("bipolar_fixed", {"opf.v_nominal": 400})


@pytest.mark.parametrize(("name", "agent"), [("bipolar_fixed", "opf_bus0"), ("radial9_prices", "market_bus1")])
def test_gains_do_not_depend_on_the_first_demand(name, agent):
    usual = load_scenario(name)
    light = load_scenario(name, {f"{load.name}.power": load.power / 3 for load in usual.extensions[0].network.loads})
    for key in ("power_scale", "price_scale", "penalty"):
        assert light.assembly.signal(f"{agent}.{key}").data == usual.assembly.signal(f"{agent}.{key}").data


def test_a_long_unconverged_stretch_is_reported():
    overload = event(5, line8_9__limit=100e6) | event(25, line8_9__limit=250e6) | {"run.duration": 40}
    result = run("radial9_prices", overload)
    (note,) = (note for note in result.summary["notes"] if note.startswith("market: "))
    assert result.passed and "not converged for 2" in note and "from t = 4.99 s" in note
    assert 20 < result["market.unconverged_time"].max() < 30
    assert not any("not converged" in note for note in run("radial9_prices").summary["notes"])


@pytest.mark.parametrize("kind", ["dc_opf", "nodal_prices"])
def test_a_small_site_on_a_busbar_of_an_unrated_utility(kind):
    tables = {
        "network": {"plant": "quasi_static", "type": "dc", "voltage": 400},
        "buses": {"head": {"v_min": 400, "v_max": 400}, "site": {}},
        "lines": {"busbar": {"from": "head", "to": "site", "resistance": 1e-3, "limit": 1200}},
        "grids": {"utility": {"bus": "head", "cost_linear": 3e-8}},
        "loads": {"pump": {"bus": "site", "power": 2000}},
        "generators": {"dear": {"bus": "site", "rating": 2000, "cost_linear": 5e-8}},
    }
    outcome = run_agents(tables, kind, 3000, plant_every=5)
    assert outcome["agents.converged"] and outcome["agents_site.rated_power"] < 1e4
    assert [outcome["utility.p"], outcome["dear.p"]] == pytest.approx([1200, 800], rel=1e-3)


def test_a_scheme_that_ignores_line_limits_says_so():
    warnings = load_scenario("flow_five_bus", {"line2_4.limit": 1e8}).warnings
    assert sum("agent_flow does not keep line limits, such as that of line2_4" in each for each in warnings) == 1


def test_a_state_answers_to_its_second_name():
    assembly = load_scenario("radial9_prices").assembly
    assert assembly.signal("market_bus1.calm").address == assembly.signal("market_bus1.settled_hops").address
