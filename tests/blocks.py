"""Small blocks whose outputs are known in closed form. Scenarios in tests load this as a user's file."""

import math
from typing import ClassVar

from gridstep import Block, Floats, Ints, Plant, inlet, outlet, param, state


class Clock(Block):
    kind = "clock"

    now: float = outlet("V", "The time, as volts")
    calls: int = outlet("", "Steps so far")

    def step(self):
        self.now = self.t
        self.calls += 1


class Gain(Block):
    kind = "gain"

    gain: float = param("", "Factor", default=1.0, ge=0)
    unused: float = param("", "Read by nothing", default=0.0)
    u: float = inlet("V", "Input")
    y: float = outlet("V", "Output", safe=-1.0)

    def step(self):
        self.y = self.gain * self.u


class Integrator(Plant):
    kind = "integrator"

    u: float = inlet("V", "Slope", default=0.0)
    x: float = outlet("V", "Integral")

    def step(self):
        self.x += self.u * self.dt


class Vector(Block):
    kind = "vector"

    u: Floats = inlet("V", "Inputs", shape=3, default=0.0)
    y: Floats = outlet("V", "Their inverses", shape=3)

    def step(self):
        for k in range(3):
            self.y[k] = 1.0 / self.u[k]


class Wave(Block):
    kind = "wave"

    amplitudes: Floats = param("A", "Of DC and of each harmonic of 60 Hz", shape=8)
    y: float = outlet("A", "Their sum")
    decay: float = outlet("A", "10 (1 - exp(-t / 20 ms))")

    def step(self):
        self.y = self.amplitudes[0]
        for k in range(1, 8):
            self.y += self.amplitudes[k] * math.sin(2 * math.pi * 60 * k * self.t + k)
        self.decay = 10 * (1 - math.exp(-self.t / 0.02))


class Troubled(Block):
    kind = "troubled"
    faults: ClassVar = {7: "the fuse has blown."}

    trouble: int = inlet("", "What goes wrong", default=0)
    y: Floats = outlet("", "Never wrong", shape=2)
    hidden: float = state("", "Reaches no outlet")

    def step(self):
        if self.trouble == 1:
            self.fault = 7
        if self.trouble == 2:
            self.y[self.trouble] = 1.0
        if self.trouble == 3:
            raise ValueError("no good")
        if self.trouble == 4:
            self.hidden = math.nan
        while self.trouble == 5:
            self.hidden = math.sin(self.hidden + 1.0)


class Spender(Block):
    """Its `clock` serves as the loop's simulated clock, and moves on by what each step is told to cost."""

    kind = "spender"

    cost: int = inlet("", "CPU time of a step, in ns", default=0)
    stolen: int = inlet("", "Time off the CPU within a step, in ns", default=0)
    oversleep: int = inlet("", "How late the next wait ends, in ns", default=0)
    clock: Ints = state("", "Wall time, CPU time, oversleep", shape=3)

    def step(self):
        self.clock[0] += self.cost + self.stolen
        self.clock[1] += self.cost
        self.clock[2] = self.oversleep
