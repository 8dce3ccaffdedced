"""Feeds a recording's inputs to controllers, and finds where their outputs leave the recorded ones."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gridstep.results.result import Result, open_recording
from gridstep.scenario.build import Scenario
from gridstep.scenario.catalogue import is_shipped
from gridstep.scenario.describe import describe_versions
from gridstep_core.assembly import Assembly, Task
from gridstep_core.errors import Fault, InputError
from gridstep_core.fields import Floats, Ints, Role
from gridstep_core.io_block import IoBlock
from gridstep_core.schedule import Track
from gridstep_core.signals import Signal
from gridstep_core.units import format_quantity
from hil.remote import Channel, RemotePart, select_part
from hil.stepper import Stepper

_ROUNDING = 1e-9  # between releases, a shipped block may order its arithmetic differently
_RECORD_AGAIN = "Run the scenario again with --replayable."


class Steps(NamedTuple):
    """The data of some ticks. Arrays have a column for each element of the part's inputs, and of its outputs."""

    ticks: Ints
    inputs: Floats
    outputs: Floats  # NaN where the recording does not have one


@dataclass(frozen=True)
class _Source:
    """Where an input element comes from: a column of the recording some steps earlier, or the scenario."""

    initial: float
    column: int | None = None
    track: Track | None = None
    lag_steps: int = 0


def recorded_origin(result: Result) -> tuple[str, dict[str, Any]]:
    """The scenario that a result came from, and its overrides."""
    recorded = result.summary["scenario"]
    if recorded.get("standalone"):
        return str(result.scenario), {}
    return recorded.get("path", recorded["name"]), {key: _restore(text) for key, text in recorded["overrides"].items()}


def _restore(text: str) -> Any:
    """Read an override back, which a result keeps as Python prints it."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return text


def controllers(assembly: Assembly) -> list[Task]:
    tasks = assembly.ordered_tasks()
    return [task for task in tasks if not (task.is_plant or task.measures or isinstance(task.record.block, IoBlock))]


def _triggered(assembly: Assembly) -> list[Signal]:
    return [change.target for change in assembly.schedule.changes if change.trigger]


def make_replayable(scenario: Scenario) -> None:
    """Also record, at every step, all that goes into a controller and comes out of it."""
    assembly, names = scenario.assembly, {task.name for task in controllers(scenario.assembly)}
    fed = [wire.target for name in names for wire in assembly.tasks[name].wires] + _triggered(assembly)
    for signal in assembly.signals.values():
        is_wanted = signal.field.role is Role.OUTLET or any(map(signal.overlaps, fed))
        if signal.block in names and is_wanted and signal.data.size and signal.name not in assembly.unseen:
            scenario.recorded[:] = [s for s in scenario.recorded if s.name.partition("[")[0] != signal.name] + [signal]
    scenario.record_every_steps = 1


def elements(channels: Sequence[Channel]) -> list[Signal]:
    return [element for channel in channels for element in channel.signal.elements()]


def recorded_steps(scenario: Scenario, result: Result, part: RemotePart) -> Iterator[Steps]:
    """Yield every tick of the recording. Call it before anything has stepped the scenario's blocks."""
    assembly, recording = scenario.assembly, open_recording(result)
    if recording.timebase != assembly.timebase:
        steps = (format_quantity(timebase.step_s, "s") for timebase in (recording.timebase, assembly.timebase))
        raise InputError("the recording has a step of {} and the scenario one of {}; make them equal.".format(*steps))
    names: list[str] = []
    columns: dict[int, int] = {}  # by the address of an element
    width = 0
    for name, column in recording.columns.items():
        if name.partition("[")[0] in assembly.signals and (signal := assembly.signal(name)).shape == column.shape:
            columns |= {element.address: width + index for index, element in enumerate(signal.elements())}
            names, width = [*names, name], width + column.size

    find_source = _source_finder(assembly, columns)
    sources = {element.name: find_source(element) for element in elements(part.inputs)}
    if missing := list(dict.fromkeys(name.partition("[")[0] for name, source in sources.items() if source is None)):
        raise InputError(f"the recording has neither {', '.join(missing)} nor what feeds it. {_RECORD_AGAIN}")
    outputs = np.array([columns.get(element.address, -1) for element in elements(part.outputs)], int)
    if not np.any(outputs >= 0):
        raise InputError(f"the recording has no output of {', '.join(t.name for t in part.tasks)}. {_RECORD_AGAIN}")
    # In the step at which a run is cut short, some blocks have not run.
    end_step = result.summary["steps"] - 1 if result.status in ("fault", "interrupted") else None
    chunks = recording.chunks(names, end_step=end_step) if end_step is None or end_step > 0 else iter(())
    batches = ((c.steps, np.hstack([c.values[name].reshape(len(c.steps), -1) for name in names])) for c in chunks)
    return _cut_into_ticks(batches, part.every_steps, [source for source in sources.values() if source], outputs)


def _source_finder(assembly: Assembly, columns: dict[int, int]) -> Callable[[Signal], _Source | None]:
    order = {task.name: index for index, task in enumerate(assembly.ordered_tasks())}
    tracks = {track.target.address: track for track in assembly.schedule.tracks}
    triggered = {element.address for signal in _triggered(assembly) for element in signal.elements()}
    feeds = {
        target.address: source
        for task in assembly.tasks.values()
        for wire in task.wires
        for source, target in zip(wire.source.elements(), wire.target.elements(), strict=True)
    }
    readings = {
        truth.address: reading
        for task in assembly.tasks.values()
        if task.measures
        for truth, reading in zip(
            task.measures.elements(), assembly.signal(f"{task.name}.value").elements(), strict=True
        )
    }

    def find(element: Signal) -> _Source | None:
        source = feeds.get(element.address, element)
        if element.address in feeds and element.address in columns:
            return _Source(float(element.data), columns[element.address])
        source = readings.get(source.address, source) if element.address in feeds else source
        if source.field.role in (Role.PARAM, Role.INLET) and source.address not in feeds:
            is_plant = assembly.tasks[element.block].is_plant  # plants run before the step's events
            if source.address in triggered:  # only the recording knows when
                column = columns.get(source.address)
                return None if column is None else _Source(float(source.data), column, lag_steps=int(is_plant))
            return _Source(float(source.data), track=tracks.get(source.address), lag_steps=int(is_plant))
        if source.address not in columns:
            return None
        delay_steps = assembly.tasks[source.block].delay_steps if source.field.role is Role.OUTLET else 0
        lag_steps = delay_steps + (order[source.block] >= order[element.block])
        return _Source(float(source.data), columns[source.address], lag_steps=lag_steps)

    return find


def _cut_into_ticks(
    batches: Iterator[tuple[Ints, Floats]], every_steps: int, sources: list[_Source], outputs: Ints
) -> Iterator[Steps]:
    lags = {0, *(source.lag_steps for source in sources if source.column is not None)}
    kept: tuple[Ints, Floats] | None = None
    next_tick = 0
    for steps, rows in batches:
        if kept:
            steps, rows = np.concatenate([kept[0], steps]), np.vstack([kept[1], rows])
        ticks = np.arange(next_tick, steps[-1] // every_steps + 1)
        now = ticks * every_steps
        lagged = {}
        for lag in lags:
            wanted = np.maximum(now - lag, 0)
            places = np.searchsorted(steps, wanted)
            if len(gaps := wanted[steps[places] != wanted]):
                raise InputError(f"the recording has no sample of step {gaps[0]:,}. {_RECORD_AGAIN}")
            lagged[lag] = rows[places]
        inputs = np.empty((len(ticks), len(sources)))
        for index, source in enumerate(sources):
            then = now - source.lag_steps
            if source.column is None:
                inputs[:, index] = _scheduled(source, then)
            else:
                inputs[:, index] = np.where(then < 0, source.initial, lagged[source.lag_steps][:, source.column])
        yield Steps(ticks, inputs, np.where(outputs >= 0, lagged[0][:, outputs], np.nan))
        next_tick, kept = next_tick + len(ticks), (steps[-max(lags) - 1 :], rows[-max(lags) - 1 :])


def _scheduled(source: _Source, steps: Ints) -> Floats:
    """Return the scheduled values at these steps, by the loop's own arithmetic, so that a ramp has the same bits."""
    if source.track is None or not len(source.track.positions):
        return np.full(len(steps), source.initial)
    if source.track.from_profile:  # each knot starts a ramp to the next
        starts, origins = source.track.positions, source.track.values
        ends, goals = np.append(starts[1:], starts[-1]), np.append(origins[1:], origins[-1])
    else:
        starts, ends, origins, goals = np.array(source.track.ramps).T
    i = np.searchsorted(starts, steps, side="right") - 1
    with np.errstate(all="ignore"):
        ramped = origins[i] + (goals[i] - origins[i]) * (steps - starts[i]) / (ends[i] - starts[i])
    return np.where(i < 0, source.initial, np.where(steps >= ends[i], goals[i], ramped))


def _is_by_another_release(result: Result) -> bool:
    """A result of the first release is also known by its lack of `trips`."""
    return result.summary["versions"]["gridstep"] != describe_versions()["gridstep"] or "trips" not in result.summary


def replay(
    scenario: Scenario,
    result: Result,
    blocks: Sequence[str] = (),
    tolerance: float = 0.0,
    interpreted: bool = False,
    on_compile: Callable[[str], None] = lambda name: None,
) -> dict[str, Any]:
    """Replay, and report as docs/links.md says. A value x differs if it is off by over tolerance × max(abs(x), 1)."""
    names = list(blocks) or [task.name for task in controllers(scenario.assembly)]
    if not names:
        raise InputError("the scenario has no controller; name the blocks to replay with --block.")
    part = select_part(scenario.assembly, "replay", names)
    batches, signals = recorded_steps(scenario, result, part), elements(part.outputs)
    stepper = Stepper(part, True, interpreted, on_compile)
    request, answer = np.zeros(len(elements(part.inputs))), np.zeros(len(signals))
    run_tick, time_of = stepper.between(request, answer), scenario.assembly.timebase.time_of
    shipped = [is_shipped(scenario.assembly.tasks[signal.block].record.block) for signal in signals]
    tolerances = np.maximum(tolerance, np.array(shipped) * (_ROUNDING if _is_by_another_release(result) else 0.0))
    worst = np.full(len(signals), np.nan)
    count = differing_count = 0
    first = None
    for ticks, inputs, recorded in batches:
        computed = np.empty_like(recorded)
        for row, tick in enumerate(ticks):
            request[:] = inputs[row]
            if not run_tick(tick):
                reason = stepper.describe_fault().replace(" on the device", "")
                raise Fault(f"At t = {time_of(tick * part.every_steps):.9g} s of the replay, {reason}")
            computed[row] = answer
        deviations = np.abs(computed - recorded)
        differs = deviations > tolerances * np.maximum(np.abs(recorded), 1.0)
        worst = np.fmax.reduce(np.vstack([worst, deviations]))
        rows = np.flatnonzero(differs.any(axis=1))
        count, differing_count = count + len(ticks), differing_count + len(rows)
        if first is None and len(rows):
            row, step = rows[0], int(ticks[rows[0]]) * part.every_steps
            values = [
                {
                    "signal": signals[i].name,
                    "unit": signals[i].unit,
                    "recorded": recorded[row, i],
                    "replayed": computed[row, i],
                }
                for i in np.flatnonzero(differs[row])
            ]
            first = {"step": step, "t": float(time_of(step)), "values": values}
    if not count:
        raise InputError("the recording holds no whole step; run the scenario again.")
    largest: dict[str, float] = {}
    for signal, deviation in zip(signals, worst, strict=True):
        if not np.isnan(deviation):
            name = signal.name.partition("[")[0]
            largest[name] = max(largest.get(name, 0.0), float(deviation))
    return {
        "format": 1,
        "same": first is None,
        "blocks": [task.name for task in part.tasks],
        "steps": count,
        "differing_steps": differing_count,
        "first_difference": first,
        "largest_deviation": largest,
        "not_recorded": [c.signal.name for c in part.outputs if c.signal.name.partition("[")[0] not in largest],
    }
