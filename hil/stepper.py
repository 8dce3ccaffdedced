"""Runs the remote blocks as a device does: one tick at a time, from a payload to a payload."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gridstep_core.assembly import Assembly
from gridstep_core.compiler import compile_kernel
from gridstep_core.compiler.machine import RAISED
from gridstep_core.loop import kernel
from gridstep_core.loop.program import Program
from gridstep_core.loop.tables import LOOP, TASK, table
from gridstep_core.memory import I64, address_of, call_kernel, view
from hil.packing import Packing, apply_safe_values, pack, unpack
from hil.remote import RemotePart

NOT_FINITE = -2  # a block's fault, beside its own codes and RAISED
STEPPER = table(
    "fault loop every_steps tick last_tick inputs input_count outputs output_count request answer culprit code"
)


class Status(enum.IntEnum):
    """What a device says of itself."""

    RUNNING = 0
    IDLE = 1
    SAFE = 2
    FAULT = 3


def run_tick(stepper: Any) -> None:
    """A fault leaves its `code` and its `culprit`, and no answer."""
    if unpack(stepper.inputs, stepper.input_count, stepper.request) >= 0:
        stepper.culprit, stepper.code = 0, NOT_FINITE
        return
    loop = view(stepper.loop, 1, LOOP)[0]
    tasks = view(loop.tasks, loop.task_count, TASK)
    step, last_step = stepper.tick * stepper.every_steps, stepper.last_tick * stepper.every_steps
    stepper.last_tick = stepper.tick
    for index in range(len(tasks)):
        task = tasks[index]
        if step // task.every_steps != last_step // task.every_steps and (step > 0 or index >= loop.plant_count):
            kernel.run_block(loop, task, step)
            code = view(task.fault, 1, I64)[0]
            if code or not kernel.is_finite(task):
                stepper.culprit, stepper.code = index, code if code else NOT_FINITE
                return
    pack(stepper.outputs, stepper.output_count, stepper.answer)


def describe_block_fault(part: RemotePart, index: int, code: int) -> str:
    if not 0 <= index < len(part.tasks):
        return f"the device reported fault {code}."
    task = part.tasks[index]
    known = {RAISED: "its step raised an exception or indexed outside an array.", NOT_FINITE: "a value is not finite."}
    reason = known.get(code) or task.record.block.faults.get(code, f"it reported fault {code}.")
    return f"block '{task.name}' on the device: {reason}"


def runnable(function: Callable[[Any], None], memory: Any, interpreted: bool) -> Callable[[], None]:
    """A function of the one record in `memory`, ready to call."""
    if interpreted:
        return lambda: function(memory.view(np.recarray)[0])
    code, address = compile_kernel(function, memory.dtype), address_of(memory)

    def run() -> None:
        call_kernel(code, address)
        if memory["fault"][0]:
            raise RuntimeError(f"{function.__name__} failed. This is a defect in Gridstep; please report it.")

    return run


class Stepper:
    """It works on the scenario's own records, so the scenario must not also be run."""

    def __init__(
        self,
        part: RemotePart,
        as_doubles: bool,
        interpreted: bool = False,
        on_compile: Callable[[str], None] = lambda name: None,
    ) -> None:
        self.part = part
        assembly = Assembly(part.timebase.step_s)
        for task in part.tasks:
            wires = [wire for wire in part.wires if wire.target.block == task.name]
            assembly.tasks[task.name] = replace(task, wires=wires, trips=[], delay_steps=0, remote=False)
        self.program = Program(assembly, 1, interpreted=interpreted, on_compile=on_compile)
        self.program.loop.is_due = True
        self._initial = [task.record.memory.copy() for task in part.tasks]
        self.inputs, self.outputs = (Packing(side, as_doubles, limited=False) for side in (part.inputs, part.outputs))

        self.memory = np.zeros(1, STEPPER)
        self.table: Any = self.memory.view(np.recarray)[0]
        self.table.loop, self.table.every_steps = address_of(self.program.loop_memory), part.every_steps
        self.table.inputs, self.table.input_count = self.inputs.table
        self.table.outputs, self.table.output_count = self.outputs.table
        self.table.last_tick = -1

    def between(self, request: Any, answer: Any) -> Callable[[int], bool]:
        """A function that runs a tick from one array into the other, and says whether it went without a fault."""
        self.table.request, self.table.answer = address_of(request), address_of(answer)
        run = runnable(run_tick, self.memory, self.program.interpreted)
        ticks, codes = self.memory["tick"], self.memory["code"]

        def run_one(tick: int) -> bool:
            ticks[0] = tick
            run()
            return not codes[0]

        return run_one

    def reset(self) -> None:
        for task, initial in zip(self.part.tasks, self._initial, strict=True):
            task.record.memory[:] = initial
        self.table.last_tick, self.table.code = -1, 0

    def make_safe(self) -> None:
        apply_safe_values([*self.part.inputs, *self.part.outputs])

    def describe_fault(self) -> str:
        return describe_block_fault(self.part, int(self.table.culprit), int(self.table.code))
