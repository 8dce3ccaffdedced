"""How a network's cost grows with its size, and the 33-bus hybrid at 10 kHz."""

import gc
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

import gridstep
from benchmarks.harness import Figure, interleaved_medians, seconds
from benchmarks.networks import STEP, write_scenario
from gridstep.running import compile_scenario
from gridstep.scenario.build import load_scenario
from gridstep.studies.study import load_study
from plant.powerflow.flow import PowerFlow

SIZES = (33, 330, 3300)
BUS_STEPS = 2_000_000  # in each timed run


def radial(count):
    """A random tree at 11 kV, with a load on every bus and a grid-following inverter on every eleventh."""
    random, buses = np.random.default_rng(0), range(1, count)
    cable = {"resistance": 0.1, "inductance": 3e-4}
    return {
        "network": {"voltage": 11e3},
        "buses": {f"bus{k}": {} for k in range(count)},
        "grids": {"supply": {"bus": "bus0"}},
        "lines": {f"line{k}": {"from": f"bus{random.integers(k)}", "to": f"bus{k}"} | cable for k in buses},
        "loads": {f"load{k}": {"bus": f"bus{k}", "power": 1e4, "reactive_power": 3e3} for k in buses},
        "solar": {f"roof{k}": {"bus": f"bus{k}", "rating": 5e4} for k in buses[::11]},
        "record": {"signals": ["network.v_min_pu"], "period": 0.01},
    }


def set_up(path):
    return compile_scenario(load_scenario(path))


def peak_bytes(path):
    """Of all that Python and NumPy allocate to read and lay out the scenario. A step allocates nothing."""
    gc.collect()
    tracemalloc.start()
    set_up(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def step_s(path):
    summary = gridstep.run(path).summary
    assert summary["status"] == "passed"
    return summary["wall_s"] / summary["steps"]


def scaling(folder):
    paths = [write_scenario(folder / f"{n}.toml", BUS_STEPS // n * STEP, radial(n)) for n in SIZES]
    flows = [PowerFlow(load_study(path).network) for path in paths]
    for path in paths:
        set_up(path)
    costs = (
        ("a step of the circuit", "µs", 1e6, [lambda p=p: step_s(p) for p in paths], 3),
        ("set-up", "ms", 1e3, [lambda p=p: seconds(lambda: set_up(p)) for p in paths], 3),
        ("a power flow", "ms", 1e3, [lambda f=f: seconds(f.solve) for f in flows], 15),
        ("peak memory", "MB", 1e-6, [lambda p=p: peak_bytes(p) for p in paths], 1),
    )
    for name, unit, scale, measurements, rounds in costs:
        values = scale * np.array(interleaved_medians(*measurements, rounds=rounds))
        for k in (1, 2):
            detail = f"{values[k]:.4g} and {values[k - 1]:.4g} {unit}"
            yield Figure(f"{name}, {SIZES[k]} / {SIZES[k - 1]} buses", values[k] / values[k - 1], None, 12, detail)


def figures():
    result = gridstep.run("hybrid_33bus", realtime=True)
    timing, steps = result.timing, result.summary["steps"]
    detail = ", ".join(f"{key} {value:.1f} µs" for key, value in timing["step_us"].items())
    yield Figure("hybrid_33bus at 10 kHz: p99.9 / period", timing["step_us"]["p999"] / 100, at_most=0.5, detail=detail)
    detail = f"{timing['overruns']} of {steps:,} steps, by cause {timing['causes']}"
    yield Figure("its overruns, %", 100 * timing["overruns"] / steps, at_most=0.1, detail=detail)
    with tempfile.TemporaryDirectory() as folder:
        yield from scaling(Path(folder))
