"""The warning of a ring that is too fast for the step, against closed forms."""

import re

import numpy as np
import pytest

from tests.networks import line, scenario_of, trace

FEEDER = {"lines": {"feeder": line("a", "b", 0.01, 1e-4)}}
BREAKER = {"lines": {"feeder": line("a", "c", 0.01, 1e-4)}, "breakers": {"switch": {"from": "c", "to": "b"}}}
CHAIN = {"lines": {"long": line("a", "c", 0.01, 1.8e-4), "short": line("c", "b", 0.01, 2e-5)}}
LADDER = {"lines": {f"l{k}": line(f"n{k}" if k else "a", f"n{k + 1}" if k < 9 else "b", 1e-3, 1e-5) for k in range(10)}}
PAIR = {"lines": {"weak": line("a", "c", 0.01, 0.015), "tie": line("c", "b", 0.01, 1e-4)}}
GENSET = {"grids": {}, "gensets": {"diesel": {"bus": "b", "rating": 1e5}}}
SPARE = {"spare": {"bus": "b", "capacitance": 1e-3, "closed": False}}


def circuit(tables, shunts, **more):
    tables = {"network": {"voltage": 400}, "grids": {"mains": {"bus": "a"}}, "shunts": shunts} | tables
    parts = [part for section in tables.keys() - {"network"} for part in tables[section].values()]
    buses = sorted({part[key] for part in parts for key in ("bus", "from", "to") if key in part})
    return scenario_of(0.5, buses={bus: {} for bus in buses}, **tables, **more)


@pytest.mark.parametrize("frequency", [2400, 2600, 4800, 5200])
@pytest.mark.parametrize(
    ("tables", "inductance", "shares", "others"),
    [
        (FEEDER, 1e-4, {"b": 1}, SPARE),
        (BREAKER, 1e-4, {"b": 1}, {}),
        (BREAKER, 1e-4, {"b": 0.6, "c": 0.4}, {}),
        (CHAIN, 2e-4, {"b": 1}, {}),
        (LADDER, 1e-4, {"b": 1}, {}),
        (PAIR, 1e-4, {"b": 2, "c": 2}, {}),
        (GENSET, 0.14 * 1.6 / (100 * np.pi), {"b": 1}, {}),
    ],
    ids=["a bank that is off", "behind a breaker", "split", "two lines", "ten lines", "back to back", "genset"],
)
def test_it_warns_just_above_a_quarter_and_a_half_of_the_step_rate(tables, inductance, shares, others, frequency):
    capacitance = 1 / (inductance * (2 * np.pi * frequency) ** 2)
    banks = {f"bank_{bus}": {"bus": bus, "capacitance": share * capacitance} for bus, share in shares.items()}
    said = " ".join(circuit(tables, banks | others).warnings)
    named = re.findall(r"resonates at about ([0-9.]+) kHz", said)
    assert bool(named) == (frequency > 2500) and ("from step to step" in said) == (frequency > 5000)
    assert [1e3 * float(value) for value in named] == pytest.approx([frequency] * len(named), rel=2e-3)


def test_a_bank_that_an_event_connects_counts():
    bank = {"bank": {"bus": "b", "capacitance": 1e-6, "closed": False}}
    assert not circuit(FEEDER, bank).warnings
    assert circuit(FEEDER, bank, events={"on": {"at": 0.1, "set": {"bank.closed": True}}}).warnings


def test_a_bank_that_is_left_alone_when_another_opens_counts():
    banks = {"small": {"bus": "b", "capacitance": 1e-6}, "large": {"bus": "b", "capacitance": 1e-3}}
    assert not circuit(FEEDER, banks).warnings
    (said,) = circuit(FEEDER, banks, events={"off": {"at": 0.1, "set": {"large.closed": False}}}).warnings
    assert "shunts.small: its capacitor resonates at about 15.92 kHz" in said


def cable(frequency, substeps=1):
    """An open-ended DC cable of 300 uH, whose far half of the capacitance rings after a step of its source."""
    capacitance = 2 / (3e-4 * (2 * np.pi * frequency) ** 2)
    tables = {"network": {"type": "dc", "voltage": 400, "substeps": substeps}}
    tables["lines"] = {"cable": line("a", "b", 0.5, 3e-4, capacitance=capacitance)}
    return circuit(tables, {}, events={"step": {"at": 1e-3, "set": {"mains.v_set": 300}}})


@pytest.mark.parametrize(("frequency", "is_warned_of"), [(4800, False), (5200, True), (3e5, True), (2e6, False)])
def test_a_cables_own_capacitance_counts_above_half_the_step_rate(frequency, is_warned_of):
    named = re.findall(r"lines.cable: .* at about (\S+) kHz", " ".join(cable(frequency).warnings))
    assert [1e3 * float(value) for value in named] == pytest.approx([frequency] * is_warned_of, rel=2e-3)


def test_with_the_advised_substeps_a_cables_ring_dies_out_as_it_should():
    coarse = cable(16e3)
    fine = cable(16e3, int(re.search(r"substeps (\d+) times", coarse.warnings[0])[1]))
    rings = [np.abs(trace(scenario, "b.v")[0][110:130] - 300).max() for scenario in (coarse, fine)]
    envelope = 100 * np.exp(-0.5 / 6e-4 * 0.01)  # 10 ms after the step
    assert not fine.warnings and rings[0] > 50 * envelope and rings[1] < 2 * envelope


@pytest.mark.parametrize("change", [{"drive.online": False}, {"mains.magnitude": 0.5}])
@pytest.mark.parametrize("frequency", [1e4, 1e5])
def test_an_ac_cable_is_warned_of_if_it_is_left_ringing(frequency, change):
    tables = {"lines": {"cable": line("a", "b", 0.02, 3e-4, capacitance=2 / (3e-4 * (2 * np.pi * frequency) ** 2))}}
    tables["loads"] = {"drive": {"bus": "b", "power": 3e4 * ("drive.online" in change), "model": "impedance"}}
    scenario = circuit(tables, {}, events={"e": {"at": 0.02, "set": change}})
    ring = np.abs(np.diff(trace(scenario, "b.v_abc")[0][220:260], 4, axis=0)).max() / 16
    assert bool(scenario.warnings) == (ring > 0.01 * 327) == (frequency == 1e4 or "drive.online" in change)


@pytest.mark.parametrize("count", [10, 100])
def test_a_long_cable_gets_one_warning_with_its_highest_resonance(count):
    names = ["a", *(f"n{k}" for k in range(count))]
    sections = {f"l{k}": line(names[k], names[k + 1], 0.01, 1e-4, capacitance=2e-6) for k in range(count)}
    (said,) = circuit({"lines": sections}, {}).warnings
    highest = 2 / np.sqrt(1e-4 * 2e-6) * np.cos(np.pi / (4 * count)) / (2 * np.pi)
    assert 1e3 * float(re.search(r"about (\S+) kHz", said)[1]) == pytest.approx(highest, rel=0.01)


@pytest.mark.parametrize(
    ("poles", "inductance"),
    [(["positive"], 1.5e-4), (["negative"], 1.5e-4), (["both"], 2e-4), (["positive", "negative"], 1e-4)],
)
def test_on_a_bipolar_grid_the_ring_is_that_of_the_capacitors_own_loop(poles, inductance):
    tables = {
        "network": {"type": "bipolar", "voltage": 400},
        "grids": {pole: {"bus": "a", "pole": pole} for pole in ("positive", "negative")},
        "lines": {"feeder": line("a", "b", 0.01, 1e-4, neutral_inductance=5e-5)},
    }
    (said,) = circuit(tables, {f"c_{pole}": {"bus": "b", "capacitance": 1e-5, "pole": pole} for pole in poles}).warnings
    named_hz = 1e3 * float(re.search(r"about ([0-9.]+) kHz", said)[1])
    assert named_hz == pytest.approx(1 / (2 * np.pi * np.sqrt(inductance * 1e-5)), rel=2e-3)
