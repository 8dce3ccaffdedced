"""The compiled MPC against its own generated C, on the same recorded inputs."""

import ctypes
import tempfile
import warnings
from pathlib import Path

import numpy as np

import gridstep
from benchmarks.bench_mmc import NOISY
from benchmarks.harness import Figure, interleaved_medians
from firmware_ports.generator import generate
from firmware_ports.native import NativeBlock, NativeModule
from firmware_ports.toolchain import run_tool
from gridstep.scenario.build import load_scenario
from gridstep_core.compiler import compile_step

INLETS = ("v_grid", "i_arm", "v_cap", "v_dc")
STEPS = 1000


def load_timer():
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("step_timer.c").resolve()
        run_tool("gcc", "-O2", "-shared", "-fPIC", source, "-o", "timer.so", folder=Path(folder))
        return ctypes.CDLL(f"{folder}/timer.so").time_steps


def recorded_inputs(scenario, overrides):
    signals = [f"mpc.{name}" for name in INLETS]
    with warnings.catch_warnings(action="ignore"):  # that the checks lack their signals
        result = gridstep.run(scenario, set=overrides | {"run.duration": STEPS * 1e-4, "record.signals": signals})
    return np.hstack([result[signal].reshape(STEPS, -1) for signal in signals])


def mean_step_us(timer, step_address, block, rows):
    """Without the slowest 1 %, which the host's interruptions decide."""
    inlets = np.array([(block.view(name).ctypes.data, block.view(name).nbytes) for name in INLETS])
    times_ns = np.zeros(len(rows), np.int64)
    words = (step_address, block.address, inlets.ctypes.data, len(inlets), rows.ctypes.data, len(rows))
    timer(*map(ctypes.c_int64, (*words, times_ns.ctypes.data)))
    return np.sort(times_ns)[: len(rows) * 99 // 100].mean() / 1e3


def compare(timer, label, scenario, overrides):
    rows = recorded_inputs(scenario, overrides)
    record = load_scenario(scenario, overrides).assembly.tasks["mpc"].record
    first_state, kernel = record.memory.copy(), compile_step(record)
    module = NativeModule(generate({"mpc": record}), ("-O3", "-march=native"))
    blocks = []

    def compiled():
        record.memory[:] = first_state
        return mean_step_us(timer, kernel, record, rows)

    def in_c():
        blocks[:] = [NativeBlock(module, "mpc")]
        return mean_step_us(timer, blocks[0].step_address, blocks[0], rows)

    ours, gcc = interleaved_medians(compiled, in_c, rounds=31)
    np.testing.assert_allclose(blocks[0].view("v_arm_ref"), record.view("v_arm_ref"), rtol=1e-6)
    return Figure(f"compiled MPC / its C, {label}", ours / gcc, at_most=1.2, detail=f"{ours:.2f} µs and {gcc:.2f} µs")


def figures():
    timer = load_timer()
    yield compare(timer, "n = 20", "mmc_21level", {})
    yield compare(timer, "n = 400", "mmc_401level", {})
    yield compare(timer, "n = 400, 0.1 % noise and ±5 % capacitors", "mmc_401level", NOISY)
