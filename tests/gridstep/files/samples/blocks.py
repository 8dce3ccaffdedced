from gridstep import Block, Plant, inlet, outlet, param


class Coil(Plant):
    kind = "coil"

    resistance: float = param("ohm", "In series")
    inductance: float = param("H", "Of the winding")
    v: float = inlet("V", "Across it")
    i: float = outlet("A", "Through it")
    r: float = outlet("ohm", "Its resistance")

    def step(self):
        self.i += (self.v - self.resistance * self.i) * self.dt / self.inductance
        self.r = self.resistance


class Control(Block):
    kind = "control"

    i: float = inlet("A", "Measured")
    r: float = inlet("ohm", "Measured")
    v: float = outlet("V", "Applied", safe=0.0)

    def step(self):
        self.v = self.r * (1.0 - self.i)
