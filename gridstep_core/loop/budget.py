"""Judges each step against its budgets, and works out why it overran."""

from __future__ import annotations

from typing import Any

from gridstep_core.block import unchecked
from gridstep_core.fields import Ints
from gridstep_core.loop import histogram
from gridstep_core.loop.clock import cpu_time_ns, has_slept, now_ns
from gridstep_core.loop.tables import (
    COMPUTE_HISTOGRAM,
    FIRST_TASK_HISTOGRAM,
    LATENESS_HISTOGRAM,
    WORST_STEP,
    WORST_STEPS_KEPT,
    Cause,
)
from gridstep_core.memory import I64, view

NOT_RUN = -1  # a task's `last_ns` in a step that it sat out
MARK_EVERY_NS = 20_000
_LONG_STEP_NS = 100_000  # so long that asking for the CPU time costs little beside it
_LEAST_LOSS_NS = 5_000  # less than this is the jitter between two clocks
_SWITCH_NS = 50_000  # of the thread's own CPU time go to leaving the CPU, and to refilling its caches


def start_step(loop: Any) -> int:
    """Return the time. Pair it with the CPU clock, unless that was just done: it costs a system call."""
    time_ns = now_ns(loop)
    if time_ns - loop.mark_wall_ns >= MARK_EVERY_NS:
        # In this order: the host often takes the CPU during that call, and the step must not be credited with it.
        loop.mark_cpu_ns = cpu_time_ns(loop)
        loop.mark_wall_ns = time_ns = now_ns(loop)
    return time_ns


@unchecked
def account(loop: Any, tasks: Any, step: int, due_ns: int, start_ns: int, end_ns: int) -> None:
    """Enter one step in the histograms, the overrun counts and the list of worst steps."""
    lateness_ns, compute_ns = start_ns - due_ns, end_ns - start_ns
    histograms = view(loop.histograms, (FIRST_TASK_HISTOGRAM + len(tasks)) * histogram.ROW_LENGTH, I64)
    was_preempted = False
    if not loop.realtime:
        own_ns = _without_time_off_cpu(loop, tasks, histograms, compute_ns, end_ns)
        was_preempted, compute_ns = compute_ns > loop.budget_ns >= own_ns, own_ns
    histogram.add_duration(histograms, COMPUTE_HISTOGRAM, compute_ns)
    histogram.add_duration(histograms, LATENESS_HISTOGRAM, lateness_ns)

    slowest, tightest, block_share = -1, -1, 0.0
    for index in range(len(tasks)):
        task = tasks[index]
        if task.last_ns == NOT_RUN:
            continue
        histogram.add_duration(histograms, FIRST_TASK_HISTOGRAM + index, task.last_ns)
        _count_in_row(task, task.last_ns > task.budget_ns)
        if task.in_a_row and block_allowance_exceeded(loop, task):
            loop.block_failed = True
        if slowest < 0 or task.last_ns > tasks[slowest].last_ns:
            slowest = index
        if task.last_ns > block_share * task.budget_ns:
            tightest, block_share = index, task.last_ns / task.budget_ns

    # Lateness that an earlier step left behind is not this step's own.
    own_lateness_ns = start_ns - max(due_ns, loop.previous_end_ns) if loop.realtime else 0
    deadline_share = (own_lateness_ns + compute_ns) / loop.step_ns if loop.realtime else 0.0
    cause = Cause.NONE
    if compute_ns > loop.budget_ns:
        cause = Cause.PREEMPTED if _lost_cpu(loop, end_ns, compute_ns - loop.budget_ns) else Cause.COMPUTE
    elif block_share > 1.0:
        slowest = tightest
        excess_ns = tasks[tightest].last_ns - tasks[tightest].budget_ns
        cause = Cause.PREEMPTED if _lost_cpu(loop, end_ns, excess_ns) else Cause.BLOCK_BUDGET
    elif deadline_share > 1.0:
        cause = Cause.LATE_START if compute_ns <= loop.step_ns else Cause.COMPUTE
    elif loop.realtime and lateness_ns + compute_ns > loop.step_ns:
        cause = Cause.BACKLOG
    loop.previous_end_ns = end_ns
    loop.excused_count += was_preempted
    loop.cause_counts[cause.value] += 1
    _count_in_row(loop, cause != Cause.NONE)

    severity = max(compute_ns / loop.budget_ns, block_share, deadline_share)
    if severity > loop.least_severity:
        entry = _make_room_among_worst(loop, severity)
        entry.step, entry.cause = step, cause.value
        entry.lateness_ns, entry.compute_ns = lateness_ns, compute_ns
        entry.task, entry.task_ns = slowest, tasks[slowest].last_ns if slowest >= 0 else 0


def allowance_exceeded(loop: Any) -> bool:
    return bool(loop.overrun_count > loop.max_overruns or loop.longest_row > loop.max_in_a_row or loop.block_failed)


def block_allowance_exceeded(loop: Any, task: Any) -> bool:
    """Judge a block over its own steps. Among the loop's, a slow block's overruns would always be few and apart."""
    return bool(task.overrun_count > task.max_overruns or task.longest_row > loop.max_in_a_row)


def _lost_cpu(loop: Any, end_ns: int, excess_ns: int) -> bool:
    """Whether the thread was off its CPU for long enough to explain the excess. A free run has deducted that."""
    return bool(loop.realtime and _time_off_cpu_ns(loop, end_ns) >= excess_ns)


def _time_off_cpu_ns(loop: Any, end_ns: int) -> int:
    """The time lost since the mark. A CPU clock that stood still during a step is too coarse to tell."""
    cpu_ns = cpu_time_ns(loop) - loop.mark_cpu_ns
    return int(end_ns - loop.mark_wall_ns - cpu_ns) if cpu_ns > 0 else 0


def _without_time_off_cpu(loop: Any, tasks: Any, histograms: Ints, compute_ns: int, end_ns: int) -> int:
    """A step's compute time in a free run. What the host took is also deducted from the block that it held up."""
    slowest, is_suspect = 0, compute_ns > min(loop.budget_ns, _LONG_STEP_NS)
    for index in range(len(tasks)):
        is_suspect |= tasks[index].last_ns > tasks[index].budget_ns
        if tasks[index].last_ns > tasks[slowest].last_ns:
            slowest = index
    loop.step_slept = is_suspect and has_slept(loop)  # a block that waits would do so in real time too
    if not is_suspect or loop.step_slept:
        return compute_ns
    lost_ns = _time_off_cpu_ns(loop, end_ns)
    if lost_ns < _LEAST_LOSS_NS:
        return compute_ns
    for index in range(len(tasks)):
        if tasks[index].last_ns > max(tasks[index].budget_ns, lost_ns):
            slowest = index
    if len(tasks) and 2 * tasks[slowest].last_ns > lost_ns:
        is_first = histogram.is_empty(histograms, FIRST_TASK_HISTOGRAM + slowest)
        tasks[slowest].last_ns = _deducted(tasks[slowest], tasks[slowest].last_ns, lost_ns, is_first)
    return _deducted(loop, compute_ns, lost_ns, histogram.is_empty(histograms, COMPUTE_HISTOGRAM))


def _deducted(counts: Any, took_ns: int, lost_ns: int, is_first: bool) -> int:
    """Deduct the loss. A step near its budget gets the benefit of the doubt only after one that kept it."""
    own_ns, budget_ns = max(took_ns - lost_ns, 0), int(counts.budget_ns)
    if is_first:
        return own_ns if own_ns else took_ns
    if counts.in_a_row and own_ns + _SWITCH_NS > budget_ns:
        return max(own_ns, min(took_ns, budget_ns + 1))
    return min(own_ns, budget_ns) if own_ns - _SWITCH_NS <= budget_ns else own_ns


def _count_in_row(counts: Any, is_overrun: bool) -> None:
    """Count an overrun, or end a row of them, in the loop's table or in a task's."""
    if is_overrun:
        counts.overrun_count += 1
        counts.in_a_row += 1
        counts.longest_row = max(counts.longest_row, counts.in_a_row)
    else:
        counts.in_a_row = 0


def _make_room_among_worst(loop: Any, severity: float) -> Any:
    worst = view(loop.worst_steps, WORST_STEPS_KEPT, WORST_STEP)
    least = 0
    for index in range(WORST_STEPS_KEPT):
        if worst[index].severity < worst[least].severity:
            least = index
    worst[least].severity = severity
    loop.least_severity = severity
    for index in range(WORST_STEPS_KEPT):
        loop.least_severity = min(loop.least_severity, worst[index].severity)
    return worst[least]
