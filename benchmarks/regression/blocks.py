"""Two blocks whose time is in proportion to `passes`, and whose outlets do not depend on it."""

from gridstep import Block, Floats, Ints, inlet, outlet, param, state

TAPS, BINS = 32, 64


class MovingAverage(Block):
    """Each addition waits for the last, so it is as fast as the CPU's clock."""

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


class Histogram(Block):
    """Loads, stores and integer work, which a neighbour on the same core slows down."""

    kind = "histogram"

    passes: int = param("", "How often the samples are counted", ge=1)
    i_ac: Floats = inlet("A", "Phase currents", shape=3)
    fullest: int = outlet("", "The count of the fullest bin")
    bins: Ints = state("", "Of the last samples", shape=BINS)
    counts: Ints = state("", "Samples in each bin", shape=BINS)
    place: int = state("", "Where the next sample goes")

    def step(self) -> None:
        self.place = (self.place + 1) % BINS
        self.bins[self.place] = (int(abs(self.i_ac[0])) + self.place) % BINS
        for _ in range(self.passes):
            self.fullest = 0
            for k in range(BINS):
                self.counts[k] = 0
            for k in range(BINS):
                self.counts[self.bins[k]] += 1
            for k in range(BINS):
                self.fullest = max(self.fullest, self.counts[k])
