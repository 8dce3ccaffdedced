"""Constant-power loads on bipolar grids and behind switches, against the closed form of one R, L and C."""

import re

import numpy as np
import pytest

from tests.networks import line, scenario_of, trace
from tests.plant.circuit.test_plausible_answers import dc_feeder

DRIVE, BANK = {"bus": "b", "power": 12e3}, {"bus": "b", "capacitance": 1e-3}


def mode(power, voltage=400, resistance=0.05, inductance=1e-3, capacitance=1e-3):
    """The frequency in Hz and the rate of growth."""
    v = voltage / 2 + np.sqrt(voltage**2 / 4 - resistance * power)
    rates = np.linalg.eigvals(
        [[-resistance / inductance, -1 / inductance], [1 / capacitance, power / v**2 / capacitance]]
    )
    return [abs(rates[0].imag) / (2 * np.pi), rates[0].real]


def named_mode(scenario):
    return [
        float(x) for found in re.findall(r"at (\S+) Hz and grow at about (\S+)", str(scenario.warnings)) for x in found
    ]


def bipolar(load, banks):
    return dc_feeder(
        load["power"],
        network={"type": "bipolar", "voltage": 400},
        grids={pole: {"bus": "a", "pole": pole} for pole in ("positive", "negative")},
        lines={"feeder": line("a", "b", 0.05, 1e-3, neutral_resistance=0.02, neutral_inductance=5e-4)},
        shunts={f"bank_{pole}": BANK | {"pole": pole} for pole in banks},
        loads={"drive": load},
        events={"nudge": {"at": 0.01, "set": {"drive.power": 1.001 * load["power"]}}},
    )


@pytest.mark.parametrize(
    ("pole", "banks", "loop"),
    [
        ("both", ["both"], (800, 0.1, 2e-3, 1e-3)),
        ("both", ["positive", "negative"], (800, 0.1, 2e-3, 5e-4)),
        ("positive", ["positive"], (400, 0.07, 1.5e-3, 1e-3)),
        ("negative", ["negative"], (400, 0.07, 1.5e-3, 1e-3)),
    ],
)
@pytest.mark.parametrize("share", [0.9, 1.5])
def test_on_a_bipolar_grid_the_warning_has_the_mode_of_the_loads_own_loop(pole, banks, loop, share):
    voltage, resistance, inductance, capacitance = loop
    power = share * resistance * capacitance * voltage**2 / inductance
    said = named_mode(bipolar(DRIVE | {"pole": pole, "power": power / 1.001}, banks))
    assert said == pytest.approx(mode(power, *loop) * (share > 1), rel=0.005)


@pytest.mark.parametrize("trigger", [{"at": 0.1}, {"when": {"signal": "b.v", "above": 100}}])
def test_a_change_that_makes_the_grid_unstable_is_warned_of(trigger):
    rise = dc_feeder(0, loads={"drive": DRIVE | {"power": 1e3}}, events={"e": trigger | {"set": {"drive.power": 12e3}}})
    assert named_mode(rise) == pytest.approx(mode(12e3), rel=0.005)

    tables = {"loads": {"drive": DRIVE}, "shunts": {"bank": BANK, "spare": BANK}}
    assert not dc_feeder(12e3, **tables).warnings
    loss = dc_feeder(12e3, **tables, events={"e": trigger | {"set": {"spare.closed": False}}})
    assert named_mode(loss) == pytest.approx(mode(12e3), rel=0.005) and "with shunts.spare open" in loss.warnings[0]


def test_a_load_that_is_cut_off_is_no_instability():
    events = {"cut": {"at": 0.1, "set": {"feeder.closed": False}}}
    assert not dc_feeder(0, loads={"drive": DRIVE | {"power": 4e3}}, events=events).warnings


@pytest.mark.parametrize("case", ["open", "opens", "behind a breaker that opens", "on the other pole"])
def test_a_capacitor_that_is_not_connected_does_not_count_for_an_ideal_load(case):
    """The load then follows a step late, as one that never had a capacitor, and a warning says so."""
    events = {"nudge": {"at": 0.02, "set": {"drive.power": 4e3}}}
    if case == "open":
        scenario = dc_feeder(4e3, shunts={"bank": BANK | {"closed": False}})
    elif case == "opens":
        scenario = dc_feeder(4e3, events=events | {"off": {"at": 0.01, "set": {"bank.closed": False}}})
    elif case == "on the other pole":
        scenario = bipolar(DRIVE | {"power": 4e3, "response": 0}, ["negative"])
    else:
        scenario = dc_feeder(
            4e3,
            buses={"a": {}, "b": {}, "c": {}},
            breakers={"switch": {"from": "b", "to": "c"}},
            shunts={"bank": BANK | {"bus": "c"}},
            events=events | {"off": {"at": 0.01, "set": {"switch.closed": False}}},
        )
    assert any("without a capacitor" in warning for warning in scenario.warnings)
    assert np.abs(trace(scenario, "drive.v")[0] - 400).max() < 100


def test_an_ideal_load_has_its_true_growth_once_its_capacitor_is_connected():
    events = {"on": {"at": 0, "set": {"bank.closed": True}}, "load": {"at": 0.3, "set": {"drive.power": 8.5e3}}}
    scenario = scenario_of(
        0.6,
        network={"type": "dc", "voltage": 400},
        buses={"a": {}, "b": {}},
        grids={"mains": {"bus": "a"}},
        lines={"feeder": line("a", "b", 0.05, 1e-3)},
        shunts={"bank": BANK | {"closed": False}},
        loads={"drive": DRIVE | {"power": 0, "response": 0}},
        events=events,
    )
    swing = np.diff(trace(scenario, "b.v")[0].ravel())
    early, late = (np.ptp(swing[start : start + 64]) for start in (3100, 5600))
    assert np.log(late / early) / 0.25 == pytest.approx(mode(8.5e3)[1], rel=0.1)


@pytest.mark.parametrize("change", [{"heater.online": False}, {"heater.power": 0}, {"heater.served": 0}])
def test_the_loss_of_a_load_that_damps_is_warned_of(change):
    loads = {"drive": DRIVE, "heater": {"bus": "b", "power": 10e3, "model": "impedance"}}
    assert not dc_feeder(12e3, loads=loads).warnings
    loss = dc_feeder(12e3, loads=loads, events={"e": {"at": 0.1, "set": change}})
    assert named_mode(loss) == pytest.approx(mode(12e3), rel=0.005)
