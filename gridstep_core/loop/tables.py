"""The tables that the compiled loop walks. A scenario is data in them, so a new one compiles nothing."""

from __future__ import annotations

import enum
from typing import Any

import numpy as np

from gridstep_core.system import RUSAGE_LENGTH


def table(integers: str, floats: str = "", **arrays: int) -> np.dtype[Any]:
    return np.dtype(
        [(name, np.int64) for name in integers.split()]
        + [(name, np.float64) for name in floats.split()]
        + [(name, np.int64, (size,)) for name, size in arrays.items()],
        align=True,
    )


class Ending(enum.IntEnum):
    RUNNING = 0
    FINISHED = 1
    STOPPED = 2  # on request
    NOT_FINITE = 3
    TRIPPED = 4
    BLOCK_FAULT = 5
    TOO_MANY_OVERRUNS = 6


class Cause(enum.IntEnum):
    NONE = 0  # the step kept its budget
    COMPUTE = 1
    BLOCK_BUDGET = 2
    PREEMPTED = 3
    LATE_START = 4
    BACKLOG = 5


CAUSE_COUNT = len(Cause)
WORST_STEPS_KEPT = 10
UNLIMITED = 2**62
NEVER = -1  # in the place of a step's number
MAX_TAPS = 8

# Slots of `LOOP.shared`, which tell threads of each other. Those that the loop writes have a cache line of their own.
STOP_REQUESTED, ROWS_READ, PAUSE_STEP, REQUESTS_MADE, TAP_COUNT = range(5)
ROWS_WRITTEN, STEPS_DONE, REQUESTS_SERVED, SERVED_STEP = range(16, 20)
# The same for the counts of a tap's rows.
TAP_WRITTEN, TAP_DROPPED, TAP_READ = 0, 1, 16

# Rows of the histogram table; block i has row FIRST_TASK_HISTOGRAM + i.
COMPUTE_HISTOGRAM, LATENESS_HISTOGRAM, FIRST_TASK_HISTOGRAM = range(3)

# A name without a unit or "count" is an address, an index or a flag.
TASK = table(
    "function record time fault every_steps countdown first_copy end_copy first_trip end_trip "
    "watched watched_count idle_start idle_end outlets outlet_bytes delay_steps delay_line delayed_outlets "
    "budget_ns last_ns overrun_count in_a_row longest_row max_overruns is_io is_remote"
)
COPY = table("source target byte_count")
TRIP = table("address type count", "low high")
TRACK = table("address type knot end_knot")
KNOT = table("", "position value")
MOVE = table("ramp address type order", "at_s ramp_s goal start end")  # one element's part in an event
RAMP = table("address type", "start end origin goal")  # the last move of an element
CONDITION = table("address type first_step hold_steps held_steps met_step moves move_count pauses", "low high after_s")
TAP = table("ring row_count row_width columns column_count counts")
COLUMN = table("address type count")
WORST_STEP = table("step cause lateness_ns compute_ns task task_ns", "severity")
LOOP = table(
    "fault ending culprit step_count end_step realtime spin_ns simulated_clock "
    "tasks task_count plant_count copies copy_count trips trip_count tracks track_count knots knot_count "
    "queue queued_count ramps ramp_count conditions condition_count taps "
    "request_moves request_move_count request_source request_target request_byte_count "
    "ring ring_rows row_width columns column_count record_every_steps dropped_rows "
    "budget_ns max_overruns max_in_a_row stop_on_overrun overrun_count in_a_row longest_row block_failed excused_count "
    "histograms worst_steps previous_end_ns mark_wall_ns mark_cpu_ns step is_due waited_ns "
    "after_step after_step_record next_due_ns sleep_count step_slept",
    "step_s step_ns least_severity",
    cause_counts=CAUSE_COUNT,
    timespec=3,
    shared=24,
    rusage=RUSAGE_LENGTH,
)
