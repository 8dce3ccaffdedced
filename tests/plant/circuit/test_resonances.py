"""The warning of a ring that is too fast for the step, against closed forms."""

import re

import numpy as np
import pytest

from tests.networks import line, scenario_of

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
