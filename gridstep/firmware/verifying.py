"""Replays a recording through the Python controller and through its C, and compares their outputs."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmware_ports.generator import Precision
from firmware_ports.model import Model
from firmware_ports.native import BlockFault, NativeModel
from firmware_ports.targets import DEVICES
from gridstep.firmware.designs import design_of
from gridstep.firmware.emulated import DeviceOnLine
from gridstep.firmware.selection import Choice, check_target, chosen_blocks
from gridstep.results.result import Result
from gridstep.running.pipeline import run_scenario
from gridstep.running.replaying import Steps, elements, recorded_steps
from gridstep.scenario.build import Scenario, build_scenario, load_scenario, override_all
from gridstep.scenario.document import read_document
from gridstep_core.errors import Fault, InputError, located
from gridstep_core.fields import Floats, Ints
from hil.remote import Channel, RemotePart, select_part
from hil.stepper import Stepper, describe_block_fault

DOUBLE_TOLERANCE = 1e-12
_Announce = Callable[[str], None]


@dataclass
class Deviation:
    """How far one output of the C has differed so far. For an integer or a switch, any difference counts."""

    channel: Channel
    largest: float = 0.0
    largest_at_s: float | None = None
    peak: float = 0.0
    differing_steps: int = 0
    first_at_s: float | None = None

    @property
    def is_decision(self) -> bool:
        return bool(self.channel.signal.data.dtype != float)

    def add(self, times_s: Floats, python: Floats, c: Floats, tolerance: float) -> None:
        deviations = np.abs(c - python)
        allowed = 0.0 if self.is_decision else tolerance * np.maximum(np.abs(python), 1.0)
        differing = np.flatnonzero(~(deviations <= allowed).all(axis=1))
        self.differing_steps += len(differing)
        if len(differing) and self.first_at_s is None:
            self.first_at_s = float(times_s[differing[0]])
        self.peak = max(self.peak, float(np.abs(python).max()))
        if deviations.max() > self.largest:
            self.largest, self.largest_at_s = float(deviations.max()), float(times_s[deviations.max(axis=1).argmax()])

    def summary(self) -> dict[str, Any]:
        figures = {key: value for key, value in vars(self).items() if key != "channel"}
        return {"unit": self.channel.signal.unit, "decision": self.is_decision, **figures}


def verify(
    choice: Choice, recorded: Result | None, target: str, tolerance: float | None, on_compile: _Announce
) -> dict[str, Any]:
    """The object that docs/firmware.md describes. Without a recording, it runs the scenario to make one."""
    check_target(target, DEVICES)
    precision = Precision(choice.precision or "double")
    if tolerance is None and precision is Precision.DOUBLE:
        tolerance = DOUBLE_TOLERANCE
    if tolerance is not None and not 0 <= tolerance < math.inf:
        raise InputError("--tolerance: give a number that is 0 or more.")
    scenario = load_scenario(choice.scenario, choice.overrides, realtime=False)
    with contextlib.ExitStack() as cleanup, located(scenario.document.label):
        part = select_part(scenario.assembly, "verify", chosen_blocks(choice, scenario), precision)
        if not part.outputs:
            raise InputError("these blocks have no outlet, so there is nothing to compare; choose others with --block.")
        run_c = _start_c(target, part, cleanup)
        if recorded is None:
            recorded = record_inputs(choice, [task.name for task in part.tasks], on_compile)
        deviations = [Deviation(channel) for channel in part.outputs]
        ends = np.cumsum([channel.signal.data.size for channel in part.outputs])
        count = 0
        for ticks, python, c in _both(scenario, part, recorded_steps(scenario, recorded, part), run_c, on_compile):
            count, times_s = count + len(ticks), part.timebase.time_of(ticks * part.every_steps)
            for deviation, *pair in zip(deviations, np.hsplit(python, ends), np.hsplit(c, ends), strict=False):
                deviation.add(times_s, pair[0], pair[1], math.inf if tolerance is None else tolerance)
        if not count:
            raise InputError("the recording holds no whole step; run the scenario again.")
    return {
        "format": 1,
        "same": None if tolerance is None else not any(deviation.differing_steps for deviation in deviations),
        "target": target,
        "precision": str(precision),
        "tolerance": tolerance,
        "blocks": [task.name for task in part.tasks],
        "steps": count,
        "outputs": {deviation.channel.signal.name: deviation.summary() for deviation in deviations},
    }


def _start_c(target: str, part: RemotePart, cleanup: contextlib.ExitStack) -> Callable[[Ints, Floats], Floats]:
    if target == "posix":
        return NativeModel(Model(design_of(part))).run
    device = cleanup.enter_context(contextlib.closing(DeviceOnLine(target, part)))
    device.open()
    return device.run


def record_inputs(choice: Choice, blocks: list[str], on_compile: _Announce) -> Result:
    """Run the scenario in software alone, so that no equipment moves, and record what goes into these blocks."""
    document = read_document(choice.scenario)
    problems = override_all(document, choice.overrides)
    document.tables.pop("links", None)
    scenario = build_scenario(document, problems, realtime=False)
    part = select_part(scenario.assembly, "verify", blocks)
    # Whole signals, because a wire to an agent's inbox covers only the slots that have a neighbour.
    names = dict.fromkeys(channel.signal.name.partition("[")[0] for channel in (*part.inputs, *part.outputs[:1]))
    scenario.recorded = list(map(scenario.assembly.signal, names))
    scenario.record_every_steps, scenario.checks, scenario.plots = part.every_steps, [], {}
    result = run_scenario(scenario.untimed(), on_compile=on_compile)  # an overrun must not cut the recording short
    if result.status == "fault":
        raise Fault(f"The run that makes the recording ended early. {result.summary['message']}")
    return result


def _both(
    scenario: Scenario,
    part: RemotePart,
    batches: Iterator[Steps],
    run_c: Callable[[Ints, Floats], Floats],
    on_compile: _Announce,
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """The ticks, the outputs of the Python and those of the C."""
    stepper = Stepper(part, as_doubles=True, on_compile=on_compile)
    request, answer = np.zeros(len(elements(part.inputs))), np.zeros(len(elements(part.outputs)))
    run_tick = stepper.between(request, answer)

    def stopped(language: str, tick: int, reason: str) -> Fault:
        time_s = part.timebase.time_of(tick * part.every_steps)
        return Fault(f"At t = {time_s:.9g} s of the replay, in {language}, {reason.replace(' on the device', '')}")

    for ticks, inputs, _ in filter(lambda batch: len(batch.ticks), batches):
        python = np.empty((len(ticks), len(answer)))
        for row, tick in enumerate(ticks):
            request[:] = inputs[row]
            if not run_tick(tick):
                raise stopped("Python", tick, stepper.describe_fault())
            python[row] = answer
        try:
            yield ticks, python, run_c(ticks, inputs)
        except BlockFault as fault:
            raise stopped("C", fault.tick, describe_block_fault(part, fault.block, fault.code)) from None
