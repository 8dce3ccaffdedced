"""Power flows whose answer is known by construction, with nearly every unit at a limit."""

import numpy as np
import pytest

from plant.network.control_modes import Control
from plant.network.passive import Line, Load
from plant.network.units import Generator
from plant.powerflow.flow import NoSolution, PowerFlow
from tests.networks import network_of


def at_their_limits(seed, system, most_pu):
    """Chooses voltages, finds the powers by Ohm's law, then gives the units set-points and limits that agree.

    One unit is free, perhaps barely. Each other's droop line asks for up to `most_pu` more than its limit allows.
    """
    random, is_ac = np.random.default_rng(seed), system == "ac"
    count = int(random.integers(2, 9))
    v = 400 * (1 + random.uniform(-2e-3, 2e-3, count)) * np.exp(1j * is_ac * random.uniform(-2e-3, 2e-3, count))
    pairs = [(random.integers(k), k) for k in range(1, count)] + [(0, count - 1)] * (count > 2)
    elements, leaving = [], np.zeros(count, complex)
    for k, (a, b) in enumerate(pairs):
        impedance = complex(random.uniform(0.1, 0.5), is_ac * random.uniform(0.3, 2))
        elements.append(Line(f"line{k}", a, b, resistance=impedance.real, inductance=impedance.imag / (100 * np.pi)))
        leaving[[a, b]] += v[[a, b]] * np.conj((v[a] - v[b]) / impedance) * [1, -1]
    p, free = random.uniform(2e4, 4e4, count), random.integers(count)
    for k in range(count):
        side, load = random.choice([-1, 1]), p[k] - leaving[k]
        room = 1e4 * 10 ** random.uniform(-9, 0) * (k == free)
        asked = p[k] + side * 2e4 * most_pu * 10 ** random.uniform(-9 * (seed % 2) - 1, 0) * (k != free)
        limits = sorted((p[k] + side * room, p[k] - side * 10 ** random.uniform(1, 4.3)))
        keys = {"control": "droop", "rating": 1e6, "p_min": limits[0], "p_max": limits[1], "v_set": abs(v[k])}
        if is_ac:
            keys |= {"f_droop": random.uniform(1e-5, 5e-5), "f_set": 50, "p_set": asked, "q_droop": 1e-4}
        else:
            keys |= {"droop": random.uniform(0.02, 0.5), "i_set": asked / v[k].real}
        elements.append(Generator(f"unit{k}", k, **keys))
        elements.append(Load(f"load{k}", k, power=load.real, **({"reactive_power": load.imag} if is_ac else {})))
    return network_of([(system, 400)] * count, *elements), p


@pytest.mark.parametrize("most_pu", [1, 10])
def test_it_finds_the_one_unit_that_forms_an_ac_grid(most_pu):
    for seed in range(40):
        network, p = at_their_limits(seed, "ac", most_pu)
        flow = PowerFlow(network)
        assert flow.converges(), seed
        assert flow.column("units", "p") == pytest.approx(p, abs=1), seed


@pytest.mark.parametrize("most_pu", [1, 10])
def test_it_finds_a_steady_state_of_a_dc_grid_that_has_one(most_pu):
    """The losses change with the voltage, so there may be a second one."""
    for seed in range(40):
        flow = PowerFlow(network := at_their_limits(seed, "dc", most_pu)[0])
        assert flow.converges(), seed
        v = flow.column("buses", "v")
        surplus = np.zeros(len(v))
        for unit, load, volts in zip(network.units, network.loads, v, strict=True):
            asked = volts * (unit.i_set + (unit.v_set - volts) / unit.droop)
            surplus[unit.bus] = np.clip(asked, unit.p_min, unit.p_max) - load.power
        for line in network.lines:
            ends = list(line.buses)
            surplus[ends] += v[ends] * np.diff(v[ends]) / line.resistance * [1, -1]
        assert np.abs(surplus).max() < 0.05 and v.min() > 300, seed


def test_a_master_is_overloaded_only_by_what_the_others_limits_leave_to_it():
    idle = {"control": Control.DROOP.name, "rating": 1e5, "f_set": 49.6, "f_droop": 1e-5}  # each asks for -40 kW
    units = Generator("master", 0, control="master", rating=5e4), Generator("a", 0, **idle), Generator("b", 0, **idle)
    flow = PowerFlow(network_of([("ac", 400)], *units, Load("load", 0, power=3e4)))
    assert flow.solve().column("units", "p") == pytest.approx([3e4, 0, 0], abs=1e-3)
    flow["load.power"] = 6e4
    with pytest.raises(NoSolution, match="with master at its limit"):
        flow.solve()
