"""Batteries, sun and wind, on both plants."""

import numpy as np
import pytest

from tests.networks import line, scenario_of, trace
from tests.support import write

pytestmark = pytest.mark.parametrize(
    ("plant", "system"), [("circuit", "dc"), ("circuit", "ac"), ("quasi_static", "ac")]
)


def on_a_grid(plant, system, duration, **tables):
    return scenario_of(
        duration,
        network={"type": system, "voltage": 400, "plant": plant},
        buses={"source": {}, "site": {}},
        grids={"supply": {"bus": "source"}},
        lines={"feeder": line("source", "site", 0.05, 1e-4)},
        **tables,
    )


def test_a_battery_pays_its_efficiency_both_ways_and_stops_at_its_limits(plant, system):
    battery = {"bus": "site", "rating": 1e4, "capacity": 1e4, "efficiency": 0.8, "soc_min": 0.2, "soc_max": 0.7}
    events = {"charge": {"at": 1.5, "set": {"store.p_set": -1e4}}}
    scenario = on_a_grid(plant, system, 3, batteries={"store": battery | {"p_set": 4e3}}, events=events)
    soc, p = trace(scenario, "store.soc", "store.p")
    assert soc[[0, 4000, 14999, -1]] == pytest.approx([0.5, 0.5 - 0.4 * 0.4 / 0.8, 0.2, 0.7], abs=3e-3)
    assert soc[19000] - soc[17000] == pytest.approx(0.2 * 0.8, rel=2e-3)
    assert p[[4000, 14999, 19000, -1]] == pytest.approx([4e3, 0, -1e4, 0], abs=20)


def test_a_battery_under_droop_hands_its_load_over_when_it_is_empty(plant, system):
    battery = {"bus": "site", "rating": 5e4, "capacity": 4e4, "soc_min": 0.1, "control": "droop", "p_set": 5e4}
    battery |= {"v_set": 410} if system == "dc" else {}
    soc, p = trace(on_a_grid(plant, system, 4, batteries={"store": battery}), "store.soc", "store.p")
    assert p[0] > 1e4 and np.abs(p[-5000:]).max() < 50
    assert soc[-1] == pytest.approx(0.1, abs=0.02)


def test_sun_and_wind_follow_their_profiles_from_the_first_step(plant, system):
    write("weather.csv", "t,sun,wind\n0,300,7.5\n0.4,1200,2\n0.8,0,20\n1.2,500,26\n")
    profiles = {
        column: {"signal": signal, "file": "weather.csv", "column": column, "hold": True}
        for column, signal in (("sun", "roof.irradiance"), ("wind", "mill.wind_speed"))
    }
    units = {"solar": {"roof": {"bus": "site", "rating": 2e4}}, "wind": {"mill": {"bus": "site", "rating": 1e4}}}
    solar, wind = trace(on_a_grid(plant, system, 1.6, profiles=profiles, **units), "roof.p", "mill.p")
    moments, partly = [0, 3999, 7999, 11999, 15999], 1e4 * (7.5**3 - 3**3) / (12**3 - 3**3)
    assert solar[moments] == pytest.approx([6e3, 6e3, 2e4, 0, 1e4], abs=20)
    assert wind[moments] == pytest.approx([partly, partly, 0, 1e4, 0], abs=20)
    assert np.ptp(solar[:4000]) < 100
