"""Times fixed pieces of work between the steps of a run, so that the host's speed can be told from a block's.

A run is cut into windows of equal length. Each gets the mean time, over its first steps, of every block and of
three gauges:

- `chain`, arithmetic in which each operation waits for the last. It follows the CPU's clock and little else.
- `wide`, independent integer operations, and `memory`, loads, stores and branches. Both slow down when
  another thread shares the physical core, as a neighbour on a virtual machine does.

A change to a gauge makes old measurements meaningless, so it needs a new `timing_samples.FORMAT`.
"""

from __future__ import annotations

import importlib.metadata
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gridstep.results.timing_samples import Samples
from gridstep_core.assembly import Task
from gridstep_core.block import unchecked
from gridstep_core.compiler import compile_kernel
from gridstep_core.compiler.machine import host_cpu
from gridstep_core.loop.budget import NOT_RUN
from gridstep_core.loop.clock import cpu_time_ns
from gridstep_core.loop.program import Program
from gridstep_core.loop.tables import LOOP, TASK
from gridstep_core.memory import I64, address_of, view
from gridstep_core.system import MONOTONIC, read_clock_ns

_MAX_WINDOWS = 256
_USUAL_MIN_WINDOW_STEPS = 32
_USUAL_MAX_TIMED_STEPS = 256  # of a window: a longer spell is seldom quiet throughout
_MAX_READINGS_PER_WINDOW = 16
_MIN_STEPS_PER_READING = 4
_GAUGE_SIZE = 32
_SLACK_NS = 15_000  # ten times what a reading takes
_LONG_STEP_NS = 20_000
_LOST_CPU_NS = 5_000
_LONGEST_READING = 3  # times the shortest; more than that was an interrupt

# A window's row: sums for the gauges, then a sum and a count for each block.
_CHAIN, _WIDE, _MEMORY, _JITTER, _READINGS, _FIRST_BLOCK = range(6)
_INTEGERS = ("fault", "loop", "rows", "window_steps", "timed_steps", "reading_steps", "size", "bits", "previous_ns")
_PROBE = np.dtype(
    [(name, np.int64) for name in _INTEGERS]
    + [("level", np.float64), ("timespec", np.int64, (3,)), ("shortest_ns", np.int64, (3,))]
    + [("keys", np.int64, (_GAUGE_SIZE,))],
    align=True,
)


def _run_chain(probe: Any) -> None:
    level = probe.level
    for _ in range(4 * probe.size):
        level = level * 0.999 + 0.5
    probe.level = level


def _run_wide(probe: Any) -> None:
    a, b, c, d = probe.bits, probe.bits + 1, probe.bits + 2, probe.bits + 3
    for i in range(8 * probe.size):
        a, b, c, d = (a ^ i) + b, (b + i) ^ 7, (c ^ i) + d, (d - i) ^ 5
        a ^= c >> 3
    probe.bits = a ^ b ^ c ^ d


@unchecked
def _run_memory(probe: Any) -> None:
    """An insertion sort of falling keys."""
    for count in range(probe.size):
        place = count
        while place > 0 and probe.keys[place - 1] > -count:
            probe.keys[place] = probe.keys[place - 1]
            place -= 1
        probe.keys[place] = -count


def _take_reading(probe: Any, row: Any) -> None:
    both_ns = 0
    for gauge in range(3):
        start_ns = read_clock_ns(MONOTONIC, probe.timespec)
        if gauge == _CHAIN:
            _run_chain(probe)
        elif gauge == _WIDE:
            _run_wide(probe)
        else:
            _run_memory(probe)
        took_ns = max(read_clock_ns(MONOTONIC, probe.timespec) - start_ns, 1)
        probe.shortest_ns[gauge] = min(probe.shortest_ns[gauge], took_ns)
        took_ns = min(took_ns, _LONGEST_READING * probe.shortest_ns[gauge])
        row[gauge] += took_ns
        both_ns += took_ns if gauge != _CHAIN else 0
    row[_JITTER] += abs(both_ns - probe.previous_ns) if probe.previous_ns else 0
    row[_READINGS] += 1
    probe.previous_ns = both_ns


def _after_step(probe: Any) -> None:
    loop = view(probe.loop, 1, LOOP)[0]
    place = loop.step % probe.window_steps
    if place >= probe.timed_steps:
        probe.previous_ns = 0
        return
    tasks = view(loop.tasks, loop.task_count, TASK)
    width = _FIRST_BLOCK + 2 * len(tasks)
    row = view(probe.rows + 8 * width * (loop.step // probe.window_steps), width, I64)
    end_ns = loop.previous_end_ns
    has_slack = not loop.realtime or loop.next_due_ns - end_ns > _SLACK_NS
    # A step in which the thread lost its CPU says nothing about the blocks. A wait of its own is no loss.
    if has_slack and end_ns - loop.mark_wall_ns > _LONG_STEP_NS and not (loop.waited_ns or loop.step_slept):
        cpu_ns = cpu_time_ns(loop) - loop.mark_cpu_ns
        if end_ns - loop.mark_wall_ns - cpu_ns > _LOST_CPU_NS:
            return
    for index in range(len(tasks)):
        if tasks[index].last_ns != NOT_RUN:
            row[_FIRST_BLOCK + 2 * index] += tasks[index].last_ns
            row[_FIRST_BLOCK + 2 * index + 1] += 1
    if has_slack and place % probe.reading_steps == 0:
        _take_reading(probe, row)


def _judged(program: Program) -> dict[int, Task]:
    """Return the tasks whose time is judged. That of a link or a mailbox is mostly the operating system's."""
    rows = program.task_table
    return {i: task for i, task in enumerate(program.tasks) if not (rows[i].is_io or rows[i].is_remote)}


def attach(program: Program, on_compile: Callable[[str], None]) -> None:
    """Add the gauges to a program, before its run. Steps in plain Python are not calibrated."""
    if program.interpreted:
        return
    steps = int(program.loop.step_count)
    window_steps = max(math.ceil(steps / _MAX_WINDOWS), min(_USUAL_MIN_WINDOW_STEPS, steps // 16))
    rows = np.zeros((math.ceil(steps / window_steps), _FIRST_BLOCK + 2 * len(program.tasks)), np.int64)
    probe = np.zeros(1, _PROBE)
    probe["loop"], probe["rows"] = address_of(program.loop_memory), address_of(rows)
    probe["window_steps"], probe["size"], probe["shortest_ns"] = window_steps, _GAUGE_SIZE, 10**9
    longest_period = max((task.every_steps for task in _judged(program).values()), default=1)
    probe["timed_steps"] = timed_steps = min(window_steps, max(_USUAL_MAX_TIMED_STEPS, longest_period))
    probe["reading_steps"] = max(_MIN_STEPS_PER_READING, timed_steps // _MAX_READINGS_PER_WINDOW)
    program.observe(compile_kernel(_after_step, _PROBE, on_compile=lambda: on_compile("the calibration")), probe, rows)


def summarise(program: Program) -> dict[str, Any] | None:
    """The `calibration` object of a result, or None if the run was not calibrated."""
    if not program.observer_memory:
        return None
    (probe,), rows = program.observer_memory
    block_ns = rows[:, _FIRST_BLOCK::2] / np.maximum(rows[:, _FIRST_BLOCK + 1 :: 2], 1)
    shortest_ns = probe["shortest_ns"]
    samples = Samples(
        platform=f"{host_cpu()[0]}, numba {importlib.metadata.version('numba')}",
        realtime=bool(program.loop.realtime),
        steps=int(program.loop.step_count),
        runs=1,
        quietest=shortest_ns[1:] / shortest_ns[0],
        gauges_ns=rows[:, :_READINGS] / np.maximum(rows[:, _READINGS, None], 1),
        blocks_ns={task.name: block_ns[:, i] for i, task in _judged(program).items()},
    )
    return samples.with_calm_judged().to_json()
