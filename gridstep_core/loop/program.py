"""Lays an assembly out as the tables of the compiled loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridstep_core.assembly import Assembly, Task, Wire
from gridstep_core.compiler import compile_kernel, compile_step, jit_is_disabled
from gridstep_core.compiler.machine import RAISED
from gridstep_core.foreign_block import ForeignBlock
from gridstep_core.io_block import IoBlock
from gridstep_core.loop import histogram, tables
from gridstep_core.loop.event_tables import EventTables
from gridstep_core.loop.kernel import run_loop
from gridstep_core.loop.ring import merged_columns
from gridstep_core.loop.tables import UNLIMITED
from gridstep_core.memory import KERNEL, TYPE_CODES, address_of
from gridstep_core.signals import Signal

_RING_SECONDS = 1.0
_RING_MIN_ROWS = 1024
_RING_QUICK_BYTES = 2 << 20  # a small free run would fill a second of rows between two of the writer's visits
_RING_MAX_BYTES = 64 << 20
_WARM_UP_STEPS = 32


@dataclass(frozen=True)
class Budget:
    """The step's compute budget, and how many overruns a run may have. None is no limit."""

    compute_s: float
    max_overruns: int | None = None
    max_in_a_row: int | None = None
    stop: bool = False
    share: float | None = None  # of the steps, if `max_overruns` was given so

    def allowed_in(self, step_count: int) -> int | None:
        """The overruns allowed to a block that runs so many steps."""
        return self.max_overruns if self.share is None else math.ceil(round(self.share * step_count, 6))


@dataclass(frozen=True)
class SavedProgram:
    steps_done: int
    copies: list[tuple[NDArray[Any], NDArray[Any]]]  # each piece of memory, and what it held


class Program:
    """One run's worth of memory and code. It runs once."""

    def __init__(
        self,
        assembly: Assembly,
        step_count: int,
        recorded: Sequence[Signal] = (),
        *,
        record_every_steps: int = 1,
        budget: Budget | None = None,
        interpreted: bool = False,
        on_compile: Callable[[str], None] = lambda name: None,
    ) -> None:
        self.assembly = assembly
        self.tasks = assembly.ordered_tasks()
        self.trips = [trip for task in self.tasks for trip in task.trips]
        self.budget = budget or Budget(assembly.timebase.step_s)
        self.interpreted = interpreted or jit_is_disabled()
        self.exceptions: dict[str, BaseException] = {}  # from interpreted steps
        self.observer_memory: tuple[NDArray[Any], ...] = ()
        self._on_compile = on_compile
        self._steps: dict[tuple[type, np.dtype[Any]], int] = {}  # a group of agents is fingerprinted once
        self._callbacks: list[object] = []
        self._sensors = [task for task in self.tasks if task.measures]
        self._changing: list[NDArray[Any]] = [task.record.memory for task in self.tasks]

        self.loop_memory = np.zeros(1, tables.LOOP)
        self._allocate(
            self.loop_memory.view(np.uint8)[: address_of(self.loop_memory["shared"]) - address_of(self.loop_memory)]
        )
        self.loop: Any = self.loop_memory.view(np.recarray)[0]
        # The same memory again, for Python code that runs at every step: NumPy's fields are slow.
        self.table: Any = np.ctypeslib.as_ctypes_type(tables.LOOP).from_buffer(self.loop_memory)
        self.shared = memoryview(self.loop.shared)
        self.loop.step_count = self.loop.end_step = step_count
        self.loop.step_s, self.loop.step_ns = assembly.timebase.step_s, assembly.timebase.step_ns
        self.shared[tables.PAUSE_STEP] = UNLIMITED
        self.taps = np.zeros(tables.MAX_TAPS, tables.TAP)
        self.loop.taps = address_of(self.taps)
        self._lay_out_tasks()
        self.events = EventTables(assembly.schedule, assembly.timebase, self.loop)
        self._lay_out_ring(recorded, record_every_steps)
        self._lay_out_budget()
        self._enter: Callable[[], object] = partial(run_loop, self.loop)
        if not jit_is_disabled():  # the loop is compiled even if the blocks are not
            kernel = compile_kernel(run_loop, tables.LOOP, on_compile=lambda: on_compile("the loop"))
            self._enter = partial(KERNEL(kernel), address_of(self.loop_memory))

    def run(self) -> None:
        """Run the loop in the calling thread, until it ends or pauses. Compiled, it holds no GIL."""
        if not self.interpreted:
            self._enter()
            return
        with np.errstate(all="ignore"):
            self._enter()

    @property
    def io_blocks(self) -> dict[str, IoBlock]:
        return {task.name: task.record.block for task in self.tasks if isinstance(task.record.block, IoBlock)}

    def observe(self, kernel: int, record: NDArray[Any], *tables: NDArray[Any]) -> None:
        """Call `kernel(record)` after each step, outside its timing. The warm-up undoes what it wrote."""
        self.observer_memory = tuple(self._allocate(array) for array in (record, *tables))
        self.loop.after_step, self.loop.after_step_record = kernel, address_of(record)

    def warm_up(self) -> None:
        """Run a few steps and undo them, so that the first real ones find code and data in the caches."""
        if self.interpreted:
            return
        saved, shared = self.save(), self.loop.shared.copy()
        self.loop.end_step = min(self.loop.end_step, _WARM_UP_STEPS, self.loop.ring_rows - 2)
        self.loop.realtime = self.loop.stop_on_overrun = False
        for task, row in zip(self.tasks, self.task_table, strict=True):
            if row.function and isinstance(task.record.block, ForeignBlock):
                task.record.block.warm_up()
            if isinstance(task.record.block, IoBlock | ForeignBlock):  # what they did could not be undone
                row.function = 0
        self.run()
        self.loop.shared[:] = shared
        self.restore(saved)

    def save(self) -> SavedProgram:
        """Copy all memory that steps change, but for what a block keeps outside its record. The loop must not run."""
        arrays = (*self._changing, *self.events.in_use())
        return SavedProgram(self.shared[tables.STEPS_DONE], [(array, array.copy()) for array in arrays])

    def restore(self, saved: SavedProgram) -> None:
        self.events.clear_ramps()
        for array, original in saved.copies:
            array[...] = original
        self.shared[tables.STEPS_DONE] = saved.steps_done

    def allow_overruns_for(self, step_count: int) -> None:
        """Work out the allowances, where they are a share, for a run of this length."""
        self.budget = replace(self.budget, max_overruns=self.budget.allowed_in(step_count))
        self.loop.max_overruns = _limit(self.budget.max_overruns)
        own_steps = (math.ceil(step_count / task.every_steps) for task in self.tasks)
        self.task_table.max_overruns = [_limit(self.budget.allowed_in(count)) for count in own_steps]

    def _allocate(self, array: NDArray[Any]) -> NDArray[Any]:
        self._changing.append(array)
        return array

    def _table(self, dtype: np.dtype[Any], rows: Sequence[tuple[Any, ...]]) -> tuple[int, int]:
        return address_of(self._allocate(np.array(rows, dtype))), len(rows)

    def _lay_out_tasks(self) -> None:
        self.task_table: Any = self._allocate(np.zeros(len(self.tasks), tables.TASK)).view(np.recarray)
        rows = dict(zip((task.name for task in self.tasks), self.task_table, strict=True))
        for task in self.tasks:
            self._describe_task(task, rows[task.name])
        copies: list[tuple[int, int, int]] = []
        trip_count = 0
        for task in self.tasks:
            row = rows[task.name]
            row.first_copy, row.first_trip = len(copies), trip_count
            for wire in task.wires:
                for block, source, target, count in self._pieces(wire, task):
                    copies.append((_as_others_see_it(source, rows[block]), target, count))
            trip_count += len(task.trips)
            row.end_copy, row.end_trip = len(copies), trip_count
        loop = self.loop
        loop.tasks, loop.task_count = address_of(self.task_table), len(self.tasks)
        loop.plant_count = sum(task.is_plant for task in self.tasks)
        loop.copies, loop.copy_count = self._table(tables.COPY, copies)
        limits = [(*_place(trip.signal), trip.low, trip.high) for trip in self.trips]
        loop.trips, loop.trip_count = self._table(tables.TRIP, limits)

    def _describe_task(self, task: Task, row: Any) -> None:
        record = task.record
        row.is_remote = task.remote
        if not task.remote and isinstance(record.block, ForeignBlock):
            row.function = record.block.kernel_address()
        elif not task.remote:
            is_python = jit_is_disabled() if task.measures else self.interpreted  # nobody debugs our sensor
            row.function = self._python_step(task) if is_python else self._compiled_step(task)
        if isinstance(record.block, IoBlock):
            row.is_io, record.block.loop_address = True, address_of(self.loop_memory)
            record.block.prepare(self.interpreted, self._on_compile)
        row.record, row.every_steps = record.address, task.every_steps
        row.time, row.fault = address_of(record.view("t")), address_of(record.view("fault"))
        row.watched, row.watched_count = address_of(record.watched), record.watched.size
        if task.idle:
            row.idle_start = (task.idle.address - row.watched) // 8
            row.idle_end = row.idle_start + task.idle.data.size
        row.budget_ns = UNLIMITED if task.budget_s is None else _nanoseconds(task.budget_s)
        if task.delay_steps:
            row.delay_steps = task.delay_steps
            row.outlets, row.outlet_bytes = address_of(record.outlets), record.outlets.nbytes
            row.delay_line = address_of(self._allocate(np.tile(record.outlets, task.delay_steps)))
            row.delayed_outlets = address_of(self._allocate(record.outlets.copy()))

    def _compiled_step(self, task: Task) -> int:
        key = type(task.record.block), task.record.dtype
        if key not in self._steps:
            self._steps[key] = compile_step(task.record, lambda: self._on_compile(task.name))
        return self._steps[key]

    def _python_step(self, task: Task) -> int:
        def step(record_address: int) -> None:
            try:
                task.record.block.step()
            except BaseException as error:  # it cannot cross the C boundary
                self.exceptions[task.name] = error
                task.record.block.fault = RAISED

        self._callbacks.append(KERNEL(step))
        return int(np.frombuffer(self._callbacks[-1], np.int64)[0])  # type: ignore[call-overload]

    def _pieces(self, wire: Wire, reader: Task) -> Iterator[tuple[str, int, int, int]]:
        """The copies that serve a wire, as (block, source, target, bytes). Readings overwrite the truth."""
        source, target = wire.source, wire.target
        pieces = [(source.block, source.address, target.address, source.data.nbytes)]
        for sensor in self._sensors:
            measured = sensor.measures
            if measured and sensor is not reader and measured.overlaps(source):
                start, end = (max(source.address, measured.address), min(source.end_address, measured.end_address))
                reading = address_of(sensor.record.view("value")) + start - measured.address
                if end - start == source.data.nbytes:
                    pieces.clear()
                pieces.append((sensor.name, reading, target.address + start - source.address, end - start))
        yield from pieces

    def _lay_out_ring(self, recorded: Sequence[Signal], every_steps: int) -> None:
        width = 1 + sum(signal.data.size for signal in recorded)
        rows = max(_RING_MIN_ROWS, int(_RING_SECONDS / self.assembly.timebase.time_of(every_steps)))
        self.max_batch_rows = rows  # a file that is cut short loses its last batch
        rows = max(rows, min(_RING_QUICK_BYTES // (8 * width), int(self.loop.step_count) // every_steps + 2))
        rows = max(4, min(rows, _RING_MAX_BYTES // (8 * width)))
        self.ring = np.full((rows, width), np.nan)  # written now, so that the loop meets no page fault
        loop = self.loop
        loop.ring, loop.ring_rows, loop.row_width = address_of(self.ring), rows, width
        loop.columns, loop.column_count = self._table(tables.COLUMN, merged_columns(recorded))
        loop.record_every_steps = every_steps

    def _lay_out_budget(self) -> None:
        rows = tables.FIRST_TASK_HISTOGRAM + len(self.tasks)
        self.histograms = self._allocate(np.zeros((rows, histogram.ROW_LENGTH), np.int64))
        self.worst_steps = self._allocate(np.zeros(tables.WORST_STEPS_KEPT, tables.WORST_STEP))
        loop, budget = self.loop, self.budget
        loop.histograms, loop.worst_steps = address_of(self.histograms), address_of(self.worst_steps)
        loop.budget_ns, loop.stop_on_overrun = _nanoseconds(budget.compute_s), budget.stop
        loop.max_in_a_row = _limit(budget.max_in_a_row)
        self.allow_overruns_for(int(loop.step_count))


def _limit(count: int | None) -> int:
    return UNLIMITED if count is None else min(count, UNLIMITED)


def _nanoseconds(seconds: float) -> int:
    return max(1, round(min(seconds * 1e9, UNLIMITED)))


def _place(signal: Signal) -> tuple[int, int, int]:
    return signal.address, TYPE_CODES[signal.data.dtype], signal.data.size


def _as_others_see_it(address: int, task_row: Any) -> int:
    """An outlet of a delayed block is read from the end of its delay line."""
    offset = address - task_row.outlets
    return int(task_row.delayed_outlets + offset) if 0 <= offset < task_row.outlet_bytes else address
