"""Runs a program on a thread of its own, while the calling thread carries the samples away."""

from __future__ import annotations

import contextlib
import queue
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from gridstep_core import system
from gridstep_core.fields import Floats
from gridstep_core.io_block import IoBlock
from gridstep_core.loop.program import Program
from gridstep_core.loop.ring import take_rows
from gridstep_core.loop.tables import PAUSE_STEP, ROWS_READ, ROWS_WRITTEN, STEPS_DONE, STOP_REQUESTED, UNLIMITED, Ending

_SPIN_NS = 2_000_000  # at normal priority a sleep can end milliseconds late
_FIFO_SPIN_NS = 50_000  # the kernel throttles a real-time thread that never sleeps
_REALTIME_POLL_S = 0.05
_FREE_POLL_S = 0.005
_STOP_GRACE_S = 0.06
_STUCK_AFTER_S = 0.2
_BATCH_BYTES = 1 << 20
_MAX_INLINE_STEPS = 16


@dataclass(frozen=True)
class HostRequest:
    cpu: int | None = None
    priority: int | None = None
    lock_memory: bool = False


@dataclass
class HostGrant:
    """What the host allowed of a request, and a note on each refusal."""

    cpu: int | None = None
    priority: int | None = None
    locked_memory: bool = False
    notes: list[str] = field(default_factory=list)


class Runner:
    """Runs a program. A driven loop is a free one that takes only the steps that `advance` asks for."""

    def __init__(
        self,
        program: Program,
        realtime: bool = False,
        request: HostRequest | None = None,
        *,
        driven: bool = False,
    ) -> None:
        self.program = program
        self.realtime = program.loop.realtime = realtime
        self.is_driven = driven and not realtime
        self.grant = HostGrant()
        self.loop_thread_id: int | None = None
        self.is_stuck = False  # `run` has returned, and the loop is in a step or never began
        self.stepping = threading.Lock()  # held while a thread is in the loop, and until the warm-up is over
        self.stepping.acquire()
        self.draining = threading.RLock()  # held while rows are on their way from the ring
        self.warm = threading.Event()
        self._request = request or HostRequest()
        self._steps_inline = self._request == HostRequest() and not (program.io_blocks or program.interpreted)
        self.is_stopping = False
        self._start_s = self._end_s = 0.0
        self._making_safe = threading.Lock()
        self._orders: queue.SimpleQueue[bool] = queue.SimpleQueue()  # true: go on to the pause; false: to the end
        self._calls: queue.SimpleQueue[None] = queue.SimpleQueue()  # each wakes the thread that drains the ring
        self._half_ring = len(program.ring) // 2
        self._paused = threading.Event()
        self._done = threading.Event()
        self._error: BaseException | None = None
        self._unsafe: list[IoBlock] = []

    @property
    def steps_done(self) -> int:
        return self.program.shared[STEPS_DONE] if self.warm.is_set() else 0

    @property
    def wall_s(self) -> float:
        """The time since the first step, which leaves out handshakes, the host's preparation and the warm-up."""
        return (self._end_s or time.monotonic()) - self._start_s if self.warm.is_set() else 0.0

    @property
    def ending(self) -> Ending:
        """Why the loop ended. `RUNNING` after `run` has returned means that a step is stuck."""
        return Ending(self.program.table.ending) if self.warm.is_set() else Ending.RUNNING

    def request_stop(self) -> None:
        """Ask the loop to stop between two steps. A signal handler or another thread may call this."""
        self.is_stopping = True
        self.program.shared[STOP_REQUESTED] = 1
        self.let_go()
        self._calls.put(None)

    def let_go(self) -> None:
        """Let a driven loop run on to its end."""
        self._orders.put(False)

    def advance(self, pause_step: int) -> None:
        """Run a driven loop until it pauses before this step, meets the watched condition, or ends."""
        program = self.program
        while not self.stepping.acquire(timeout=_FREE_POLL_S):
            if self.is_stuck:
                return
        program.shared[PAUSE_STEP] = pause_step
        # Waking another thread takes longer than a few steps do.
        if (
            self._steps_inline and pause_step - program.shared[STEPS_DONE] <= _MAX_INLINE_STEPS
        ) or program.table.ending:
            try:
                program.run()
            finally:
                self.stepping.release()
            if program.table.ending:
                self.let_go()
            elif program.shared[ROWS_WRITTEN] - program.shared[ROWS_READ] >= self._half_ring:
                self._calls.put(None)
            return
        self._paused.clear()
        if pause_step - program.shared[STEPS_DONE] >= self._half_ring // 2:
            self._calls.put(None)
        self._orders.put(True)  # the loop's thread releases `stepping`
        try:
            while not (self._paused.wait(_REALTIME_POLL_S) or self.is_stuck or self._done.is_set()):
                pass
        except KeyboardInterrupt:
            program.shared[PAUSE_STEP] = 0
            self._paused.wait(_STOP_GRACE_S)
            raise

    def run(self, on_rows: Callable[[Floats], None], on_poll: Callable[[], None] = lambda: None) -> None:
        """Hand each recorded row to `on_rows`, until the loop ends. An exception from either stops it."""
        with contextlib.ExitStack() as stack:
            try:
                for name, block in self.program.io_blocks.items():
                    stack.callback(block.after_run)
                    self._unsafe.append(block)
                    block.before_run(self.program.assembly.tasks[name].record, lambda: self.is_stopping)
                self._attend_loop(on_rows, on_poll)
            finally:
                try:
                    self._make_safe()
                finally:  # a starved loop may only be slow to stop
                    self.is_stuck |= not self._done.wait(_STUCK_AFTER_S if self.loop_thread_id else 0)
        self.drain(on_rows)

    def _make_safe(self) -> None:
        """Make each block safe once: from the loop's thread as it ends, or from the caller's if a step is stuck."""
        with self._making_safe, contextlib.ExitStack() as stack:
            while self._unsafe:
                stack.callback(self._unsafe.pop().make_safe)

    def _attend_loop(self, on_rows: Callable[[Floats], None], on_poll: Callable[[], None]) -> None:
        thread = threading.Thread(target=self._run_loop, name="gridstep-loop", daemon=True)
        thread.start()
        try:
            with system.keeping_clear_of(thread.native_id or 0) as keep_clear:
                while self._await_rows():
                    if self.realtime:  # woken on the loop's CPU, this thread would cost it several steps each time
                        keep_clear()
                    self.drain(on_rows)
                    on_poll()
        finally:
            if not self._done.is_set():
                self.request_stop()
                self._done.wait(_STOP_GRACE_S)
        if self._error:
            raise self._error

    def _await_rows(self) -> bool:
        """Wait for more rows, and return whether the loop goes on. Only a free loop fills the ring quickly."""
        is_quick = not (self.realtime or self._paused.is_set())
        with contextlib.suppress(queue.Empty):
            self._calls.get(timeout=_FREE_POLL_S if is_quick else _REALTIME_POLL_S)
        return not (self._done.is_set() or self.is_stopping)

    def drain(self, on_rows: Callable[[Floats], None]) -> None:
        """Hand on the unread rows, but at most one ring's worth, so that a fast loop cannot keep this thread here."""
        ring, shared = self.program.ring, self.program.shared
        batch_rows = max(1, min(_BATCH_BYTES // ring[0].nbytes, self.program.max_batch_rows))
        with self.draining:
            for _ in range(0, len(ring) if self.warm.is_set() else 0, batch_rows):
                if shared[ROWS_READ] == shared[ROWS_WRITTEN]:
                    return
                on_rows(rows := take_rows(self.program.loop, ring, batch_rows))
                if len(rows) < batch_rows:
                    return

    def _run_loop(self) -> None:
        try:
            with contextlib.ExitStack() as stack:
                self.loop_thread_id = threading.get_native_id()
                self._prepare_host(stack)
                self.program.warm_up()
                if self.is_stopping:  # the warm-up undid the request
                    self.request_stop()
                self._start_s = time.monotonic()
                self.warm.set()
                if self.is_driven:
                    self._take_orders()
                self.program.shared[PAUSE_STEP] = UNLIMITED
                self.program.run()
                self._end_s = time.monotonic()
                self.stepping.release()
                self._make_safe()
        except BaseException as error:
            self._error, self.is_stuck = error, True
        finally:
            self._done.set()
            self._calls.put(None)

    def _take_orders(self) -> None:
        """Return, holding `stepping`, when the loop has ended or is to run to its end."""
        self._paused.set()
        self.stepping.release()
        while True:
            if not self._orders.get():
                if self.stepping.acquire(timeout=_FREE_POLL_S):
                    return
                self.let_go()  # again, after an order that may be on its way
                continue
            self.program.run()
            if self.program.table.ending:
                self._paused.set()
                return
            self.stepping.release()
            self._paused.set()

    def _prepare_host(self, stack: contextlib.ExitStack) -> None:
        request, grant, loop = self._request, self.grant, self.program.loop
        if request.lock_memory:
            grant.locked_memory = stack.enter_context(system.locked_memory(grant.notes))
        if request.cpu is not None and system.pin_thread(request.cpu, grant.notes):
            grant.cpu = request.cpu
        if request.priority is not None and system.raise_thread_priority(request.priority, grant.notes):
            grant.priority = request.priority
        system.sharpen_timers()
        loop.spin_ns = min(_FIFO_SPIN_NS, int(loop.step_ns / 2)) if grant.priority else _SPIN_NS
