import json

import pytest

from tests.hil.rigs import LOOP, command, run, run_with_device
from tests.support import write


def replay(*arguments):
    done = command("replay", *arguments, "--json")
    return done.exit_code, json.loads(done.stdout)


@pytest.mark.parametrize(
    "changes", [{}, {"pi.delay": "6 ms"}, {"sensors.meter": {"signal": "lag.x", "noise": "10 mV"}}]
)
@pytest.mark.parametrize("block", ["pi", "lag"])
def test_an_unchanged_block_gives_the_same_bits(changes, block):
    run(changes, out="out")
    status, outcome = replay("out", "--block", block)
    assert (status, outcome["same"], outcome["steps"]) == (0, True, 50 if block == "pi" else 100)
    assert not any(outcome["largest_deviation"].values()) and not outcome["not_recorded"]


def test_the_first_step_that_differs_is_shown():
    result = run(out="out")
    change = ("--set", 'events.later={at = "120 ms", set = {pi.gain = 2.5}}')
    status, outcome = replay("out", *change)
    first, (value,) = outcome["first_difference"], outcome["first_difference"]["values"]
    assert (status, first["step"], first["t"], outcome["differing_steps"]) == (1, 60, 0.12, 20)
    assert (value["signal"], value["recorded"]) == ("pi.u", result["pi.u"][60])
    assert value["replayed"] - value["recorded"] == pytest.approx(0.5 * (2 - result["lag.x"][60]))
    assert "DIFFERENT  pi: first at step 60, t = 0.12 s\n  pi.u: recorded" in command("replay", "out", *change).output
    assert replay("out", *change, "--tolerance", "0.5")[0] == 0


def recorded(scenario, *assignments):
    """The summary of a short replayable run."""
    flags = [f"--set={each}" for each in ("run.duration=0.05 s", "timing.max_overruns=100 %", *assignments)]
    return json.loads(command("run", scenario, *flags, "--replayable", "--out", "out", "--json").stdout)


def test_agents_are_replayed_in_the_revision_that_the_first_release_recorded():
    summary = recorded("flow_five_bus", "flow.revision=1")
    del summary["scenario"]["overrides"]["flow.revision"]
    for block in summary["scenario"]["blocks"].values():
        block["fields"].pop("filter_time", None)
    write("out/result.json", json.dumps(summary))
    assert replay("out")[0] == 0


@pytest.mark.parametrize(
    ("scenario", "nudge", "status"),
    [("dc_ring_sharing", "dg1.droop=0.08000000000001", 0), (LOOP, "pi.gain=2.000000000001", 1)],
)
def test_only_shipped_blocks_may_round_otherwise_than_in_another_release(scenario, nudge, status):
    summary = recorded(scenario)
    assert replay("out", "--set", nudge)[0] == 1
    summary["versions"]["gridstep"] = "0.0.1"
    write("out/result.json", json.dumps(summary))
    assert replay("out", "--set", nudge)[0] == status


def test_what_a_device_computed_can_be_replayed_in_software():
    result, _ = run_with_device("can")  # in single precision
    assert replay(result.directory, LOOP)[0] == 1
    assert replay(result.directory, LOOP, "--tolerance", "1e-5")[0] == 0


def test_a_thinned_recording_is_refused_and_replayable_mends_that():
    thin = ["run", LOOP, "--no-report", "--set", "record.period=10 ms", "--set", "record.signals=pi.u"]
    command(*thin, "--out", "thin")
    assert "Run the scenario again with --replayable" in str(command("replay", "thin").exception)
    command(*thin, "--out", "full", "--replayable")
    assert command("replay", "full").output.endswith("pi.signs, pi.u agree in all 50 steps.\n")


def test_a_run_that_ended_in_a_fault_is_replayed_up_to_it():
    run({"events.bad": {"at": "60 ms", "set": {"pi.trouble": 1}}}, out="out")
    assert replay("out")[1]["steps"] == 15
    assert "At t = 0 s of the replay, block 'pi': the fuse" in str(
        command("replay", "out", "--set", "pi.trouble=1").exception
    )
