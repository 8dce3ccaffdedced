"""A network without an answer is named as such, on both plants and in the power flow."""

import json
import re

import numpy as np
import pytest

from gridstep.scenario.build import load_scenario
from gridstep.scenario.links_section import links_of
from gridstep.studies import run_study
from gridstep.studies.study import load_study
from gridstep_core.errors import Fault, GridstepError, InputError
from hil.stepper import describe_block_fault
from plant.nodal.tables import CODE_STEP, Failure
from tests.support import cli, run, write

TEXT = """
format = 1
run = { step = "100 us", duration = "1.5 s" }
network = { type = "dc", voltage = "400 V" }
buses = { north = {}, south = {} }
lines.tie = { from = "north", to = "south", resistance = "0.1 ohm", inductance = "0.2 mH" }
loads.pump = { bus = "south", power = "60 kW" }
generators.dg1 = { bus = "north", rating = "100 kW", control = "droop" }
generators.dg2 = { bus = "north", rating = "50 kW", control = "droop" }
"""
AC = {"network.type": "ac"}
STRONG = {"dg1.rating": 1e8, "dg2.rating": 1e8}
FOLLOWING = {"dg1.control": "power", "dg2.control": "power"}
ISLAND = {"buses.isle.type": "dc", "loads.lamp.bus": "isle", "loads.lamp.power": 1}
plants = pytest.mark.parametrize("plant", ["circuit", "quasi_static"])
systems = pytest.mark.parametrize("system", ["dc", "ac"])


@pytest.fixture
def case():
    return write("case.toml", TEXT)


def at_a_tenth(signal, value):
    return {"events.change.at": 0.1, "events.change.set": {signal: value}}


@pytest.mark.parametrize(
    ("changes", "error", "says"),
    [
        ({"buses.isle.type": "dc"}, InputError, "buses.isle: this bus is floating"),
        (ISLAND, InputError, "nothing forms the grid at isle: it is floating"),
        (FOLLOWING, InputError, "nothing forms the grid at north, south"),
        (FOLLOWING | AC, InputError, "nothing forms the grid at north, south"),
        ({"dg1.online": False, "dg2.online": False}, InputError, "nothing forms the grid"),
        (STRONG | {"pump.power": 1e6}, Fault, "beyond voltage collapse.*south is the weakest bus.*up to 44"),
        (STRONG | AC | {"pump.power": 1e6}, Fault, "beyond voltage collapse.*south is the weakest bus"),
        ({"pump.power": 2e5}, Fault, "units cannot balance the load"),
        (AC | {"pump.power": 2e5}, Fault, "units cannot balance the load"),
        ({"dg1.control": "slack", "dg2.control": "slack"}, Fault, "no single solution"),
        (AC | {"dg1.f_droop": 0.01, "dg2.f_droop": 0.01}, Fault, "frequency at .* has collapsed.*f_droop"),
        (AC | {"dg1.f_set": 60, "dg2.f_set": 60}, Fault, "frequency at .* run away.*f_set"),
        (AC | {"transformers.t": {"from": "north", "to": "south", "shift": 30}}, InputError, 'write "30 deg"'),
        ({"tie.to": "suoth"}, InputError, "lines.tie: to: there is no bus 'suoth'. Did you mean 'south'"),
        ({"tie.to": "north"}, InputError, "both ends are at north"),
        ({"tie.resistance": 0}, InputError, "lines.tie: resistance"),
        ({"tie.resistance": "3 V"}, InputError, "lines.tie: resistance"),
        ({"south.type": "ac"}, InputError, "a converter joins AC and DC"),
        ({"south.voltage": 750}, InputError, "differ in nominal voltage"),
        ({"pump.reactive_power": 1}, InputError, "no meaning on a bus of type dc"),
        ({"pump.powr": 1}, InputError, "Did you mean 'power'"),
        ({"dg1.control": "master"}, InputError, "'master' does not fit this unit"),
        ({"dg1.p_min": 2e5}, InputError, "p_min .* must be below p_max"),
        ({"dg1.e": 400}, InputError, "a controller drives this"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_is_named_before_the_start(case, changes, error, says):
    with pytest.raises(error, match=says):
        run_study(load_study(case, changes))
    for plant in ("circuit", "quasi_static"):
        with pytest.raises(error, match=says) as caught:
            load_scenario(case, changes | {"network.plant": plant})
        assert "case.toml" in str(caught.value) and ".py" not in str(caught.value)


@plants
@systems
@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"dg1.rating": 2e6} | at_a_tenth("pump.power", 6e5), "voltage (has )?collapse"),
        (at_a_tenth("pump.power", 2e5), "collapse"),
        ({"dg2.control": "power"} | at_a_tenth("dg1.online", False), "nothing forms the grid at north, south"),
    ],
    ids=["collapse", "overload", "unformed"],
)
def test_is_a_fault_when_it_comes_about_in_a_run(case, plant, system, changes, says):
    with pytest.raises(Fault, match=says) as caught:
        run(case, changes | {"network.plant": plant, "network.type": system, "run.duration": 3})
    assert np.isfinite(caught.value.result["south.v"]).all()


@plants
@systems
def test_a_part_that_a_breaker_cuts_off_goes_dead_and_is_named(case, plant, system):
    changes = at_a_tenth("tie.closed", False) | {"network.plant": plant, "network.type": system, "run.duration": 0.2}
    with pytest.warns(match=r"nothing to form the grid at south, first at t = 0\.1001 s"):
        final = run(case, changes).summary["final"]
    assert (final["south.v"], final["pump.p"], final["network.dead_buses"]) == pytest.approx((0, 0, 1), abs=1e-6)


def test_a_disconnected_communication_graph_is_refused_foreseen_or_reported():
    with pytest.raises(InputError, match="communication graph is disconnected: no path joins dg1 to dg3, dg4"):
        text = (
            'format = 1\nextends = "dc_ring_sharing"\ncontrols.sup.communication = "two"\ncommunication.comms = false\n'
        )
        load_scenario(write("two.toml", text + 'communication.two.edges = [["dg1", "dg2"], ["dg3", "dg4"]]'))
    warnings = load_scenario("dc_ring_sharing", {"comms.absent": ["dg1", "dg3"]}).warnings
    assert "disconnected: no path joins dg2 to dg4" in warnings[0]
    cuts = {"events.cut.at": 0.1, "events.cut.set": {"comms.dg1_dg2": False, "comms.dg4_dg3": False}}
    with pytest.warns() as warned:
        run("dc_ring_sharing", cuts | {"run.duration": 0.2})
    assert re.match("comms: .* was disconnected.*no path joined dg1 to dg2", str(warned[-1].message))


@pytest.mark.filterwarnings("ignore:.*outside what it can")
@pytest.mark.parametrize("seed", range(3))
def test_extreme_values_never_end_in_a_traceback_or_a_nan(case, seed):
    random = np.random.default_rng(seed)
    keys = "tie.resistance tie.inductance tie.capacitance pump.power pump.response dg1.rating dg1.p_max dg1.v_set"
    keys += " dg1.current_limit dg1.filter_capacitance dg1.filter_inductance network.voltage network.frequency"
    for _ in range(25):
        changes = {
            key: float(random.choice([0, -1, 1e-300, 1e-12, 1, 1e12, 1e300])) for key in random.choice(keys.split(), 1)
        }
        changes |= {"network.type": str(random.choice(["dc", "ac"])), "run.duration": 0.02}
        try:
            result = run(case, changes)
        except GridstepError as error:
            assert not re.search("setup failed|NaN|please report", str(error)), changes
        else:
            assert np.isfinite(result["south.v"]).all(), changes


def test_the_command_line_gives_each_its_status(case):
    assert (
        "nothing forms"
        in cli("study", case, "--set", "dg1.control=power", "--set", "dg2.online=false", status=2).stderr
    )
    done = cli("study", "powerflow", case, "--set", "pump.power=1 MW", "--json", status=3)
    assert json.loads(done.stdout)["status"] == "fault" and "loss" not in json.loads(done.stdout)
    assert json.loads(cli("run", case, "--set", "pump.power=1 MW", "--json", status=3).stdout)["status"] == "fault"
    warned = cli("check", "dc_ring_sharing", "--set", "sup.theta=1.7")
    assert "stability limit, 1.650" in warned.stdout + warned.stderr


def test_a_mistake_comes_before_a_start_without_a_steady_state(case):
    with pytest.raises(InputError, match=r"(?s)cannot balance.*blocks.extra"):
        load_scenario(case, {"pump.power": 2e5, "blocks.extra.kind": "nothing"})


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        (
            {"dg2.control": "power", "dg2.v_set": 410},
            'generators.dg2: v_set: this has no effect under control = "power"',
        ),
        ({"dg2.p_set": 1e4}, "generators.dg2: p_set: this has no effect"),
        ({"dg2.control": "voltage"} | at_a_tenth("dg2.i_set", 5), "generators.dg2: i_set: this has no effect"),
        (AC | {"tie.resistance": -0.01}, "lines.tie: resistance: it is negative"),
        (AC | {"pump.shares": [1, 0, 0]}, "takes pump as balanced"),
    ],
)
def test_a_value_without_the_effect_that_it_suggests_is_pointed_out(case, changes, says):
    assert says in " ".join(run_study(load_study(case, changes)).notes)
    assert says in " ".join(load_scenario(case, changes | {"network.plant": "quasi_static"}).warnings)


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        (AC, ""),
        ({"dg2.p_droop": 1e-4, "dg2.p_set": 1e4}, ""),
        (AC | {"dg1.f_set": 53, "dg2.f_set": 53}, "Frequency is outside its limits at north, south."),
        (AC | {"dg1.current_limit": 10}, "Current is outside its limits at dg1."),
        (
            AC | {"dg1.p_max": 1e6, "pump.power": 1.4e5, "tie.resistance": 0.01},
            "Apparent power is outside its limits at dg1.",
        ),
        ({"pump.power": "demand.p"}, "A study runs no blocks: pump.power is 0 W, and not demand.p."),
        ({"south.i_injected": [10, 0, 0]}, "A study has no waveforms, so it passes over south.i_injected."),
    ],
)
def test_the_power_flow_says_what_it_did_not_respect(case, changes, says):
    assert " ".join(run_study(load_study(case, changes | {"network.v_min": 0.9, "network.v_max": 1.1})).notes) == says


def test_in_the_power_flow_a_setting_follows_another_through_its_events(case):
    twin = {"loads.twin": {"bus": "south", "power": "pump.power"}, "study.at": 1} | at_a_tenth("pump.power", 2e4)
    loads = next(table for table in run_study(load_study(case, twin)).tables if table.key == "loads")
    assert [row[:2] for row in loads.rows] == [["pump", 2e4], ["twin", 2e4]]


def test_in_a_plan_over_time_a_setting_follows_another(case):
    twin = {"loads.twin": {"bus": "south", "power": "pump.power"}} | at_a_tenth("pump.power", 2e4)
    series = load_study(case, twin).series([0, 1])
    assert series["twin.power"].tolist() == series["pump.power"].tolist() and series["twin.power"][1] == 2e4


def on_a_battery(**keys):
    store = {"bus": "north", "rating": 2e5, "control": "droop", "capacity": 3.6e6, "soc_initial": 5e-4} | keys
    return AC | {"generators.dg1": False, "generators.dg2": False, "batteries.store": store, "pump.power": 4e3}


@plants
@pytest.mark.parametrize("control", ["droop", "master"])
def test_an_empty_battery_cannot_go_on_forming_the_grid(case, plant, control):
    with pytest.raises(Fault, match=r"with store at its limit too.*gives nothing when empty"):
        run(case, on_a_battery(control=control) | {"network.plant": plant})


def test_an_empty_battery_that_is_still_handing_over_is_named(case):
    small = {"generators.dg2": {"bus": "south", "rating": 5e3, "control": "droop"}, "run.duration": 2}
    with pytest.warns(match=r"At the end store gives 1.* kW, outside what it can: -200 kW to 0 W"):
        assert run(case, on_a_battery() | small).passed


@plants
def test_a_slack_that_ends_beyond_its_limits_is_named(case, plant):
    changes = {"dg1.control": "slack", "dg2.control": "power", "dg1.q_max": 1e4, "pump.reactive_power": 2e4}
    with pytest.warns(match=r"At the end dg1 gives 2\d.* kvar, above its upper limit of 10 kvar"):
        run(case, AC | changes | {"network.plant": plant, "run.duration": 0.01})


def test_a_fault_of_a_network_behind_a_link_is_put_in_words(case):
    part = links_of(load_scenario(case, {"links.rig": {"kind": "serial", "blocks": "network"}}))["rig"].part
    assert "pump cannot draw its power" in describe_block_fault(part, 0, Failure.LOW_VOLTAGE * CODE_STEP)
    for foreign in (7, Failure.LOW_VOLTAGE * CODE_STEP + 9):
        assert f"it reported fault {foreign}" in describe_block_fault(part, 0, foreign)


@pytest.mark.parametrize(
    "changes", [{"dg1.rating": 2e6} | at_a_tenth("pump.power", 6e5), at_a_tenth("pump.power", 2e5)]
)
def test_one_failed_power_flow_in_a_run_proves_no_collapse(case, changes):
    with pytest.raises(Fault, match=r"(may be beyond voltage collapse|If the units cannot).*missed a solution"):
        run(case, changes | {"network.plant": "quasi_static", "run.duration": 3})
