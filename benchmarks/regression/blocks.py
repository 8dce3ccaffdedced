"""A block whose time is in proportion to `passes`, and whose output does not depend on it."""

from gridstep import Block, Floats, inlet, outlet, param, state

TAPS = 32


class MovingAverage(Block):
    kind = "moving_average"

    passes: int = param("", "How often the sums are worked out", ge=1)
    i_ac: Floats = inlet("A", "Phase currents", shape=3)
    mean: Floats = outlet("A", "Their means", shape=3)
    history: Floats = state("A", "The last samples", shape=(3, TAPS))
    place: int = state("", "Where the next sample goes")

    def step(self) -> None:
        self.place = (self.place + 1) % TAPS
        for _ in range(self.passes):
            for phase in range(3):
                self.history[phase, self.place] = self.i_ac[phase]
                self.mean[phase] = 0.0
                for tap in range(TAPS):
                    self.mean[phase] += self.history[phase, tap] / TAPS
