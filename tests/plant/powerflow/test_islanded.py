"""Power flows without a slack bus, against the circuit laws and Said's equations written out again."""

import numpy as np
import pytest

from gridstep.studies.study import load_study
from gridstep_core.memory import address_of, call_kernel
from plant.network.element import System
from plant.network.mmc import MmcStation
from plant.network.passive import Line, Load
from plant.network.units import Control, Converter, Generator, Grid
from plant.nodal.layout import kernel_address
from plant.powerflow.flow import NoSolution, PowerFlow
from plant.powerflow.kernel import solve_flow
from plant.powerflow.newton import stamp
from tests.networks import network_in, network_of, random_microgrid, scenario_of


def random_network(seed, system):
    tables = random_microgrid(seed, system)
    tables["network"]["plant"] = "quasi_static"
    return network_in(scenario_of(1, **tables))


def assert_obeys_the_laws(flow):
    """Takes the voltages and the frequency from the flow, and works out every power from them."""
    network = flow.network
    frequency = flow.column("buses", "frequency").max()
    v = flow.column("buses", "v") * np.exp(1j * flow.column("buses", "angle"))
    surplus = np.zeros(len(v), complex)
    for line in (line for line in network.lines if line.closed):
        ends, is_ac = list(line.buses), network.system(line) == System.AC
        current = (v[ends[0]] - v[ends[1]]) / (line.resistance + is_ac * 2j * np.pi * frequency * line.inductance)
        surplus[ends] -= v[ends] * np.conj([current, -current])
    for load in network.loads:
        level, deviation = abs(v[load.bus]) / network.buses[load.bus].voltage, frequency / 50 - 1
        p = load.power * level**load.p_exponent * (1 + load.p_frequency * deviation)
        q = load.reactive_power * level**load.q_exponent * (1 + load.q_frequency * deviation)
        surplus[load.bus] -= load.served * complex(p, q)
    for unit in network.units:
        volts, p, q = abs(v[unit.bus]), unit.p_set, 0.0
        if isinstance(unit, Converter):
            p, dc_volts = flow[f"{unit.name}.p"], v[unit.buses[1]].real
            gap = (dc_volts / network.buses[unit.buses[1]].voltage - 1) / 0.05 - (frequency - 50) / 0.5
            assert abs(gap) < 1e-7 or p == pytest.approx(np.sign(gap) * unit.rating)  # (5.19)
            room = np.sqrt(max(0, unit.rating**2 - p**2))
            q = min((unit.v_set - volts) / unit.q_droop, room, 20 * p) if p > 0 else 0  # (5.23)
            current = abs(complex(p, q)) / (np.sqrt(3) * volts)
            loss = unit.loss_fixed + unit.loss_linear * current + unit.loss_quadratic * current**2  # (5.25)
            surplus[unit.buses[1]] -= p + loss
        elif unit.control == Control.DROOP and network.system(unit) == System.AC:
            p, q = (unit.f_set - frequency) / unit.f_droop, (unit.v_set - volts) / unit.q_droop
        elif unit.control == Control.DROOP:
            p = (unit.v_set - volts) / (unit.p_droop + unit.droop / volts)
        surplus[unit.bus] += complex(np.clip(p, unit.p_min, unit.p_max), q)
    assert np.abs(surplus).max() < 1e-6 * network.base_power


@pytest.mark.parametrize(
    ("time_s", "p_kw", "q_kvar", "s_kva"),
    [
        (3, (-30.001, -29.999), (0, 0), (29.999, 30.001)),
        (10, (-29, -1), (0, 0), (1, 29)),
        (16, (1, 29), (10, 30), (1, 29)),
        (20, (1, 29.9), (3, 30), (29.999, 30.001)),
        (25, (29.999, 30.001), (0, 0), (29.999, 30.001)),
    ],
    ids=["I", "II", "III", "IV", "V"],
)
def test_the_five_regions_of_the_hybrid(time_s, p_kw, q_kvar, s_kva):
    flow = PowerFlow(load_study("hybrid_sharing").network_at(time_s)).solve()
    assert flow.totals.sequential
    assert_obeys_the_laws(flow)
    for field, (low, high) in zip("pqs", (p_kw, q_kvar, s_kva), strict=True):
        assert low - 1e-3 <= flow[f"ic1.{field}"] / 1e3 <= high + 1e-3, field


@pytest.mark.parametrize("changes", [{}, {"ic2.rating": 1e5}, {"ic2.dc_bus": "a1"}, {"dg3.p_max": 3e5}], ids=str)
def test_two_converters_and_two_dc_subgrids(changes):
    flow = PowerFlow(load_study("hybrid_33bus", changes).network).solve()
    assert flow.totals.sequential
    assert_obeys_the_laws(flow)
    supplied = sum(flow[f"{unit.name}.p"] for unit in flow.network.all(Generator))
    assert flow.totals.loss == pytest.approx(supplied - flow.column("loads", "p").sum())


@pytest.mark.parametrize("seed", range(12))
def test_the_sequential_method_finds_what_newtons_finds_on_all_equations(seed):
    flow = PowerFlow(random_network(seed, "hybrid")).solve()
    assert flow.totals.sequential
    sequential = flow.layout["x"].copy()
    flow.totals.started = flow.totals.sequential = 0
    call_kernel(kernel_address(solve_flow), address_of(flow.layout.memory))
    assert not flow.totals.fault and not flow.totals.sequential
    assert flow.layout["x"] == pytest.approx(sequential, rel=1e-6, abs=1e-3)


@pytest.mark.parametrize(("system", "seed"), [("hybrid", 0), ("hybrid", 3), ("hybrid", 4), ("bipolar", 0)])
def test_the_jacobian_is_that_of_finite_differences(system, seed):
    compare_with_finite_differences(random_network(seed, system), seed)


def test_so_is_that_of_an_mmc_with_large_losses():
    losses = {"arm_resistance": 0.2, "ac_resistance": 0.1, "filter_capacitance": 5e-4, "loss_quadratic": 0.05}
    network = network_of(
        [("ac", 400), ("ac", 400), ("dc", 800), ("dc", 800)],
        *(Generator("island", 0, rating=2e5, control="droop"), Line("tie", 0, 1, resistance=0.05, inductance=3e-4)),
        MmcStation("unit", 1, 2, rating=1e5, n=4, control="dc_slack", q_set=3e4, **losses),
        *(Line("cable", 2, 3, resistance=0.2), Load("drive", 3, power=6e4)),
    )
    compare_with_finite_differences(network, 0)


def compare_with_finite_differences(network, seed):
    layout = PowerFlow(network).solve().layout
    size, x = layout.size, layout["x"]

    def residuals(column, change):
        x[column] += change
        stamp(layout.header)
        x[column] -= change
        return -layout["right"][:size].copy()

    residuals(0, 0.0)
    jacobian = np.zeros((size, size))
    for column, index in enumerate(layout["slots"]["head"]):
        while index >= 0:
            row, index, value = layout["entries"][index].tolist()
            jacobian[row, column] += value
    free = np.flatnonzero(layout["nodes"]["pinned"][:size] == 0)
    scales, direction = layout["nodes"]["scale"][:size], np.random.default_rng(seed).normal(size=(3, size))
    for change in 1e-7 * scales * direction * np.isin(np.arange(size), free):
        difference = (residuals(slice(size), change) - residuals(slice(size), -change)) / 2
        assert np.all(np.abs(difference - jacobian @ change) <= 1e-5 * np.abs(jacobian) @ np.abs(change) + 1e-12)


def two_buses(system, power):
    feeder = Line("feeder", 0, 1, resistance=0.1, inductance=1e-3)
    return network_of([(system, 400)] * 2, Grid("supply", 0), feeder, Load("load", 1, power=power))


@pytest.mark.parametrize("system", ["dc", "ac"])
def test_it_stays_on_the_upper_branch_up_to_the_nose_and_names_the_collapse_beyond(system):
    impedance = abs(complex(0.1, 0.1 * np.pi * (system == "ac")))
    nose = 400**2 / (2 * (0.1 + impedance))
    for share in (0.5, 0.99, 0.99999):
        half = 400**2 / 2 - 0.1 * share * nose
        upper = np.sqrt(half + np.sqrt(half**2 - (impedance * share * nose) ** 2))
        assert PowerFlow(two_buses(system, share * nose)).solve()["bus1.v"] == pytest.approx(upper, rel=1e-7)
    with pytest.raises(NoSolution, match=r"beyond voltage collapse.*bus1 is the weakest.* up to (80\.0|79\.9)%"):
        PowerFlow(two_buses(system, 1.25 * nose)).solve()
    for share in (1.0001, 10, 1e6):
        with pytest.raises(NoSolution, match="beyond voltage collapse"):
            PowerFlow(two_buses(system, share * nose)).solve()
