"""The genset against DPsim's full-order machine, its power flow, and the linear model of its governor."""

import dpsimpy
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from dpsimpy.emt import SimNode, ph3

from gridstep_core.errors import InputError
from plant.powerflow.flow import PowerFlow
from tests.networks import line, network_in, scenario_of, trace

RATING, OMEGA, BASE = 1e5, 100 * np.pi, 1.6
MACHINE = {
    **{"x_d": 2.2, "x_q": 1.4, "x_d_transient": 0.25, "x_q_transient": 0.6, "x_subtransient": 0.16, "x_leakage": 0.08},
    **{"t_d_transient": 1.5, "t_q_transient": 0.4, "t_d_subtransient": 0.03, "t_q_subtransient": 0.06},
    **{"r_stator": 0.015, "inertia": 2.0},
}
SWITCH_S, THEIR_STEP = 0.02, 5e-6


def island(duration, load, events=None, **genset):
    return scenario_of(
        duration,
        network={"voltage": 400},
        buses={"bus": {}},
        gensets={"diesel": {"bus": "bus", "rating": RATING} | genset},
        shunts={
            "base": {"bus": "bus", "resistance": BASE / 0.5},
            "more": {"bus": "bus", "resistance": load, "closed": False},
        },
        events=events or {"switch": {"at": SWITCH_S, "set": {"more.closed": True}}},
    )


def rotor_circuits(axis):
    """An axis's mutual inductance, then each winding's resistance and leakage, from the standard parameters."""
    leakage = MACHINE["x_leakage"]
    mutual, transient = MACHINE[f"x_{axis}"] - leakage, MACHINE[f"x_{axis}_transient"] - leakage
    first = 1 / (1 / transient - 1 / mutual)
    second = 1 / (1 / (MACHINE["x_subtransient"] - leakage) - 1 / transient)
    first_resistance = (mutual + first) / (OMEGA * MACHINE[f"t_{axis}_transient"])
    return mutual, first_resistance, first, (second + transient) / (OMEGA * MACHINE[f"t_{axis}_subtransient"]), second


def in_dpsim(duration, load):
    """The currents, the voltages and the speed in Hz every 100 us, at a constant field voltage and torque."""
    dpsimpy.Logger.set_log_dir(".")
    node, phases, power = SimNode("bus", dpsimpy.PhaseType.ABC), np.eye(3), 0.5 * RATING
    node.set_initial_voltage(400 + 0j)
    (mutual_d, *windings_d), (mutual_q, *windings_q) = rotor_circuits("d"), rotor_circuits("q")
    machine = ph3.SynchronGeneratorDQTrapez("machine")
    stator = RATING, 400, 50, 2, 1.0, MACHINE["r_stator"], MACHINE["x_leakage"], mutual_d, mutual_q
    start = power, 0.0, 400 * np.sqrt(2 / 3), 0.0, power * (1 + 0.5 * MACHINE["r_stator"])
    machine.set_parameters_fundamental_per_unit(*stator, *windings_d, *windings_q, MACHINE["inertia"], *start)
    machine.connect([node])
    switch = ph3.Switch("load")
    switch.set_parameters(BASE / 0.5 * phases, phases / (0.5 / BASE + 1 / load), False)
    switch.connect([SimNode.gnd, node])
    simulation = dpsimpy.Simulation("machine", dpsimpy.LogLevel.off)
    simulation.set_system(dpsimpy.SystemTopology(50, [node], [machine, switch]))
    simulation.set_domain(dpsimpy.Domain.EMT)
    simulation.set_time_step(THEIR_STEP)
    simulation.set_final_time(2 * duration)
    simulation.add_event(dpsimpy.event.SwitchEvent3Ph(SWITCH_S + THEIR_STEP, switch, True))
    simulation.start()
    rows = []
    for _ in range(round(duration / 1e-4) - 1):
        for _ in range(round(1e-4 / THEIR_STEP)):
            simulation.next()
        waves = [np.array(machine.attr(name).get())[:, 0] for name in ("i_intf", "v_intf")]
        rows.append([*-waves[0], *waves[1], 50 * machine.attr("w_r").get()])
    simulation.stop()
    return np.split(np.array(rows), [3, 6], axis=1)


@pytest.mark.parametrize("load", [0.005, BASE / 0.3], ids=["short circuit", "load step"])
def test_the_machine_agrees_with_dpsim(load):
    scenario = island(0.3, load, control="isochronous", governor_gain=0, exciter_gain=0, **MACHINE)
    i, v, speed = (wave[1:] for wave in trace(scenario, "diesel.i_abc", "bus.v_abc", "diesel.speed"))
    their_i, their_v, their_speed = in_dpsim(0.3, load)
    assert np.abs(i - their_i).max() < 0.01 * np.abs(their_i).max()
    assert (
        np.delete(np.abs(v - their_v), range(199, 205), axis=0).max() < 0.01 * np.abs(their_v).max()
    )  # but at the switch
    assert np.abs(speed - their_speed[:, 0]).max() < 0.02 * np.abs(their_speed - 50).max()


def parks_short_circuit(times, fault):
    """The space vector of the current in pu, after a short circuit at no load: exact, as the speed is constant."""
    inductances, resistances, leakage = [], [], MACHINE["x_leakage"]
    for axis in "dq":
        mutual, first_resistance, first, second_resistance, second = rotor_circuits(axis)
        inductances.append(mutual + np.diag([leakage, first, second]))
        resistances += [MACHINE["r_stator"] + fault, first_resistance, second_resistance]
    inductance, turning = scipy.linalg.block_diag(*inductances), np.zeros((6, 6))
    turning[0, 3], turning[3, 0] = 1, -1
    start = np.eye(6)[1] / inductance[0, 1]  # the field current that gives the nominal voltage
    impedance = np.diag(resistances) - turning @ inductance
    final = np.linalg.solve(impedance, resistances * start)
    rates, modes = np.linalg.eig(-OMEGA * np.linalg.solve(inductance, impedance))
    currents = final + ((np.exp(np.outer(times, rates)) * np.linalg.solve(modes, start - final)) @ modes.T).real
    return 1j * (currents[:, 0] + 1j * currents[:, 3]) * np.exp(1j * OMEGA * times)  # out of it, with v at 0 rad


def test_a_short_circuit_is_the_exact_solution_of_parks_equations():
    genset = MACHINE | {"control": "isochronous", "governor_gain": 0, "exciter_gain": 0, "inertia": 1e6}
    scenario = scenario_of(
        1,
        network={"voltage": 400},
        buses={"bus": {}},
        gensets={"diesel": {"bus": "bus", "rating": RATING} | genset},
        shorts={"fault": {"bus": "bus", "resistance": 1e-4 * BASE, "closed": True}},
    )
    (i,) = trace(scenario, "diesel.i_abc")
    ours = i @ np.exp(2j * np.pi * np.arange(3) / 3) * (2 / 3) / (np.sqrt(2 / 3) * 400 / BASE)
    t = 1e-4 * np.arange(len(i))
    exact = parks_short_circuit(t, 1e-4)
    assert np.abs(ours - exact).max() < 2e-4 * np.abs(exact).max()
    assert np.abs(ours[2000:] / exact[2000:] - 1).max() < 1e-4

    # The classical envelope takes the field winding and the damper one at a time, and is lower than both.
    envelope = 1 / 2.2 + (1 / 0.25 - 1 / 2.2) * np.exp(-t / (1.5 * 0.25 / 2.2))
    envelope += (1 / 0.16 - 1 / 0.25) * np.exp(-t / (0.03 * 0.16 / 0.25))
    cycle = slice(900, 1100)
    assert abs((exact * np.exp(-1j * OMEGA * t))[cycle].mean()) / envelope[cycle].mean() == pytest.approx(
        1.065, abs=2e-3
    )


@pytest.mark.parametrize("control", ["droop", "isochronous"])
def test_the_speed_follows_the_governors_transfer_function(control):
    """It is given the electrical power as measured, so the exciter has no part in it."""
    droop = {"f_droop": 0.04 * 50 / RATING, "p_set": 5e4} if control == "droop" else {}
    gains = {"governor_gain": 12, "governor_integral": 20, "engine_lag": 0.12, "inertia": 1.5, "r_stator": 0}
    speed, p = trace(island(3, BASE / 0.05, control=control, **droop, **gains), "diesel.speed", "diesel.p")
    s, pi = np.poly1d([1, 0]), np.poly1d([12, 20])
    lags = (s + pi * (0.04 if droop else 0)) * (0.12 * s + 1)
    _, linear, _ = scipy.signal.lsim(
        (-lags.coeffs, (3.0 * s * lags + pi).coeffs), (p - p[0]) / RATING, 1e-4 * np.arange(len(p))
    )
    assert np.abs(speed / 50 - 1 - linear).max() < 0.02 * np.abs(linear).max()


def test_two_gensets_and_a_battery_start_and_end_on_the_power_flow():
    scenario = scenario_of(
        16,
        network={"voltage": 400},
        buses={"a": {}, "b": {}},
        lines={"tie": line("a", "b", 0.03, 1e-4)},
        gensets={"big": {"bus": "a", "rating": 2e5}, "small": {"bus": "b", "rating": 8e4, "wires": 3}},
        batteries={"store": {"bus": "b", "rating": 5e4, "capacity": 1e9, "control": "droop"}},
        loads={"site": {"bus": "b", "power": 1.2e5, "reactive_power": 4e4}},
        events={"more": {"at": 0.5, "set": {"site.served": 1.4}}},
    )
    signals = [f"{unit}.{key}" for unit in ("big", "small", "store") for key in ("p", "q")]
    waves, flow = np.array(trace(scenario, *signals)), PowerFlow(network_in(scenario)).solve()
    assert np.abs(waves[:, :5000].T - [flow[signal] for signal in signals]).max() < 100
    flow["site.served"] = 1.4
    assert waves[:, -1] == pytest.approx([flow.solve()[signal] for signal in signals], abs=100)


def test_the_shafts_energy_goes_to_the_load_the_stator_and_the_rotors_speed():
    p, shaft, speed, i = trace(island(1, BASE / 0.3), "diesel.p", "diesel.p_mechanical", "diesel.speed", "diesel.i")
    kinetic = 1.0 * RATING * ((speed / 50) ** 2 - (speed[0] / 50) ** 2)
    balance = np.cumsum(shaft - p - 3 * 0.015 * BASE * i**2) * 1e-4
    assert np.abs(balance - kinetic).max() < 0.05 * np.abs(kinetic).max()  # the rest is magnetic


def test_an_earth_fault_sees_the_zero_sequence_reactance():
    slow = {key: 1e3 for key in MACHINE if key.startswith("t_") and key != "t_q_transient"} | {"inertia": 1e3}
    scenario = scenario_of(
        0.2,
        network={"voltage": 400},
        buses={"bus": {}},
        gensets={
            "diesel": {"bus": "bus", "rating": RATING, "control": "master", "x_zero": 0.05, "exciter_gain": 0} | slow
        },
        shorts={"fault": {"bus": "bus", "phases": "ag", "resistance": 0.1, "closed": True}},
    )
    (i,) = trace(scenario, "diesel.i_abc[0]")
    assert i[-200:].std() == pytest.approx(400 * np.sqrt(3) / abs(BASE * (0.045 + 0.33j) + 0.3), rel=2e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"x_d_transient": 3}, r"x_d_transient \(3\) must be below x_d"),
        ({"control": "power"}, "choose from isochronous, droop, master"),
        ({"control": "isochron"}, "Did you mean 'isochronous'"),
        ({"filter_inductance": 1e-3}, "unknown key"),
        ({"t_d_subtransient": 1e-5}, "shortest time constant"),
        ({"field_ceiling": 1.1}, "field_ceiling"),
    ],
)
def test_a_genset_that_cannot_work_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        island(0.1, 1.0, **keys)
