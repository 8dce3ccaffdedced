"""The controller under test, and the coil that it drives."""

from gridstep import Block, Plant, inlet, outlet, param


class CurrentControl(Block):
    """Proportional control, with the resistive drop fed forward."""

    kind = "current_control"

    gain: float = param("ohm", "Volts for each ampere of error", gt=0)
    resistance: float = param("ohm", "Of the coil, fed forward", ge=0)
    i_ref: float = inlet("A", "Current reference")
    i: float = inlet("A", "Measured current")
    v: float = outlet("V", "Voltage command", safe=0.0)

    def step(self) -> None:
        self.v = self.resistance * self.i + self.gain * (self.i_ref - self.i)


class Coil(Plant):
    kind = "coil"

    inductance: float = param("H", "L", gt=0)
    resistance: float = param("ohm", "R", ge=0)
    v: float = inlet("V", "Applied voltage")
    i: float = outlet("A", "Current")

    def step(self) -> None:
        self.i += (self.v - self.resistance * self.i) * self.dt / self.inductance
