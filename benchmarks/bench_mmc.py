"""Compute time of the MMC controller and plant."""

import numpy as np

import gridstep
from benchmarks.harness import Figure, interleaved_medians, seconds
from benchmarks.numpy_mmc import NumpyMmc

CAPACITANCE = 8.3333e-3
NOISY = {"mmc.tolerance": "5 %", "sensors.meters.signal": "mmc.v_cap", "sensors.meters.relative_noise": "0.1 %"}


def timing(scenario, overrides=None):
    return gridstep.run(scenario, set={"run.duration": 1} | (overrides or {})).timing


def numpy_step_us(steps=1000):
    model = NumpyMmc(20, CAPACITANCE)
    return seconds(lambda: [model.step() for _ in range(steps)]) / steps * 1e6


def numpy_deviation(steps=300):
    """The baseline must do the same work: the largest difference in phase current, in A."""
    model = NumpyMmc(20, CAPACITANCE)
    currents = [model.step() or model.i_ac for _ in range(steps)]
    return abs(gridstep.run("mmc_21level", set={"run.duration": 0.1})["mmc.i_ac"][1 : steps + 1] - currents).max()


def figures():
    yield Figure("NumPy baseline's deviation, A", numpy_deviation(), at_most=1e-6)
    plain, small, large = interleaved_medians(
        numpy_step_us, lambda: timing("mmc_21level")["mean_step_us"], lambda: timing("mmc_401level")["mean_step_us"]
    )
    yield Figure("NumPy / compiled, n = 20", plain / small, at_least=50, detail=f"{plain:.0f} µs and {small:.2f} µs")
    yield Figure("n = 400 / n = 20", large / small, at_most=20, detail=f"{large:.1f} µs and {small:.2f} µs")
    for label, scenario, overrides, limit in (
        ("", "mmc_401level", None, 0.5),
        (", 0.1 % noise and ±5 % capacitors", "mmc_401level", NOISY, 0.5),
        (", that with noise on all sensors and a delay", "mmc_401level_noisy", None, 0.5),
    ):
        runs = [timing(scenario, overrides)["step_us"] for _ in range(7)]
        p50, p99 = ([run[key] for run in runs] for key in ("p50", "p99"))
        detail = f"p50 {np.median(p50):.1f} µs; p99 from {min(p99):.1f} to {max(p99):.1f} µs in 7 runs"
        yield Figure(f"p99 / period, n = 400{label}", np.median(p99) / 100, at_most=limit, detail=detail)
