"""A breaker's tiny resistance must not keep Newton's method from its tolerance."""

import numpy as np
import pytest

from gridstep.studies.study import load_study
from plant.powerflow.flow import PowerFlow


def feeder(unit_bus):
    cable = {"resistance": 1, "reactance": 1}
    tables = dict(
        network={"voltage": 1e4},
        buses={name: {} for name in "abcd"},
        lines={"ab": cable | {"from": "a", "to": "b"}, "bc": cable | {"from": "b", "to": "c"}},
        breakers={"switch": {"from": "c", "to": "d"}},
        loads={"mill": {"bus": "b", "power": 2e6, "reactive_power": 6e5}, "town": {"bus": "c", "power": 1e6}},
        generators={
            "slack": {"bus": "a", "control": "slack", "rating": 3e7},
            "unit": {"bus": unit_bus, "control": "voltage", "rating": 3e7},
        },
    )
    return load_study(tables).network


def test_a_unit_that_holds_its_voltage_behind_a_breaker_acts_as_one_in_front_of_it():
    behind, in_front = (PowerFlow(feeder(bus)) for bus in "dc")
    for power in np.linspace(0, 4e6, 201):
        behind["unit.p_set"] = in_front["unit.p_set"] = power
        assert behind.converges() and in_front.converges() and behind.totals.iterations < 8
        assert behind["slack.p"] == pytest.approx(in_front["slack.p"], abs=20)
