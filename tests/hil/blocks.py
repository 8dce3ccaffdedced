"""A loop that every kind of link closes: floats, whole numbers, switches and arrays cross both ways."""

import math
from typing import ClassVar

from gridstep import Block, Bools, Floats, Plant, inlet, outlet, param, state


class Lag(Plant):
    kind = "lag"

    time_constant: float = param("s", "Time constant", default=0.05)
    u: float = inlet("V", "Drive")
    enable: bool = inlet("", "Lets the drive through")
    x: float = outlet("V", "Output")
    powers: Floats = outlet("", "x, its square and its cube", shape=3)
    steps: int = outlet("", "Steps so far")

    def step(self):
        self.x += self.dt / self.time_constant * ((self.u if self.enable else 0.0) - self.x)
        for k in range(3):
            self.powers[k] = self.x ** (k + 1)
        self.steps += 1


class Regulator(Block):
    kind = "regulator"
    faults: ClassVar = {7: "the fuse has blown."}

    gain: float = param("", "Proportional gain", default=2.0)
    trouble: int = param("", "What goes wrong", default=0)
    target: float = inlet("V", "Set-point", default=1.0)
    x: float = inlet("V", "Measurement")
    powers: Floats = inlet("", "More measurements", shape=3)
    steps: int = inlet("", "The plant's steps")
    u: float = outlet("V", "Drive", safe=-0.25, ge=-100, le=100)
    enable: bool = outlet("", "Runs the plant", safe=False)
    count: int = outlet("", "Sum of the plant's steps")
    signs: Bools = outlet("", "Which measurements are large", shape=3)
    integral: float = state("V", "Integrator")

    def step(self):
        error = self.target - self.x
        self.integral += 20.0 * error * self.dt
        self.u = self.gain * error + self.integral + 0.01 * math.sin(self.powers[2] + self.t)
        self.enable = True
        self.count += self.steps
        for k in range(3):
            self.signs[k] = self.powers[k] > 0.5
        if self.trouble == 1:
            self.fault = 7
        if self.trouble == 2:
            self.u = math.nan
