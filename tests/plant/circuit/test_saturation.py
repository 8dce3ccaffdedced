"""A DC voltage that is too low is warned of just when the unit misses its set-point or distorts."""

import numpy as np
import pytest

from tests.networks import scenario_of, trace

LINK = {"ac_bus": "ac", "dc_bus": "dc", "control": "power", "rating": 1e5, "p_set": 6e4, "q_set": 2e4}
# Each unit, and the DC voltage that it needs: about 400 V |1 + j x (0.6 - j 0.2)| times √2, or 2 √(2/3).
UNITS = {
    "MMC": ("mmcs", LINK | {"n": 20, "wires": 4}, 672),
    "averaged": ("converters", LINK | {"modulation": "sine"}, 663),
    "switched": ("converters", LINK | {"bridge": "switched", "wires": 3, "modulation": "space_vector"}, 574),
    "buck": ("dc_converters", {"bus": "ac", "source_bus": "dc", "rating": 1e5, "p_set": 6e4}, 401),
}


def link(kind, v_dc, later=None):
    section, unit, _ = UNITS[kind]
    return scenario_of(
        0.3,
        buses={"ac": {"voltage": 400, "type": "dc" if kind == "buck" else "ac"}, "dc": {"type": "dc", "voltage": 800}},
        grids={"mains": {"bus": "ac"}, "pole": {"bus": "dc", "v_set": v_dc}},
        events={"drop": {"at": 0.05, "ramp": 0.05, "set": {"pole.v_set": later or v_dc}}},
        **{section: {"unit": unit}},
    )


@pytest.mark.parametrize("kind", UNITS)
@pytest.mark.parametrize("share", [0.9, 1.02])
def test_a_low_dc_voltage_is_warned_of_at_the_start_and_when_it_comes_about(kind, share):
    v_dc, is_short = share * UNITS[kind][2], share < 1
    assert any("that it needs at the start" in warning for warning in link(kind, v_dc).warnings) == is_short
    scenario = link(kind, 800, v_dc)
    (p,) = trace(scenario, "unit.p")
    assert (np.abs(p[-400:] / 6e4 - 1).max() > 0.06) == is_short
    assert not scenario.warnings
    assert any("limit of its DC voltage for 0.2" in note for note in scenario.extensions[0].notes()) == is_short


def test_a_bridge_without_rails_says_when_it_runs_out_of_voltage():
    plain = scenario_of(
        0.3,
        buses={"ac": {"voltage": 400}, "dc": {"type": "dc", "voltage": 800}},
        grids={"mains": {"bus": "ac"}, "pole": {"bus": "dc"}},
        converters={"unit": LINK},
        events={"drop": {"at": 0.1, "set": {"pole.v_set": 480}}},
    )
    trace(plain, "unit.p")
    assert "limit of its DC voltage" in plain.extensions[0].notes()[0]
