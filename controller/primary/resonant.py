"""Master and slave inverters under proportional-resonant control, in the stationary frame: Cai 8.3."""

from __future__ import annotations

import math

from controller.primary.base import clamp
from controller.primary.following import Follower
from controller.primary.inverter import PEAK, Former, clarke, rotated, wrapped
from gridstep_core.fields import Floats, param, state
from plant.network.units import Control


def resonate(memory: Floats, error: float, gain: float, decay: float, cosine: float, sine: float) -> float:
    """One step of 2 k s / (s^2 + 2 w_c s + w^2), with gain = 2 k dt and decay = 2 w_c dt.

    The state turns by exactly w dt, so the peak stays at w however long the step.
    """
    output = memory[0] + gain * error - decay * memory[0]
    memory[0], memory[1] = rotated(output, memory[1], cosine, sine)
    return float(output)


class MasterInverter(Former):
    """Holds a sinusoidal voltage, by the resonant controller (8.4) around a current loop.

    Feeding the output current forward cancels the load as in (8.1), and the current loop on the capacitor's
    current is the damping term of (8.2). While the current is limited, the resonators take no error and fade.
    """

    kind = "master_inverter"
    controls = (Control.MASTER, Control.AC_SLACK)

    resonant_rate: float = param("1/s", "K_i over K_p1: the rate at which an error fades", default=60.0, ge=0)

    memory: Floats = state("A", "Of the resonator on each axis", shape=(2, 2))

    def step(self) -> None:
        v_x, v_y = clarke(self.v_abc)
        fade = 2.0 * self.resonant_rate * self.dt if self.limiting or not self.connected else 0.0
        if not (self.running and self.connected):
            self.running, self.theta = self.connected, math.atan2(v_y, v_x)
        omega, peak = 2.0 * math.pi * (self.f_set + self.f_shift), PEAK * (self.v_set + self.v_shift)
        error_x, error_y = peak * math.cos(self.theta) - v_x, peak * math.sin(self.theta) - v_y
        gain = 0.0 if fade > 0.0 else 2.0 * self.resonant_rate * self.voltage_gain * self.dt
        cosine, sine = math.cos(omega * self.dt), math.sin(omega * self.dt)
        extra_x = resonate(self.memory[0], error_x, gain, fade, cosine, sine)
        extra_y = resonate(self.memory[1], error_y, gain, fade, cosine, sine)
        self.form(error_x, error_y, extra_x, extra_y, omega)
        self.theta = wrapped(self.theta + omega * self.dt)


class SlaveInverter(Follower):
    """Gives p_set and q_set, by the damped resonant controller (8.5) on its current."""

    kind = "slave_inverter"
    controls = (Control.SLAVE,)

    resonant_gain: float = param("", "K_i over K_p1: the gain at resonance", default=20.0, ge=0)
    resonant_width: float = param("rad/s", "The breakpoint w_c", default=2.0, gt=0)

    memory: Floats = state("A", "Of the resonator on each axis", shape=(2, 2))

    def step(self) -> None:
        if self.lock():
            self.memory[0, 0] = self.memory[0, 1] = self.memory[1, 0] = self.memory[1, 1] = 0.0
        self.p_ref = clamp(self.p_set, self.p_floor, self.p_available)
        self.choose_reactive(math.inf)
        i_d, i_q = self.reference()
        wanted_x, wanted_y = rotated(i_d, i_q, self.cosine, self.sine)
        i_x, i_y = clarke(self.i_bridge_abc)
        decay, turn = 2.0 * self.resonant_width * self.dt, 2.0 * math.pi * self.f_pll * self.dt
        gain = self.resonant_gain * decay  # damped, and on a limited reference, so it cannot wind up
        cosine, sine = math.cos(turn), math.sin(turn)
        extra_x = resonate(self.memory[0], wanted_x - i_x, gain, decay, cosine, sine)
        extra_y = resonate(self.memory[1], wanted_y - i_y, gain, decay, cosine, sine)
        self.feed(i_d, i_q, extra_x, extra_y)
