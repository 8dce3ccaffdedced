"""The `links` section: what it refuses, and that a link leaves the rest of a scenario as it is."""

from dataclasses import replace

import numpy as np
import pytest

from gridstep.report import write_report
from hil.packing import Packing
from tests.hil.rigs import LOOP, SIGNALS, SLOW, command, link_of, linked, refusal, run, run_with_device

SERIAL = {"kind": "serial"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"kind": "seriel"}, "links.board: kind: there is no link of kind 'seriel'. Did you mean 'serial'?"),
        ({"kind": "broken"}, "could not be loaded from tests.hil.nowhere:Link"),
        ({"blocks": "pid"}, "blocks: there is no block 'pid'. Did you mean 'pi'?"),
        ({"blocks": ["pi", "lag"]}, "give each a link of their own"),
        ({"boud": 9600}, "Did you mean 'baud'?"),
        ({"baud": 0}, "baud"),
        ({"max_age": "5 ms"}, "must be at least 8 ms"),
        ({"max_misses": "some"}, "neither a number of answers nor a share"),
        ({"wait": "2 s", "max_age": "1 s"}, "give at most half of that, 500 ms"),
        ({"outputs": ["lag.x"]}, "'lag' is not behind this link"),
        ({"limits": {"pi.v": {"max": 1}}}, "no such signal crosses the link"),
        ({"limits": {"pi.u": {"min": 2, "max": 1}}}, "swap them"),
        ({"limits": {"pi.u": {"min": 0}}}, "the safe value, -0.25, is outside the range 0 to 100"),
        ({"limits": {"pi.u": {"max": "1 A"}}}, "limits: pi.u: max"),
        ({"faults": {"loss": "60 %", "corruption": "60 %"}}, "must add up to 100 % or less"),
        ({"faults": {"unplug_for": 1}}, "unplug_at: missing"),
        ({"kind": "udp", "address": "127.0.0.1:70000"}, "is not an address"),
        ({"kind": "udp", "device": "posix"}, "firmware is started on a serial link only"),
        ({"kind": "modbus", "address": 5020, "port": "tty"}, "not both"),
        ({"kind": "can", "precision": "double"}, "set fd = true"),
    ],
)
def test_a_mistake_in_a_link_is_named(keys, words, plugin):
    assert words in refusal(linked(SERIAL | keys))


def test_a_check_on_what_stays_on_the_device_is_refused_unless_it_is_sent_back():
    check = {"checks.wound": {"kind": "bounds", "signal": "pi.integral", "max": 100}}
    assert "needs pi.integral, which the device does not send back" in refusal(linked(SERIAL) | check)
    result, _ = run_with_device("udp", changes=check, outputs=["pi.integral"])
    assert result.passed and np.array_equal(result["pi.integral"], run(check)["pi.integral"])


@pytest.mark.parametrize(
    ("keys", "arithmetic", "fastest"),
    [
        (SERIAL | {"baud": 115200}, "(60 + 35 bytes) × 10 bits / 115,200 baud = 8.247 ms", "121 Hz"),
        ({"kind": "modbus", "port": "tty"}, "128 bytes × 11 bits / 19,200 baud + 6 pauses × 2.01 ms", "11.7 Hz"),
        ({"kind": "can", "bitrate": 125_000}, "at 125,000 bit/s, with overhead and stuffing: 10 frames", "104 Hz"),
    ],
)
def test_real_time_is_refused_on_a_line_that_cannot_carry_it(keys, arithmetic, fastest):
    message = refusal(linked(keys), realtime=True)
    assert arithmetic in message and "does not fit the period of 4 ms" in message
    assert f"the fastest rate that fits is {fastest}." in message
    assert arithmetic in link_of(linked(keys)).rules.description[-1]  # lockstep takes any speed
    period_s = 1 / float(fastest.split()[0])
    link_of(linked(keys) | {"run.step": period_s, "pi.period": period_s}, realtime=True)


def test_check_prints_the_map_and_the_arithmetic():
    link = ("--set", 'links.board={kind="serial", blocks="pi", baud=115200}')
    assert "  in pi.powers f64 3\n" in (printed := command("check", LOOP, *link).output) and "map hash" in printed
    assert "fastest rate that fits is 121 Hz" in str(command("check", LOOP, *link, "--realtime").exception)


@pytest.mark.parametrize("blocks", ["pi", "lag"])
@pytest.mark.parametrize(
    "changes",
    [
        {"pi.delay": "6 ms"},
        {"pi.period": "2 ms", "pi.delay": "2 ms"},
        {"sensors.meter": {"signal": "lag.x", "noise": "10 mV"}},
    ],
)
def test_delays_and_sensors_act_as_in_the_software_run(blocks, changes):
    software, (result, _) = run(changes), run_with_device("udp", blocks, changes)
    for name in SIGNALS:
        np.testing.assert_array_equal(result[name], software[name])


@pytest.mark.parametrize("kind", ["serial", "modbus-tcp-client"])
def test_real_time_with_a_long_wait_gives_the_software_run(kind):
    result, _ = run_with_device(kind, changes=SLOW, realtime=True, wait="30 s", max_misses=0)
    assert result.passed and np.array_equal(result["lag.x"], run(SLOW)["lag.x"])


def test_a_whole_number_that_the_device_had_to_saturate_is_counted():
    changes = {"pi.steps": 2**30, "run.duration": "20 ms"}
    changes |= {"pi.connect": [], "pi.x": 0, "pi.powers": [0, 0, 0], "lag.connect": "pi"}
    result, _ = run_with_device("udp", changes=changes, precision="single")
    assert result["pi.count"][::2].tolist() == [2**30] + [2**31 - 1] * 4
    assert result.summary["links"]["board"]["clamped"] == {"pi.count": 4}


@pytest.mark.parametrize(("high", "sent"), [(np.inf, np.inf), (5.0, 5.0)])
def test_a_setting_without_a_limit_is_still_kept_within_the_links_range(high, sent):
    channel = next(each for each in link_of(linked(SERIAL)).part.inputs if each.signal.name == "pi.target")
    channel.signal.data[...] = np.inf
    packing = Packing([replace(channel, wire_type="f32", high=high, may_be_infinite=True)])
    assert np.frombuffer(packing.safe_payload(), np.float32).tolist() == [sent]


def test_a_plant_without_a_safe_value_is_warned_of():
    changes = {"blocks.twin": {"kind": "lag", "file": "blocks.py", "u": "lag.x", "enable": True}}
    assert "has no safe value for twin.u" in link_of(linked(SERIAL, "twin") | changes).draft.warnings[0]


@pytest.mark.parametrize("keys", [{"kind": "udp"}, {"kind": "modbus", "transport": "rtu", "role": "server"}])
def test_with_no_hardware_named_a_second_process_is_the_device(keys, software):
    result = run(linked(keys))
    assert result.summary["links"]["board"]["device"] == "python"
    np.testing.assert_array_equal(result["lag.x"], software["lag.x"])


def test_the_report_shows_round_trips_losses_and_ages(tmp_path):
    result, _ = run_with_device("udp", changes=SLOW | {"run.duration": 1}, realtime=True, faults={"loss": 0.2})
    write_report(result, tmp_path / "report.html")
    page, link = (tmp_path / "report.html").read_text(), result.summary["links"]["board"]
    assert f">{link['requests'] - link['answers']}</td><td>lost" in page and link["requests"] > link["answers"]
    assert f">{link['injected']['loss']}</td><td>frames with an injected fault: loss" in page
    for title, key in (("round trip", "round_trip_us"), ("age of its data", "age_us")):
        assert f"{link[key]['p50']:.2f}" in page.partition(f"<td>{title}</td>")[2][:80]


@pytest.mark.parametrize(("budget", "status"), [("1 ns", "failed"), ("1 h", "passed")])
def test_a_budget_follows_its_block_to_the_device(budget, status):
    result, _ = run_with_device("udp", changes={"pi.budget": budget, "timing.max_overruns": "50 %"})
    link = result.summary["links"]["board"]
    assert (link["passed"], link["overruns"]) == ((True, 0) if status == "passed" else (False, link["answers"]))


def test_a_budget_on_a_device_that_reports_no_time_is_not_passed_in_silence():
    result, _ = run_with_device("modbus-tcp-client", changes={"pi.budget": "1 ns"})
    assert "does not judge the budget of pi on the device" in " ".join(result.summary["notes"])
