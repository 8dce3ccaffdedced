"""What the benchmarks share."""

import statistics
import sys
import time
from dataclasses import dataclass

GRIDSTEP = [sys.executable, "-m", "gridstep"]


@dataclass(frozen=True)
class Figure:
    """One measured ratio and its target."""

    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self):
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )

    def __str__(self):
        limits = (("at least", self.at_least), ("at most", self.at_most))
        target = " and ".join(f"{words} {limit:g}" for words, limit in limits if limit is not None)
        verdict = ("met" if self.met else "MISSED") if target else ""
        return f"{verdict:7}{self.name}: {self.value:.3g} ({target or 'no target'}). {self.detail}"


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def interleaved_medians(*measurements, rounds=7):
    """The median of each callable's results. They take turns, so that a slow spell of the host hits all alike."""
    results = [[measure() for measure in measurements] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*results, strict=True)]
