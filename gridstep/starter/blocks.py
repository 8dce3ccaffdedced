"""A controller and a plant to start from. Gridstep compiles each `step`."""

import math

from gridstep import Block, Plant, inlet, outlet, param, state


def clamp(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


class CurrentPi(Block):
    """PI current control with anti-windup: v = kp e + ki ∫ e dt, within ±v_max."""

    kind = "current_pi"

    kp: float = param("ohm", "Proportional gain", ge=0)
    ki: float = param("ohm/s", "Integral gain", ge=0)
    v_max: float = param("V", "Largest output", gt=0)
    i_ref: float = inlet("A", "Current reference")
    i: float = inlet("A", "Measured current")
    v: float = outlet("V", "Voltage command", safe=0.0)
    integral: float = state("V", "The integrator")

    def step(self) -> None:
        error = self.i_ref - self.i
        unlimited = self.kp * error + self.integral
        self.v = clamp(unlimited, self.v_max)
        if self.v == unlimited:
            self.integral += self.ki * error * self.dt


class RlLoad(Plant):
    """L di/dt = v - R i, solved exactly for a voltage that is held over the step."""

    kind = "rl_load"

    resistance: float = param("ohm", "R", gt=0)
    inductance: float = param("H", "L", gt=0)
    v: float = inlet("V", "Applied voltage")
    i: float = outlet("A", "Load current")

    def step(self) -> None:
        i_final = self.v / self.resistance
        self.i = i_final + (self.i - i_final) * math.exp(-self.dt * self.resistance / self.inductance)
