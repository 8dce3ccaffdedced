"""The sensor model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gridstep_core.block import Block, unchecked
from gridstep_core.fields import Floats, Ints, inlet, outlet, param, scratch, state
from gridstep_core.noise import fill_normal


class Sensor(Block):
    """value = quantise(x + offset + (noise + relative_noise * |x|) * N(0, 1)), for each element of x.

    Values are in the unit of the signal that it measures.
    """

    kind = "sensor"

    size: int = param("", "Number of elements", ge=0)
    noise: float = param("", "Standard deviation of white noise", default=0.0, ge=0)
    relative_noise: float = param("", "The same, as a share of the reading", default=0.0, ge=0)
    offset: float = param("", "Constant error", default=0.0)
    resolution: float = param("", "Quantisation step; 0 for none", default=0.0, ge=0)
    truth: Floats = inlet("", "The signal itself", shape="size")
    value: Floats = outlet("", "The reading", shape="size")
    work: Ints = scratch("", "Working memory of the noise", shape="size")
    draws: int = state("", "Random numbers used so far")

    @unchecked
    def step(self) -> None:
        offset, noise, relative_noise, resolution = (self.offset, self.noise, self.relative_noise, self.resolution)
        if noise > 0.0 or relative_noise > 0.0:
            fill_normal(self.value, self.work, self.seed, self.draws)
        self.draws += len(self.value)
        for j in range(len(self.value)):
            x = self.truth[j]
            self.value[j] = x + offset + (noise + relative_noise * abs(x)) * self.value[j]
        if resolution > 0.0:
            for j in range(len(self.value)):
                self.value[j] = resolution * np.rint(self.value[j] / resolution)


def sensor_class(unit: str) -> type[Sensor]:
    """The sensor for signals in `unit`. All units share one compiled step."""
    sensor = type("Sensor", (Sensor,), {})
    assert issubclass(sensor, Sensor)
    for name in ("noise", "offset", "resolution", "truth", "value"):
        sensor.fields[name] = replace(sensor.fields[name], unit=unit)
    return sensor
