"""Budgets and deadlines, on a simulated clock."""

import os
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from gridstep_core import system
from gridstep_core.assembly import Assembly
from gridstep_core.loop import budget, histogram
from gridstep_core.loop.outcome import summarise_timing
from gridstep_core.loop.program import Budget, Program
from gridstep_core.loop.runner import HostRequest, Runner
from gridstep_core.loop.tables import Ending
from tests.blocks import Clock, Spender

PERIOD_US = 100


def timed(cost_us, realtime=True, budget=None, block_budget_s=None, every_steps=1, **other_us):
    """Each keyword lists microseconds, step by step."""
    assembly = Assembly(PERIOD_US * 1e-6)
    assembly.add("idle", Clock())
    assembly.add("work", Spender(), budget_s=block_budget_s, every_steps=every_steps)
    for name, values in {"cost": cost_us, **other_us}.items():
        times = assembly.timebase.time_of(np.arange(len(values)))
        assembly.schedule.add_profile(assembly.changeable(f"work.{name}"), times, 1000.0 * np.array(values), hold=True)
    program = Program(assembly, len(cost_us), budget=budget)
    program.loop.simulated_clock = assembly.signal("work.clock").address
    runner = Runner(program, realtime)
    runner.run(lambda rows: None)
    return summarise_timing(program), runner


@given(st.lists(st.tuples(st.integers(0, 260), st.sampled_from([0, 0, 0, 40, 330])), min_size=1, max_size=40))
def test_overruns_agree_with_a_plain_queue(steps):
    costs, oversleeps = zip(*steps, strict=True)
    end, misses, lateness = 0, "", []
    for step, cost in enumerate(costs):
        start = max(end, step * PERIOD_US) + (oversleeps[step - 1] if step else 0)
        end = start + cost
        lateness.append(start - step * PERIOD_US)
        misses += "x" if end > (step + 1) * PERIOD_US else " "
    timing, _ = timed(costs, oversleep=oversleeps)
    assert timing["overruns"] == misses.count("x") == sum(timing["causes"].values())
    assert timing["overruns_in_a_row"] == max(map(len, misses.split(" ")))
    assert timing["lateness_us"]["max"] == max(lateness)
    assert timing["step_us"]["max"] == max(costs)


def test_causes_tell_slow_code_from_a_stalled_host():
    costs, stolen, oversleep = [10] * 40, [0] * 40, [0] * 40
    costs[2], stolen[10], oversleep[19] = 150, 170, 450
    timing, _ = timed(costs, stolen=stolen, oversleep=oversleep)
    worst = [(step["t"], step["cause"], step["block"]) for step in timing["worst_steps"][:3]]
    assert worst == [(0.002, "late_start", "work"), (0.001, "preempted", "work"), (0.0002, "compute", "work")]
    assert timing["causes"] == {"compute": 1, "block_budget": 0, "preempted": 1, "late_start": 1, "backlog": 3}


@pytest.mark.parametrize("realtime", [False, True])
def test_budgets_hold_in_both_modes(realtime):
    timing, _ = timed([10, 30, 31, 10, 51], realtime, Budget(50e-6, max_overruns=1), block_budget_s=30e-6)
    assert (timing["causes"]["compute"], timing["causes"]["block_budget"], timing["passed"]) == (1, 1, False)
    assert (timing["blocks"]["work"]["overruns"], timing["blocks"]["idle"]["overruns"]) == (2, 0)


@pytest.mark.parametrize(
    ("slow_runs", "allowance", "passed"),
    [
        (1, {"max_overruns": 10, "share": 0.1}, True),
        (2, {"max_overruns": 10, "share": 0.1}, False),
        (10, {"max_overruns": 10}, True),
        (3, {"max_in_a_row": 3}, True),
        (4, {"max_in_a_row": 3}, False),
    ],
)
def test_a_slow_block_is_judged_by_its_own_steps(slow_runs, allowance, passed):
    costs = [40] * 10 * slow_runs + [10] * 10 * (10 - slow_runs)
    timing, _ = timed(costs, False, Budget(1e-4, **allowance), block_budget_s=30e-6, every_steps=10)
    assert (timing["overruns"], timing["overruns_in_a_row"]) == (slow_runs, 1)
    assert timing["passed"] == timing["blocks"]["work"]["passed"] == passed


def test_time_off_the_cpu_is_not_the_steps_in_a_free_run():
    costs, stolen = [10, 10, 60, 10, 400], [0, 4000, 4000, 30, 4000]
    timing, _ = timed(costs, False, Budget(1e-4, max_overruns=0), block_budget_s=30e-6, stolen=stolen)
    assert (timing["overruns"], timing["causes"]["compute"], timing["excused"]) == (1, 1, 2)
    assert timing["step_us"]["max"] == timing["blocks"]["work"]["step_us"]["max"] == 400
    assert timing["blocks"]["work"]["overruns"] == 1


@given(st.lists(st.sampled_from([0, 3, 20, 4000]), min_size=1, max_size=8))
@example([4000] * 6)
def test_a_busy_host_does_not_hide_steps_that_are_always_too_slow(stolen):
    timing, _ = timed([110] * len(stolen), False, stolen=stolen)
    assert (timing["overruns_in_a_row"], timing["excused"]) == (len(stolen), 0)
    assert timing["step_us"]["max"] == (113 if 3 in stolen else 110)  # so small a loss is not deducted
    timing, _ = timed([40] * len(stolen), False, block_budget_s=30e-6, stolen=stolen)
    assert timing["blocks"]["work"]["overruns_in_a_row"] == len(stolen)


def test_a_first_step_that_fits_is_not_failed_by_the_host():
    timing, _ = timed([90, 10], False, stolen=[4000, 0])
    assert (timing["overruns"], timing["excused"], timing["step_us"]["max"]) == (0, 1, 90)


def test_a_cpu_clock_that_stands_still_excuses_nothing():
    timing, _ = timed([0] * 4, False, stolen=[10, 400, 10, 400])
    assert (timing["overruns"], timing["excused"]) == (2, 0)


def test_time_lost_before_a_step_is_not_deducted_from_it(monkeypatch):
    clocks = SimpleNamespace(wall_ns=10**9, cpu_ns=0)

    def read_cpu_clock_and_lose_the_cpu(loop):
        clocks.wall_ns += 4_000_000
        return clocks.cpu_ns

    monkeypatch.setattr(budget, "now_ns", lambda loop: clocks.wall_ns)
    monkeypatch.setattr(budget, "cpu_time_ns", read_cpu_clock_and_lose_the_cpu)
    loop = SimpleNamespace(mark_wall_ns=0)
    start_ns = budget.start_step(loop)
    clocks.cpu_ns += 400_000
    assert budget._time_off_cpu_ns(loop, start_ns + 400_000) == 0


def test_a_free_run_has_no_backlog():
    timing, _ = timed([900, 10, 10], realtime=False)
    assert (timing["overruns"], timing["lateness_us"]["max"]) == (1, 0)


@pytest.mark.parametrize(
    ("allowance", "passed", "steps"),
    [
        ({"max_overruns": 4, "max_in_a_row": 3, "stop": True}, True, 8),
        ({"max_overruns": 3, "stop": True}, False, 6),
        ({"max_in_a_row": 1, "stop": True}, False, 5),
        ({"max_overruns": 0}, False, 8),
    ],
)
def test_the_allowance(allowance, passed, steps):
    timing, runner = timed([1, 60, 1, 60, 60, 60, 1, 1], budget=Budget(50e-6, **allowance))
    assert (timing["passed"], runner.steps_done) == (passed, steps)
    assert runner.ending == (Ending.FINISHED if steps == 8 else Ending.TOO_MANY_OVERRUNS)


@given(st.lists(st.integers(0, 10**11), min_size=1, max_size=60), st.sampled_from([0.5, 0.99, 1.0]))
def test_percentiles_are_close_and_never_understated(durations, share):
    row = np.zeros(histogram.ROW_LENGTH, np.int64)
    for duration in durations:
        histogram.add_duration(row, 0, duration)
    exact = np.quantile(durations, share, method="inverted_cdf")
    assert exact <= histogram.percentile_ns(row, share) <= exact * (1 + 1 / 64)


def _run_with(request):
    assembly = Assembly(1e-3)
    assembly.add("a", Clock())
    runner = Runner(Program(assembly, 5), realtime=True, request=request)
    runner.run(lambda rows: None)
    assert runner.ending == Ending.FINISHED
    return runner.grant


def test_refused_privileges_are_noted_and_the_run_goes_on(monkeypatch):
    def refuse(*arguments):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    monkeypatch.setattr(system._libc, "mlockall", lambda flags: -1)
    grant = _run_with(HostRequest(cpu=4000, priority=50, lock_memory=True))
    assert (grant.cpu, grant.priority, grant.locked_memory) == (None, None, False)
    assert [note.split()[0] for note in grant.notes] == ["Locking", "CPU", "SCHED_FIFO"]


def test_pinning_leaves_the_callers_thread_alone():
    allowed = os.sched_getaffinity(0)
    assert _run_with(HostRequest(cpu=max(allowed))).cpu == max(allowed)
    assert os.sched_getaffinity(0) == allowed


def test_the_writer_keeps_off_a_real_time_loops_cpu():
    allowed, seen = os.sched_getaffinity(0), []
    assembly = Assembly(1e-3)
    assembly.add("a", Clock())
    runner = Runner(Program(assembly, 10**6), realtime=True, request=HostRequest(cpu=max(allowed)))

    def look():
        seen.append((runner.steps_done, os.sched_getaffinity(0)))
        if sum(steps > 0 for steps, _ in seen) == 2:
            runner.request_stop()

    runner.run(lambda rows: None, look)
    assert seen[-1][1] == (allowed - {max(allowed)} or allowed)
    assert os.sched_getaffinity(0) == allowed
