"""The loop itself. Free and real-time runs differ only in what they wait for."""

from __future__ import annotations

from typing import Any

from gridstep_core.block import unchecked
from gridstep_core.loop import budget, clock, events, ring
from gridstep_core.loop.tables import (
    COPY,
    PAUSE_STEP,
    REQUESTS_MADE,
    REQUESTS_SERVED,
    SERVED_STEP,
    STEPS_DONE,
    TASK,
    TRIP,
    Ending,
)
from gridstep_core.memory import F64, I64, call_kernel, copy_bytes, load_shared, read_number, store_shared, view

_EXPONENT_BITS = 0x7FF0000000000000


def run_loop(loop: Any) -> None:
    """Run until the end, or until the step to pause at. Only a free run may pause, and go on in another call."""
    tasks = view(loop.tasks, loop.task_count, TASK)
    origin_ns = loop.previous_end_ns = clock.now_ns(loop)
    loop.mark_wall_ns = -budget.MARK_EVERY_NS  # the last call may have been on another thread, with another CPU clock
    clock.has_slept(loop)
    while True:
        step = loop.shared[STEPS_DONE]
        if clock.request_waits(loop):
            _serve_request(loop, step)
        if loop.ending or step >= load_shared(loop.shared, PAUSE_STEP):
            return
        due_ns = origin_ns + int(step * loop.step_ns)
        if loop.realtime:  # also after the last step, whose outputs are due a full period too
            if not clock.wait_until(loop, due_ns):
                continue
        elif step < loop.end_step:
            ring.wait_for_room(loop)
        if step >= loop.end_step or clock.stop_requested(loop):
            loop.ending = Ending.FINISHED.value if step >= loop.end_step else Ending.STOPPED.value
            return
        start_ns = budget.start_step(loop)

        loop.step, waited_ns = step, loop.waited_ns
        _run_step(loop, tasks, step, start_ns)
        start_ns += loop.waited_ns - waited_ns
        if not loop.ending:
            events.check_conditions(loop, step)
        ring.push_rows(loop, step)

        budget.account(loop, tasks, step, due_ns if loop.realtime else start_ns, start_ns, clock.now_ns(loop))
        store_shared(loop.shared, STEPS_DONE, step + 1)
        if not loop.ending and loop.stop_on_overrun and budget.allowance_exceeded(loop):
            loop.ending = Ending.TOO_MANY_OVERRUNS.value
        if loop.realtime:
            ring.prefetch_tap_rows(loop)
        if loop.after_step and not loop.ending:
            loop.next_due_ns = due_ns + int(loop.step_ns)
            call_kernel(loop.after_step, loop.after_step_record)


def _serve_request(loop: Any, step: int) -> None:
    """Do what another thread has asked through `Control`: copy some memory, or queue some moves."""
    if loop.request_byte_count:
        copy_bytes(loop.request_target, loop.request_source, loop.request_byte_count)
    events.enqueue(loop, loop.request_moves, loop.request_move_count, step, 0.0)
    loop.shared[SERVED_STEP] = step
    store_shared(loop.shared, REQUESTS_SERVED, loop.shared[REQUESTS_MADE])


@unchecked
def _run_step(loop: Any, tasks: Any, step: int, time_ns: int) -> None:
    """Plants advance to this instant, then the schedule applies, then the other blocks run."""
    for index in range(len(tasks) + 1):
        if index == loop.plant_count and loop.track_count + loop.ramp_count + loop.queued_count and not loop.ending:
            events.apply_schedule(loop, step)
            time_ns = clock.now_ns(loop)
        if index == len(tasks):
            return
        task = tasks[index]
        task.last_ns = budget.NOT_RUN
        if loop.ending:  # nothing downstream of a fault may run: it could be a link to hardware
            continue
        is_due = task.countdown == 0
        task.countdown = task.every_steps - 1 if is_due else task.countdown - 1
        runs = task.is_io != 0 or (is_due and (step > 0 or index >= loop.plant_count))
        waited_ns = loop.waited_ns
        if runs:
            loop.is_due = is_due
            run_block(loop, task, step)
        if is_due or runs:
            _guard(loop, task, index)
        if task.delay_steps:
            _delay_outlets(task, step)
        if (is_due or runs or task.delay_steps) and not task.is_remote:  # a remote block's copies are its link's
            start_ns, time_ns = time_ns, clock.now_ns(loop)
            task.last_ns = time_ns - start_ns - (loop.waited_ns - waited_ns) if runs else budget.NOT_RUN


@unchecked
def run_block(loop: Any, task: Any, step: int) -> None:
    copies = view(loop.copies, loop.copy_count, COPY)
    for index in range(task.first_copy, task.end_copy if loop.is_due else 0):
        copy = copies[index]
        if copy.byte_count == 8:  # most are one number, and a constant size needs no call
            copy_bytes(copy.target, copy.source, 8)
        else:
            copy_bytes(copy.target, copy.source, copy.byte_count)
    view(task.time, 1, F64)[0] = step * loop.step_ns / 1e9
    if task.function:
        call_kernel(task.function, task.record)


def _guard(loop: Any, task: Any, task_index: int) -> None:
    if view(task.fault, 1, I64)[0]:
        loop.ending, loop.culprit = Ending.BLOCK_FAULT.value, task_index
        return
    if not is_finite(task):
        loop.ending, loop.culprit = Ending.NOT_FINITE.value, task_index
        return
    trips = view(loop.trips, loop.trip_count, TRIP)
    for index in range(task.first_trip, task.end_trip):
        if not _within(trips[index]):
            loop.ending, loop.culprit = Ending.TRIPPED.value, index
            return


def is_finite(task: Any) -> bool:
    """Whether a block's float outlets and states, less its idle part, hold no NaN and no infinity."""
    rest = task.watched + 8 * task.idle_end
    return _all_finite(task.watched, task.idle_start) and _all_finite(rest, task.watched_count - task.idle_end)


@unchecked
def _all_finite(address: int, count: int) -> bool:
    # On the bits, because an integer reduction vectorises and a float one does not.
    bits = view(address, count, I64)
    not_finite = 0
    for index in range(count):
        not_finite |= int((bits[index] & _EXPONENT_BITS) == _EXPONENT_BITS)
    return not_finite == 0


def _within(trip: Any) -> bool:
    within = True
    for index in range(trip.count):
        within &= trip.low <= read_number(trip.address, trip.type, index) <= trip.high
    return within


def _delay_outlets(task: Any, step: int) -> None:
    slot = task.delay_line + (step % task.delay_steps) * task.outlet_bytes
    if task.is_remote:  # its link runs after it, so its outlets are still those of the step before
        before = task.delay_line + ((step + task.delay_steps - 1) % task.delay_steps) * task.outlet_bytes
        copy_bytes(before, task.outlets, task.outlet_bytes)
    copy_bytes(task.delayed_outlets, slot, task.outlet_bytes)
    copy_bytes(slot, task.outlets, task.outlet_bytes)
