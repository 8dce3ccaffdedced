"""Supervisors on AC, on a bipolar grid and on the quasi-static plant."""

import numpy as np
import pytest

from tests.networks import line, scenario_of, trace

RATINGS = {"dg1": 1e5, "dg2": 6e4, "dg3": 4e4}
plants = pytest.mark.parametrize("plant", ["circuit", "quasi_static"])


def string_of_three(system, plant, controls, poles=({},)):
    units, loads = {}, {}
    for pole in poles:
        suffix = pole.get("pole", "")
        for k, (name, rating) in enumerate(RATINGS.items()):
            units[name + suffix] = {"bus": f"bus{k}", "rating": rating, "control": "droop"} | pole
        loads[f"load{suffix}"] = {"bus": "bus2", "power": 4e4 if suffix == "negative" else 7e4} | pole
    return scenario_of(
        8,
        1e-4 if plant == "circuit" else 1e-2,
        network={"type": system, "voltage": 400, "plant": plant},
        buses={f"bus{k}": {} for k in range(3)},
        lines={f"line{k}": line(f"bus{k}", f"bus{k + 1}", 0.05, 3e-4) for k in range(2)},
        generators=units,
        loads=loads,
        controls=controls,
        communication={
            table["communication"]: {"graph": "ring", "loss": 0.1, "delay": 0.02} for table in controls.values()
        },
    )


@plants
def test_frequency_and_voltage_are_restored_and_the_sharing_stays(plant):
    controls = {"sup": {"kind": "frequency_restoration", "voltage_gain": 1, "communication": "radio"}}
    signals = [f"{unit}.{field}" for field in "pv" for unit in RATINGS]
    frequency, *waves = trace(string_of_three("ac", plant, controls), "bus0.frequency", *signals)
    assert abs(frequency[0] - 50) > 0.1 and frequency[-1] == pytest.approx(50, abs=1e-4)
    assert np.ptp([p[-1] / rating for p, rating in zip(waves, RATINGS.values(), strict=False)]) < 1e-3
    assert np.mean([v[-1] for v in waves[3:]]) == pytest.approx(400, abs=0.02)


@plants
def test_each_pole_of_a_bipolar_grid_shares_by_itself(plant):
    poles = ("positive", "negative")
    controls = {pole: {"kind": "deps", "units": [f"dg*{pole}"], "communication": f"radio_{pole}"} for pole in poles}
    scenario = string_of_three("bipolar", plant, controls, [{"pole": pole} for pole in poles])
    waves = trace(scenario, *(f"{unit}{pole}.{field}" for field in "pv" for pole in poles for unit in RATINGS))
    p, v = np.array(waves)[:, -1].reshape(2, 2, 3)
    assert np.ptp(p / list(RATINGS.values()), axis=1) == pytest.approx([0, 0], abs=1e-3)
    assert v.mean(axis=1) == pytest.approx([400, 400], abs=0.02)
