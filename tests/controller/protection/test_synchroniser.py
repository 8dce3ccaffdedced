"""An island that starts apart from the grid, and is brought into step."""

import re

import numpy as np
import pytest

from tests.networks import line, scenario_of, trace


def island(duration, section, unit, wiring=None, closed="relay.closed", **synchroniser):
    relay = {"kind": "relay", "v_nominal": 400, "v_abc": "island.v_abc", "v_other_abc": "pcc.v_abc"}
    shifts = {"f_shift": "sync.f_shift", "v_shift": "sync.v_shift"}
    return scenario_of(
        duration,
        2e-4,
        network={"voltage": 400},
        buses={"island": {}, "pcc": {}, "far": {}},
        grids={"mains": {"bus": "far", "phase": "170 deg", "v_set": 385}},
        lines={"feeder": line("far", "pcc", 0.02, 2e-4)},
        breakers={"tie": {"from": "pcc", "to": "island", "closed": closed}},
        loads={"site": {"bus": "island", "power": 5e4}},
        blocks={
            "relay": relay | {"starts_closed": False, "close": True} | (wiring or {}),
            "sync": {"kind": "synchroniser", "connect": "relay", "max_v_shift": 40} | synchroniser,
        },
        **{section: {"unit": {"bus": "island", "rating": 1e5, "control": "droop"} | shifts | unit}},
    )


def assert_closes_in_step(scenario):
    closed, i, p, own, other = trace(scenario, "relay.closed", "tie.i", "unit.p", "island.v_abc", "pcc.v_abc")
    at, sequence = closed.argmax(), np.exp(2j * np.pi * np.arange(3) / 3)
    ratio = (own[at] @ sequence) / (other[at] @ sequence)
    assert at and not scenario.warnings and not i[:at].any() and p[:200] == pytest.approx(5e4, rel=0.01)
    assert abs(np.angle(ratio)) < np.radians(10) and abs(ratio) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("section", ["generators", "gensets"])
def test_the_island_starts_in_its_own_steady_state_and_closes_in_step(section):
    assert_closes_in_step(island(3.5, section, {}))


def test_a_slow_governor_hunts_and_the_warning_gives_a_rate_that_closes():
    slow = {"control": "isochronous", "inertia": 3, "engine_lag": 0.5}
    hunting = island(15, "gensets", slow)
    (warning,) = hunting.warnings
    closed, frequency = trace(hunting, "relay.closed", "island.frequency")
    assert not closed.any() and np.ptp(frequency[-25000:]) > 1
    assert_closes_in_step(island(30, "gensets", slow, rate=float(re.search(r"rate = ([0-9.]+)\.$", warning)[1])))


def test_swapped_sides_are_warned_of_before_the_run_and_after_it():
    scenario = island(3, "generators", {}, {"v_abc": "pcc.v_abc", "v_other_abc": "unit.v_abc"}, max_f_shift=0.5)
    (warning,) = scenario.warnings
    assert "Swap v_abc and v_other_abc" in warning
    assert not trace(scenario, "relay.closed")[0].any()
    assert "f_shift is at its limit" in scenario.extensions[0].notes()[-1]


def test_what_is_meant_to_act_and_is_wired_to_nothing_is_warned_of():
    (warning,) = island(1, "generators", {"f_shift": 0, "v_shift": 0}).warnings
    assert "blocks.sync: it moves no unit" in warning
    (warning,) = island(1, "generators", {}, closed=False).warnings
    assert "the relay operates no breaker" in warning
    assert not island(1, "generators", {}, {"starts_closed": True, "close": False}, closed=False).warnings
