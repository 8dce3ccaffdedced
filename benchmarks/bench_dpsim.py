"""The three-phase circuit against DPsim's EMT solver, on the same circuits at the same step."""

import contextlib
import tempfile
from pathlib import Path

import dpsimpy
import numpy as np
from dpsimpy.emt import SimNode, ph3

import gridstep
from benchmarks.harness import Figure, interleaved_medians, seconds
from benchmarks.networks import STEP, write_scenario
from gridstep.studies.study import load_study
from plant.network.passive import Short
from plant.network.units import Control
from plant.powerflow.flow import PowerFlow

OMEGA = 100 * np.pi
FAULT_S, WINDOW_S = 1.0, (0.98, 1.2)
GAINS = [0.25, 5.0, 5e-4, 0.05, 2.0, 200.0]
POWER = 2e4
STATES = [POWER, 0.0, POWER / 400 / GAINS[3], 0.0, 400 / GAINS[5], 0.0]  # near enough to settle before the fault
SOLVERS = [getattr(dpsimpy.DirectLinearSolverImpl, name) for name in ("KLU", "SparseLU", "DenseLU")]
FAULT = {"fault": {"at": FAULT_S, "set": {"short.closed": True}}}

FILTER = {"filter_inductance": 2e-3, "filter_capacitance": 2e-5, "filter_resistance": 0.1}
CONTROL = {"kind": "cascaded_pi", "file": str(Path(__file__).with_name("dpsim_inverter.py")), "units": ["inverter"]}
INVERTER = {
    "network": {"voltage": 400},
    "buses": {"source": {}, "terminal": {}},
    "grids": {"supply": {"bus": "source"}},
    "lines": {"feeder": {"from": "source", "to": "terminal", "resistance": 0.2, "inductance": 1e-3}},
    "loads": {"load": {"bus": "terminal", "power": 3e4, "model": "impedance"}},
    "generators": {"inverter": {"bus": "terminal", "rating": 1e5, "p_set": POWER} | FILTER},
    "shorts": {"short": {"bus": "terminal", "resistance": 4}},
    "controls": {"pi": CONTROL | {"omega": OMEGA, "gains": GAINS, "x": [0, 0, *STATES]}},
    "events": FAULT,
}
FEEDER = {
    "network": {"case": "case33bw", "remove": ["line21_8", "line9_15", "line12_22", "line18_33", "line25_29"]},
    "loads": {f"load{bus}": {"model": "impedance"} for bus in range(2, 34)},
    "shorts": {"short": {"bus": "bus18", "resistance": 100}},
    "events": FAULT,
}


def dpsim_parts(network):
    """The network as DPsim's components, by name. As in DPsim's own examples, a power flow gives the start."""
    flow, phases = PowerFlow(network).solve(), np.eye(3)
    nodes = {bus.bus: SimNode(bus.name, dpsimpy.PhaseType.ABC) for bus in network.buses}
    for bus, node in nodes.items():
        node.set_initial_voltage(flow.column("buses", "v")[bus] * np.exp(1j * flow.column("buses", "angle")[bus]))
    parts = {}

    def add(element, part, ends, *parameters):
        part.set_parameters(*parameters)
        part.connect([nodes.get(end, SimNode.gnd) for end in ends])
        parts[element.name] = part
        return part

    for line in network.lines:
        add(line, ph3.PiLine(line.name), line.buses, line.resistance * phases, line.inductance * phases)
    for load in network.loads:
        powers = load.power / 3 * phases, load.reactive_power / 3 * phases
        add(load, ph3.RXLoad(load.name), load.buses, *powers, network.nominal_voltage(load))
    for short in network.all(Short):
        add(short, ph3.Switch(short.name), (short.bus, None), 1e9 * phases, short.resistance * phases, False)
    for unit in network.units:
        if unit.control == Control.SLACK:
            voltages = unit.v_set * np.exp(-2j * np.pi / 3 * np.arange(3))[:, None]
            add(unit, ph3.VoltageSource(unit.name), (None, unit.bus), voltages, 50)
        else:
            inverter = add(unit, ph3.GFL(unit.name), unit.buses, OMEGA, unit.v_set, unit.p_set, 0)
            inverter.set_controller_parameters(*GAINS, OMEGA)
            inverter.set_filter_parameters(*FILTER.values())
    return {node.name(): node for node in nodes.values()}, parts


def dpsim_simulation(network, duration, solver):
    nodes, parts = dpsim_parts(network)
    simulation = dpsimpy.Simulation("reference", dpsimpy.LogLevel.off)
    simulation.set_system(dpsimpy.SystemTopology(50, list(nodes.values()), list(parts.values())))
    simulation.set_domain(dpsimpy.Domain.EMT)
    simulation.set_direct_solver_implementation(solver)
    simulation.set_time_step(STEP)
    simulation.set_final_time(duration)
    simulation.add_event(dpsimpy.event.SwitchEvent3Ph(FAULT_S + STEP, parts["short"], True))  # its first changed sample
    return simulation, nodes | parts


def deviations(path, network, bus, line):
    """Over the window, as shares of the peak: the largest but for 2 ms at the fault, the rms, and the largest."""
    signals = [f"{bus}.v_abc", f"{line}.i_abc"]
    result = gridstep.run(path, set={"run.duration": WINDOW_S[1] + STEP, "record.signals": signals})
    simulation, named = dpsim_simulation(network, 2.0, SOLVERS[0])
    simulation.start()
    theirs = []
    for _ in range(round(WINDOW_S[1] / STEP)):
        simulation.next()
        theirs.append([np.array(named[bus].attr("v").get())[:, 0], -np.array(named[line].attr("i_intf").get())[:, 0]])
    simulation.stop()
    times = STEP * np.arange(1, len(theirs) + 1)
    errors = np.stack([result[signal][1:] for signal in signals], axis=1) - theirs
    inside = times > WINDOW_S[0]
    errors = np.abs(errors[inside]) / np.abs(np.array(theirs)[inside]).max(axis=(0, 2), keepdims=True)
    at_switch = np.abs(times[inside] - FAULT_S - 1e-3) < 1e-3  # DPsim's undamped rule switches half a step late
    return errors[~at_switch].max(), np.sqrt(np.mean(errors**2, axis=(0, 2))).max(), errors.max()


def dpsim_step_us(network, solver, steps):
    """Set-up is taken out, as the time of a run of one step."""
    long, short = (seconds(dpsim_simulation(network, count * STEP, solver)[0].run) for count in (steps + 1, 1))
    return (long - short) / steps * 1e6


def gridstep_step_us(path, bus):
    """By the wall clock, so with the loop's own timing of every block and step."""
    summary = gridstep.run(path, set={"record.signals": [f"{bus}.v"], "record.period": 0.01}).summary
    return summary["wall_s"] / summary["steps"] * 1e6


def compare(name, tables, bus, line, target, steps):
    path = write_scenario("case.toml", 10 * steps * STEP, tables)
    network = load_study(path).network
    largest, rms, at_switch = deviations(path, network, bus, line)
    detail = f"rms {rms:.3%}; {at_switch:.2%} in the 2 ms after the switch"
    yield Figure(f"{name}: largest deviation, % of peak", 100 * largest, at_most=0.5, detail=detail)
    solver = min(SOLVERS, key=lambda solver: dpsim_step_us(network, solver, steps // 10))
    theirs, ours = interleaved_medians(
        lambda: dpsim_step_us(network, solver, steps), lambda: gridstep_step_us(path, bus), rounds=5
    )
    detail = f"DPsim with {solver.name} {theirs:.2f} µs, Gridstep {ours:.2f} µs"
    yield Figure(f"{name}: steps per second / DPsim's", theirs / ours, at_least=target, detail=detail)


def figures():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        dpsimpy.Logger.set_log_dir(folder)
        yield from compare("one inverter on a line", INVERTER, "terminal", "feeder", 5, 40_000)
        yield from compare("33-bus feeder", FEEDER, "bus18", "line1_2", 3, 10_000)
