"""What a link costs: against a bare echo, and against a loop without it. docs/benchmarks/links.md has the method."""

import contextlib
import functools
import os
import statistics
import subprocess
import tempfile
import warnings
from pathlib import Path

import gridstep
from benchmarks.harness import Figure, interleaved_medians
from gridstep.scenario.build import load_scenario
from gridstep.scenario.links_section import pick_link
from hil.serial.frames import STATUS_BYTES, line_bytes

FOLDER = Path(__file__).with_name("links")
LOOP = FOLDER / "loop.toml"
EXCHANGES, PACED_STEPS, ROUNDS = 5000, 20_000, 5
OTHER_CPU, LOOP_CPU = sorted(os.sched_getaffinity(0))[0], sorted(os.sched_getaffinity(0))[-1]


@contextlib.contextmanager
def on_other_cpu():
    """Threads and processes inherit it, so the loop has its own core, and the device, bus and recording the other."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {OTHER_CPU})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def run(scenario, steps, realtime, changes=None):
    changes = {"run.duration": steps * 1e-4, "host.cpu": LOOP_CPU} | (changes or {})
    with on_other_cpu(), warnings.catch_warnings(action="ignore"):
        try:
            return gridstep.run(scenario, set=changes, realtime=realtime)
        except gridstep.Fault as fault:
            return fault.result


def round_trip_us(scenario):
    """Without the time that the device's blocks compute, which an echo has no part of."""
    link = run(scenario, EXCHANGES, False).summary["links"]["board"]
    return link["round_trip_us"]["p50"] - link["device_us"]["p50"]


def echo_us(program, sizes):
    arguments = map(str, (program, *sizes, EXCHANGES, LOOP_CPU, OTHER_CPU))
    return statistics.median(map(int, subprocess.check_output(list(arguments)).split())) / 1e3


def round_trips():
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "echo")
        subprocess.run(["gcc", "-O2", FOLDER / "echo.c", "-o", program], check=True)
        for name, scenario in (("six current loops", LOOP), ("mmc_serial", "mmc_serial")):
            part = pick_link(load_scenario(scenario), None).part
            sizes = line_bytes(part.input_bytes), line_bytes(part.output_bytes + STATUS_BYTES)
            measurements = functools.partial(round_trip_us, scenario), functools.partial(echo_us, program, sizes)
            ours, bare = interleaved_medians(*measurements, rounds=ROUNDS)
            detail = f"{ours:.1f} and {bare:.1f} µs for {sizes[0]} + {sizes[1]} bytes"
            yield Figure(f"serial round trip / bare echo, {name}", ours / bare, at_most=1.3, detail=detail)


def describe(result):
    return f"{result.summary['links']['board']['message']}; {result.timing['overruns']:,} overruns"


def closed_loops():
    """A run whose checks fail has not closed its loop, and counts as 0."""
    for kind in ("serial", "udp"):
        result = run(LOOP, PACED_STEPS, True, {"board.kind": kind})
        share = result.passed * (1 - result.summary["links"]["board"]["misses"] / PACED_STEPS)
        yield Figure(f"share of answers in time at 10 kHz, {kind}", share, at_least=0.99, detail=describe(result))
    result = run("mmc_serial", PACED_STEPS, True)
    pace = all(check["passed"] for check in result.summary["checks"]) * PACED_STEPS * 1e-4 / result.summary["wall_s"]
    yield Figure("simulated / elapsed time at 10 kHz, mmc_serial", pace, at_least=0.99, detail=describe(result))


def busy_buses():
    """The MMC computes at 10 kHz, while a block that watches it is behind a bus that has a request every 500 µs."""
    watcher = {"kind": "regulators", "file": str(FOLDER / "blocks.py"), "connect": "mmc", "period": "500 us"}
    exchanges = {"modbus": [], "can": []}

    def compute_p99_us(kind):
        link = {"links.board": {"kind": kind, "blocks": "watcher", "max_age": 10, "max_misses": "100 %"}}
        result = run("mmc_21level", 10_000, True, {"blocks.watcher": watcher} | (link if kind else {}))
        if kind:
            exchanges[kind].append(result.summary["links"]["board"]["answers"])
        return result.timing["step_us"]["p99"]

    measurements = [functools.partial(compute_p99_us, kind) for kind in (None, *exchanges)]
    alone, *beside = interleaved_medians(*measurements, rounds=2 * ROUNDS - 1)  # a p99 scatters more
    for (kind, counts), p99_us in zip(exchanges.items(), beside, strict=True):
        detail = f"{p99_us:.2f} and {alone:.2f} µs, at {statistics.median(counts):,} exchanges a second"
        yield Figure(
            f"p99 compute time with a busy {kind} thread / without", p99_us / alone, at_most=1.2, detail=detail
        )


def figures():
    yield from round_trips()
    yield from closed_loops()
    yield from busy_buses()
