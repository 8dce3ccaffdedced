"""Scripts with links, solvers, files, replays, pytest and signals from the operating system."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import gridstep
from gridstep import Fault, InputError
from gridstep.running.replaying import recorded_origin, replay
from gridstep.scenario.build import load_scenario
from tests.gridstep.running.tank import assert_same_bits, tank
from tests.gridstep_core.test_background import Doubler
from tests.support import ROOT, write

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
LINKED = {"timing.max_overruns": "100 %", "run.duration": 3600, "record.period": 1}
LINKED |= {"links.rig": {"kind": "serial", "blocks": ["pi"], "max_age": "60 s", "max_misses": 10**9}}
STARTER = ROOT / "gridstep/starter/scenario.toml"


@pytest.mark.filterwarnings("ignore:Check")
@pytest.mark.parametrize("realtime", [False, True])
def test_an_exception_sends_the_safe_values(realtime):
    slow = {"run.step": "1 ms", "pi.delay": "1 ms", "pi.kp": 1, "pi.ki": 10, "trips.overcurrent": False}
    with pytest.raises(ZeroDivisionError), gridstep.start(STARTER, set=LINKED | slow, realtime=realtime) as sim:
        sim.set("pi.i_ref", "3 A")
        sim.run_until("load.i", above="1 A", timeout="60 s")
        with pytest.raises(InputError, match="cannot go back"):
            sim.save()
        assert "exchanges" in sim.health()["links"]["rig"]["message"]
        _ = 1 / 0
    assert sim.result.status == "interrupted" and sim.result.summary["links"]["rig"]["safe_confirmed"]


@pytest.mark.filterwarnings("ignore:Check")
def test_a_value_on_a_device_must_be_tunable_and_a_lockstep_run_repeats():
    with gridstep.start(STARTER, set=LINKED | {"run.tunable": "pi.kp", "record.period": 1e-4}) as sim:
        with pytest.raises(InputError, match=r'tunable = \["pi.ki"\]'):
            sim.set("pi.ki", 1)
        with pytest.raises(InputError, match=r"does not send pi.integral back"):
            sim["pi.integral"]
        sim.set({"pi.kp": 2, "pi.i_ref": 3})
        sim.step()
        assert sim["pi.v"] == pytest.approx(6, abs=0.3)  # but for the sensor's noise
        sim.step(30)
    assert_same_bits(sim.result, gridstep.run(sim.result.scenario))


def test_the_repeating_scenario_reaches_no_equipment():
    link = {
        "links.rig": {"kind": "serial", "blocks": ["pi"], "port": "no-such-port", "baud": 10**8},
        "run.realtime": True,
    }
    link |= {"checks.fresh": {"kind": "bounds", "signal": "rig.age", "max": 1}, "record.signals": ["rig.age", "load.*"]}
    with pytest.raises(Fault, match="no-such-port"):
        gridstep.start(STARTER, set=link, out="out")
    again = gridstep.run(gridstep.load("out").scenario, set={"run.duration": 0.2})
    assert again.passed and not again.summary["links"]


@pytest.mark.filterwarnings("ignore:Check")
def test_overrides_of_elements_from_a_table_are_repeated():
    Path("loads.csv").write_text("name,bus,power\npump,end,1000\n")
    grid = {
        "run": {"step": 1, "duration": 9},
        "network": {"type": "dc", "voltage": 400, "plant": "quasi_static", "tables": {"loads": "loads.csv"}},
        "buses": {"end": {}},
        "grids": {"utility": {"bus": "end"}},
    }
    with gridstep.start(grid, set={"pump.power": "3 kW"}) as sim:
        sim.step(2)
        sim.set("pump.power", "5 kW", ramp=2)
        sim.step(4)
    os.chdir(sim.result.directory)
    assert gridstep.run(sim.result.scenario)["pump.p"] == pytest.approx([3e3, 3e3, 3e3, 3e3, 4e3, 5e3])


def test_a_replay_follows_a_scripts_changes_and_events_that_waited():
    events = {"e": {"when": {"signal": "tank.x", "above": 9}, "ramp": 2.5, "set": {"v.u": 3}}}
    record = {"signals": ["tank.x", "meter.y", "v.y", "v.u"]}
    with gridstep.start(tank(events=events, record=record, sensors={}), out="out") as sim:
        for gain in (2, 0.3, 7):
            sim.set("meter.gain", gain, ramp=10)
            sim.step(7)
    result = gridstep.load("out")
    assert replay(load_scenario(*recorded_origin(result)), result)["same"]


def test_a_real_time_script_may_wait_for_the_whole_duration():
    with gridstep.start(tank(0.5, 1e-3), realtime=True) as sim:
        with contextlib.suppress(Fault):  # on a starved host the run is over already
            sim.run_for(0.5)
        assert sim.t == 0.5


def test_the_loop_gives_the_same_bits_as_plain_python(monkeypatch):
    events = {"w": {"when": {"signal": "tank.x", "above": 3, "hold": 1}, "ramp": 2.5, "set": {"tank.u": -2}}}
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with gridstep.start(tank(events=events)) as sim, sim.tap("tank.x") as tap:
        sim.set("v.u", [1, 2, 3], ramp=7)
        sim.run_until("tank.x", below=0)
        assert tap.read()[1][-1] < 0
    monkeypatch.delenv("NUMBA_DISABLE_JIT")
    assert_same_bits(sim.result, gridstep.run(sim.result.scenario))


def test_a_free_run_charges_a_block_for_its_own_waits():
    write("nap.h", "#include <poll.h>\n")
    write(
        "nap.py",
        """
        from gridstep import CBlock, outlet

        class Nap(CBlock):
            kind = "nap"
            headers = ("nap.h",)
            y: float = outlet("", "Nothing")
            c_step = "self->y = poll(0, 0, 1);"
        """,
    )
    blocks = {"nap": {"kind": "nap", "file": "nap.py"}}
    result = gridstep.run({"run": {"step": "100 us", "duration": "5 ms"}, "blocks": blocks})
    # No host can shorten the wait of 1 ms.
    assert not result.passed and result.timing["blocks"]["nap"]["step_us"]["p50"] >= 1000


def test_a_free_run_that_fails_on_timing_alone_names_the_way_out():
    tight = {"timing.budget": "1 ns", "timing.max_overruns": 0}
    assert "--no-timing" in gridstep.run(tank(), set=tight).summary["message"]
    untimed = gridstep.run(tank(), set=tight | {"timing.judge": False})
    assert untimed.passed and untimed.timing["overruns"] > 0
    with pytest.raises(InputError, match="always judged"):
        gridstep.run(tank(), set={"timing.judge": False}, realtime=True)


def test_the_fixture(gridstep_start):
    sim = gridstep_start(tank(checks={"level": {"kind": "bounds", "signal": "tank.x", "max": 50}}))
    sim.run_for(10)
    sim.set("tank.u", 0)
    sim.run_to_end().assert_passed()
    with pytest.raises(AssertionError, match="Check 'level'"):
        gridstep_start(sim.result.scenario, set={"script_1.at": 60}).run_to_end().assert_checks()


def test_a_script_that_is_killed_or_forgets_to_close_leaves_its_result():
    head = f"import gridstep, time\nsim = gridstep.start({tank()!r}, out='out', overwrite=True)\nsim.step(7)\n"
    subprocess.run([sys.executable, "-c", head], check=True, timeout=120)
    assert (gridstep.load("out").status, len(gridstep.load("out").t)) == ("interrupted", 7)
    script = head + "with sim:\n    sim.step()\n    print(flush=True)\n    time.sleep(120)"
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        os.kill(process.pid, signal.SIGTERM)
    assert (process.returncode, gridstep.load("out").status, len(gridstep.load("out").t)) == (143, "interrupted", 8)


class Solver(Doubler):
    def solve(self):
        self.y = 2 * self.u


def test_restore_brings_back_a_solvers_answer_that_was_on_its_way():
    scenario = tank(record={"signals": ["slow.y"]})
    scenario["blocks"]["slow"] = {"kind": Solver, "u": "tank.x", "period": 10, "latency": 6}
    with gridstep.start(scenario) as sim:
        sim.step(23)
        saved = sim.save()
        sim.set("tank.u", 50)
        sim.step(30)
        sim.restore(saved)
        sim.run_to_end()
    assert sim.result.passed and sim.result["slow.y"][26] == 2 * 18
    assert_same_bits(sim.result, gridstep.run(scenario))


def test_a_change_that_the_network_would_miss_is_refused_or_warned_of():
    grid = {
        "run": {"step": 1e-4, "duration": 1},
        "timing": {"judge": False},
        "network": {"type": "dc", "voltage": 400},
        "buses": {"main": {}},
        "generators": {"dg": {"bus": "main", "rating": "50 kW", "control": "power", "p_set": 0}},
        "grids": {"utility": {"bus": "main"}},
    }
    with gridstep.start(grid) as sim:
        with pytest.raises(InputError, match="tunable"):
            sim.set("main.i_injected[0]", "5 A")
        with pytest.warns(UserWarning, match="v_set: this has no effect"):
            sim.set("dg.v_set", "390 V")
    with gridstep.start(grid, set={"run.tunable": "main.i_injected"}) as sim:
        sim.set("main.i_injected[0]", "5 A")
        sim.run_for(0.2)
        assert sim["utility.i"] + sim["dg.i"] == pytest.approx(-5, abs=0.01)
