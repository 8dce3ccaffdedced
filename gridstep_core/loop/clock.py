"""The loop's clock: the host's, or a simulated one that lets tests decide how long everything takes."""

from __future__ import annotations

from typing import Any

from gridstep_core import system
from gridstep_core.loop.tables import REQUESTS_MADE, REQUESTS_SERVED, STOP_REQUESTED
from gridstep_core.memory import I64, load_shared, view

# A simulated clock is three int64: the time, the CPU time, and how late the next wait ends.
SIMULATED_WALL, SIMULATED_CPU, SIMULATED_OVERSLEEP = range(3)

_LONGEST_SLEEP_NS = 20_000_000  # so that a request is seen soon, however long the step


def now_ns(loop: Any) -> int:
    if loop.simulated_clock:
        return int(view(loop.simulated_clock, 3, I64)[SIMULATED_WALL])
    return system.read_clock_ns(system.MONOTONIC, loop.timespec)


def cpu_time_ns(loop: Any) -> int:
    if loop.simulated_clock:
        return int(view(loop.simulated_clock, 3, I64)[SIMULATED_CPU])
    return system.read_clock_ns(system.THREAD_CPU_TIME, loop.timespec)


def has_slept(loop: Any) -> bool:
    """Whether a free run's thread has waited of its own accord since the last call. The loop asks after its waits."""
    if loop.realtime or loop.simulated_clock:
        return False
    before, loop.sleep_count = loop.sleep_count, system.count_voluntary_switches(loop.rusage)
    return bool(loop.sleep_count != before)


def stop_requested(loop: Any) -> bool:
    return load_shared(loop.shared, STOP_REQUESTED) != 0


def request_waits(loop: Any) -> bool:
    return bool(load_shared(loop.shared, REQUESTS_MADE) != loop.shared[REQUESTS_SERVED])


def wait_until(loop: Any, deadline_ns: int) -> bool:
    """Sleep until `spin_ns` before the deadline, then spin. Returns false if a request cut the wait short."""
    if loop.simulated_clock:
        clock = view(loop.simulated_clock, 3, I64)
        clock[SIMULATED_WALL] = max(clock[SIMULATED_WALL], deadline_ns) + clock[SIMULATED_OVERSLEEP]
        clock[SIMULATED_OVERSLEEP] = 0
        return True
    wake_ns = deadline_ns - loop.spin_ns
    time_ns = now_ns(loop)
    while time_ns < deadline_ns and not stop_requested(loop):
        if request_waits(loop):
            return False
        if time_ns < wake_ns:
            system.sleep_until_ns(min(wake_ns, time_ns + _LONGEST_SLEEP_NS), loop.timespec)
        time_ns = now_ns(loop)
    return True


def await_file(loop: Any, file: int, event: int, deadline_ns: int) -> int:
    """Wait for a file, and return the poll events that came. It may return early, so call it in a loop."""
    timeout_ns = min(max(deadline_ns - now_ns(loop), 0), _LONGEST_SLEEP_NS)
    events = system.poll_file(file, event, timeout_ns, loop.timespec)
    if loop.simulated_clock and not events:
        view(loop.simulated_clock, 3, I64)[SIMULATED_WALL] += timeout_ns
    return events


def excuse_wait(loop: Any, start_ns: int) -> None:
    """Take the wait for a device or a solver since `start_ns` out of the step's compute time."""
    has_slept(loop)
    loop.mark_cpu_ns = cpu_time_ns(loop)
    loop.mark_wall_ns = now_ns(loop)
    loop.waited_ns += loop.mark_wall_ns - start_ns


def nap(loop: Any, duration_ns: int) -> None:
    """Yield to another thread. This takes no simulated time."""
    system.sleep_until_ns(system.read_clock_ns(system.MONOTONIC, loop.timespec) + duration_ns, loop.timespec)
    has_slept(loop)
