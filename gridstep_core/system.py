"""Every call to the operating system that the loop needs. Linux is the tested platform."""

from __future__ import annotations

import ctypes
import os
import select
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gridstep_core.fields import Ints
from gridstep_core.memory import address_of

MONOTONIC = time.CLOCK_MONOTONIC
THREAD_CPU_TIME = time.CLOCK_THREAD_CPUTIME_ID
READABLE, WRITABLE = select.POLLIN, select.POLLOUT
_ABSOLUTE_TIME = 1
_LOCK_CURRENT_PAGES = 1
_SET_TIMER_SLACK = 29
_SET_PARENT_DEATH_SIGNAL = 1
_NS_PER_S = 1_000_000_000
_THIS_THREAD = 1
RUSAGE_LENGTH, _VOLUNTARY_SWITCHES = 18, 16  # struct rusage, in int64
_LAST_CPU_FIELD = 36  # of a stat file in /proc, counted from after the name

_libc = ctypes.CDLL(None, use_errno=True)


def c_function(name: str, returns: Any = ctypes.c_int32) -> Callable[..., int]:
    """A C library function of integers and addresses, which both Python and compiled code can call."""
    function = _libc[name]
    function.restype = returns

    def call(*arguments: int) -> int:
        return int(function(*(ctypes.c_int64(int(argument)) for argument in arguments)))

    call.__dict__["c_symbol"] = (name, 8 * ctypes.sizeof(returns))
    return call


_clock_gettime = c_function("clock_gettime")
_clock_nanosleep = c_function("clock_nanosleep")
_getrusage = c_function("getrusage")
_ppoll = c_function("ppoll")
read = c_function("read", ctypes.c_int64)
write = c_function("write", ctypes.c_int64)


def read_clock_ns(clock: int, timespec: Ints) -> int:
    """`timespec` is two int64 of working memory."""
    _clock_gettime(clock, address_of(timespec))
    return int(timespec[0] * _NS_PER_S + timespec[1])


def count_voluntary_switches(rusage: Ints) -> int:
    """How often the calling thread has given up its CPU to wait. `rusage` is working memory."""
    _getrusage(_THIS_THREAD, address_of(rusage))
    return int(rusage[_VOLUNTARY_SWITCHES])


def sleep_until_ns(monotonic_ns: int, timespec: Ints) -> None:
    """May return early, on a signal."""
    timespec[0] = monotonic_ns // _NS_PER_S
    timespec[1] = monotonic_ns % _NS_PER_S
    _clock_nanosleep(MONOTONIC, _ABSOLUTE_TIME, address_of(timespec), 0)


def poll_file(file: int, event: int, timeout_ns: int, work: Ints) -> int:
    """Wait for READABLE or WRITABLE. Returns the events that came, errors included. `work` is three int64."""
    work[0], work[1] = timeout_ns // _NS_PER_S, timeout_ns % _NS_PER_S
    work[2] = file | event << 32
    _ppoll(address_of(work) + 16, 1, address_of(work), 0)
    return int(work[2] >> 48)


def tied_to_this_thread(command: list[str]) -> list[str]:
    """The command, made to be killed when the thread that starts it ends, however that happens.

    A `preexec_fn` would need a real fork, after which each page that the loop writes costs it a page fault.
    """
    tie = f"ctypes.CDLL(None).prctl({_SET_PARENT_DEATH_SIGNAL}, ctypes.c_ulong({signal.SIGKILL:d}))"
    script = f"import ctypes, os, sys; {tie}; os.getppid() == {os.getpid()} and os.execvp(sys.argv[1], sys.argv[1:])"
    return [sys.executable, "-I", "-S", "-c", script, *command]


def sharpen_timers() -> None:
    """Linux lets the sleeps of an ordinary thread end 50 µs late unless it is asked not to."""
    _libc.prctl(_SET_TIMER_SLACK, ctypes.c_ulong(1), 0, 0, 0)


def move_clear_of(thread_id: int, allowed_cpus: set[int]) -> None:
    """Move the calling thread off the CPU on which another thread of this process last ran."""
    with suppress(OSError):  # the thread has ended
        fields = Path(f"/proc/self/task/{thread_id}/stat").read_bytes().rpartition(b")")[2].split()
        os.sched_setaffinity(0, allowed_cpus - {int(fields[_LAST_CPU_FIELD])} or allowed_cpus)


@contextmanager
def keeping_clear_of(thread_id: int) -> Iterator[Callable[[], None]]:
    """Gives a function that calls `move_clear_of`, and lets the calling thread use all its CPUs again at the end."""
    allowed = os.sched_getaffinity(0)
    try:
        yield lambda: move_clear_of(thread_id, allowed)
    finally:
        with suppress(OSError):
            os.sched_setaffinity(0, allowed)


def pin_thread(cpu: int, notes: list[str]) -> bool:
    """Keep the calling thread on one CPU. Like the two below, it notes a refusal and goes on."""
    try:
        os.sched_setaffinity(0, {cpu})
    except OSError:
        available = ", ".join(map(str, sorted(os.sched_getaffinity(0))))
        notes.append(f"CPU {cpu} is not available (these are: {available}); the loop is not pinned.")
        return False
    return True


def raise_thread_priority(priority: int, notes: list[str]) -> bool:
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
    except OSError as error:
        notes.append(
            f"SCHED_FIFO was refused ({error.strerror}); running at normal priority. "
            f"It needs CAP_SYS_NICE or `ulimit -r {priority}`."
        )
        return False
    return True


@contextmanager
def locked_memory(notes: list[str]) -> Iterator[bool]:
    # Only current pages: locking future ones too would make the writer's allocations fail at the limit.
    locked = _libc.mlockall(_LOCK_CURRENT_PAGES) == 0
    if not locked:
        notes.append(
            f"Locking memory was refused ({os.strerror(ctypes.get_errno())}); going on without. "
            "It needs CAP_IPC_LOCK or `ulimit -l unlimited`."
        )
    try:
        yield locked
    finally:
        if locked:
            _libc.munlockall()
