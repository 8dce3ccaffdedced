"""Voltages and duty ratios that are set late, or in some phases only."""

import numpy as np
import pytest

from gridstep_core.errors import InputError
from tests.networks import line, scenario_of, trace

STEPS = np.arange(1000)
CLEAN = 400 * np.sqrt(2 / 3) * np.cos(2 * np.pi * (50e-4 * STEPS[:, None] - np.arange(3) / 3))


def feeder(system, events, grid=None, **tables):
    usual = {
        "network": {"type": system, "voltage": 400},
        "buses": {"a": {}, "b": {}},
        "grids": {"mains": {"bus": "a"} | (grid or {})},
        "lines": {"feeder": line("a", "b", 0.05, 1.6e-4)},
        "shunts": {"heater": {"bus": "b", "resistance": 16}},
    }
    return scenario_of(0.1, 1e-4, events=events, **(usual | tables))


@pytest.mark.parametrize(("target", "phases"), [("mains.e_abc", [0, 1, 2]), ("mains.e_abc[1]", [1])])
@pytest.mark.parametrize("when", [{"at": 0.05}, {"when": {"signal": "b.v", "above": 100}, "after": 0.05}], ids=str)
def test_a_grid_keeps_its_own_voltage_until_the_event_and_in_the_other_phases(target, phases, when):
    events = {"outage": when | {"set": {target: 0}}, "sag": {"at": 0.02, "set": {"mains.magnitude": 0.8}}}
    scenario = feeder("ac", events)
    expected = CLEAN * np.where(STEPS > 200, 0.8, 1)[:, None]
    expected[501:, phases] = 0
    assert trace(scenario, "a.v_abc")[0] == pytest.approx(expected, abs=0.01)
    assert not scenario.warnings


@pytest.mark.parametrize(("value", "ramp"), [(0, 0), (300, 0.02), (400, 0)])
def test_a_dc_grid_moves_from_its_own_voltage_and_then_ignores_v_set(value, ramp):
    events = {
        "e": {"at": 0.05, "ramp": ramp, "set": {"mains.e": value}},
        "v": {"at": 0.09, "set": {"mains.v_set": 420}},
    }
    expected = np.interp(STEPS - 1, [500 - (not ramp), 500 + 1e4 * ramp], [400, value])
    assert trace(feeder("dc", events), "a.v")[0].ravel() == pytest.approx(expected, abs=0.01)


def test_the_controller_keeps_the_bridge_until_one_legs_duty_ratio_sticks():
    unit = {"pv": {"bus": "b", "rating": 5e4, "p_set": 3e4, "dc_voltage": 800}}
    usual = trace(feeder("ac", {}, generators=unit), "pv.v_bridge_abc")[0]
    scenario = feeder("ac", {"stuck": {"at": 0.05, "set": {"pv.duty_abc[2]": 0.5}}}, generators=unit)
    legs, asked = trace(scenario, "pv.v_bridge_abc", "pv.e_abc")
    assert legs[:501] == pytest.approx(usual[:501], abs=1e-6) and legs[501:, 2] == pytest.approx(0, abs=1e-6)
    assert legs[502:, :2] == pytest.approx(np.clip(asked[502:, :2], -400, 400), abs=1e-6)


@pytest.mark.parametrize(
    ("system", "at", "target", "cure"),
    [
        ("ac", 0.05, "pv.e_abc", "set duty_abc, on a bridge with DC rails"),
        ("ac", 0, "pv.e_abc[0]", "set duty_abc"),
        ("dc", 0.05, "pv.e", "Set e from 0 s on"),
        ("dc", 0.05, "mains.magnitude", "set its v_set"),
    ],
)
def test_what_has_no_plain_meaning_is_refused_with_the_cure(system, at, target, cure):
    with pytest.raises(InputError, match=cure) as refusal:
        feeder(system, {"e": {"at": at, "set": {target: 0}}}, generators={"pv": {"bus": "b", "rating": 5e4}})
    assert "\n" not in str(refusal.value)


def test_a_dc_converters_duty_ratio_needs_a_first_value():
    buses = {"a": {}, "b": {}, "low": {"voltage": 200}}
    stage, events = {"bus": "low", "source_bus": "a", "rating": 5e3, "control": "voltage"}, {}
    events["step"] = {"at": 0.05, "set": {"stage.duty": 0.4}}
    with pytest.raises(InputError, match="Give duty a first value"):
        feeder("dc", events, buses=buses, dc_converters={"stage": stage})
    (v,) = trace(feeder("dc", events, buses=buses, dc_converters={"stage": stage | {"duty": 0.5}}), "stage.v_bridge")
    assert v[[500, 501]].ravel() == pytest.approx([200, 160], rel=1e-3)


def test_a_grid_with_two_phases_swapped_is_no_collapse():
    grid = {"mains": {"bus": "a", "phase": [0, "240 deg", "120 deg"]}}
    (v,) = trace(scenario_of(0.5, network={"voltage": 400}, buses={"a": {}}, grids=grid), "a.v_abc")
    assert v[-1000:] == pytest.approx(CLEAN[:, [0, 2, 1]], abs=0.01)
