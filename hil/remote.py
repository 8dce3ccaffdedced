"""The part of a scenario that lives on a device, and the signals that cross to it and back."""

from __future__ import annotations

import fnmatch
import math
import zlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridstep_core.assembly import Assembly, Task, Wire
from gridstep_core.errors import InputError, Problems, suggest
from gridstep_core.fields import Role
from gridstep_core.io_block import IoBlock
from gridstep_core.signals import Signal
from gridstep_core.timebase import Timebase

WIRE_BITS = {"f64": 64, "f32": 32, "i64": 64, "i32": 32, "bit": 1}
_WIRE_TYPES = {"double": {"f": "f64", "i": "i64", "b": "bit"}, "single": {"f": "f32", "i": "i32", "b": "bit"}}
_GIVEN = (Role.PARAM, Role.INLET)


@dataclass(frozen=True)
class Channel:
    """A signal of a remote block on the wire. Without a safe value it keeps its last."""

    signal: Signal
    wire_type: str
    low: float
    high: float
    safe: float | None
    may_be_infinite: bool = False  # it carries a setting that stands at "no limit"
    first_tick: int = -1  # before this exchange, nobody has chosen its value; -1 if it is known from the start

    @property
    def byte_count(self) -> int:
        return math.ceil(self.signal.data.size * WIRE_BITS[self.wire_type] / 8)


@dataclass
class RemotePart:
    name: str
    timebase: Timebase
    tasks: list[Task]  # in the order in which they run
    wires: list[Wire]  # those that stay on the device
    inputs: list[Channel]
    outputs: list[Channel]
    precision: str

    def __post_init__(self) -> None:
        self._parameters = [
            (task.name, task.record.block.kind, task.every_steps, name, task.record.view(name).tolist())
            for task in self.tasks
            for name, field in task.record.block.fields.items()
            if field.role in _GIVEN and not field.is_added
        ]

    @property
    def every_steps(self) -> int:
        return common_period(self.tasks)

    @property
    def period_ns(self) -> int:
        return round(self.every_steps * self.timebase.step_ns)

    @property
    def budget_s(self) -> float | None:
        """The budget of all its blocks together, if each has one."""
        budgets_s = [task.budget_s for task in self.tasks if task.budget_s]
        return sum(budgets_s) if len(budgets_s) == len(self.tasks) else None

    @property
    def input_bytes(self) -> int:
        return sum(channel.byte_count for channel in self.inputs)

    @property
    def output_bytes(self) -> int:
        return sum(channel.byte_count for channel in self.outputs)

    @property
    def map_text(self) -> str:
        lines = [f"period {self.period_ns}"] + [
            f"{side} {channel.signal.name} {channel.wire_type} {channel.signal.data.size}"
            for side, channels in (("in", self.inputs), ("out", self.outputs))
            for channel in channels
        ]
        return "".join(f"{line}\n" for line in lines)

    @property
    def map_hash(self) -> int:
        return zlib.crc32(self.map_text.encode())

    @cached_property
    def setup_hash(self) -> int:
        wires = [(wire.source.name, wire.target.name) for wire in self.wires]
        safe_values = [channel.safe for channel in (*self.inputs, *self.outputs)]
        kinds = [(task.name, task.record.block.kind, task.every_steps) for task in self.tasks]
        return zlib.crc32(repr((kinds, self._parameters, wires, safe_values)).encode()) or 1

    def locate(self, signal: Signal) -> tuple[str, str, int]:
        """The block, the field, and the first element's place in the flattened field."""
        record = next(task.record for task in self.tasks if task.name == signal.block)
        for name in record.block.fields:
            whole = record.view(name)
            if 0 <= (offset := signal.address - whole.ctypes.data) < whole.nbytes:
                return signal.block, name, offset // whole.itemsize
        raise LookupError(signal.name)

    def shows(self, signal: Signal) -> bool:
        """Whether the host's copy of a signal is true while its block runs on the device."""
        if all(task.name != signal.block for task in self.tasks):
            return True
        if signal.field.role in _GIVEN and not any(wire.target.overlaps(signal) for wire in self.wires):
            return True
        return _covered(signal, [channel.signal for channel in self.outputs])


def common_period(tasks: Iterable[Task]) -> int:
    return math.gcd(*(task.every_steps for task in tasks))


def select_tasks(assembly: Assembly, patterns: Sequence[str]) -> list[Task]:
    """The blocks that the names or patterns stand for, in the order in which they run."""
    order = [task for task in assembly.ordered_tasks() if not task.measures and not task.stands_for]
    if not any(":" in pattern for pattern in patterns):  # those hold the signals of a link without blocks
        order = [task for task in order if ":" not in task.name]
    names, problems = [task.name for task in order], Problems()
    for pattern in patterns:
        if not fnmatch.filter(names, pattern):
            problems.add("", f"there is no block '{pattern}'. {suggest(pattern, names)}")
    tasks = [task for task in order if any(fnmatch.fnmatchcase(task.name, pattern) for pattern in patterns)]
    for task in tasks:
        if isinstance(task.record.block, IoBlock):
            problems.add("", f"'{task.name}' works beside the loop, so it cannot move to a device; leave it out.")
    if len({task.is_plant for task in tasks}) > 1:
        problems.add("", "plants and controllers run at different moments of a step; give each a link of their own.")
    problems.raise_any()
    if not tasks:
        raise InputError("name at least one block.")
    return tasks


def select_part(
    assembly: Assembly,
    name: str,
    blocks: Sequence[str],
    precision: str = "double",
    carried: Sequence[Signal] | None = None,
    named: Collection[str] = (),
) -> RemotePart:
    """What the host needs always crosses. Beyond that, `carried` does, or else every outlet.

    An outlet that its block gained after a release crosses by default only if it is `named`.
    """
    tasks = select_tasks(assembly, blocks)
    remote = {task.name: task for task in tasks}
    sensed = [task.measures for task in assembly.tasks.values() if task.measures]

    def stays_on_device(wire: Wire) -> bool:
        source = wire.source
        if source.block not in remote or wire.target.block not in remote or any(map(source.overlaps, sensed)):
            return False
        return not (remote[source.block].delay_steps and source.field.role is Role.OUTLET)

    crossing = [wire for task in assembly.tasks.values() for wire in task.wires if not stays_on_device(wire)]
    feeding = {wire.target.address: wire.source for wire in crossing}
    own = [signal for signal in assembly.signals.values() if signal.block in remote and signal.data.size]
    scheduled = [track.target for track in assembly.schedule.tracks if track.target.block in remote]
    inputs = [wire.target for wire in crossing if wire.target.block in remote] + scheduled
    inputs += [s for s in own if s.shape and s.field.role in _GIVEN and scheduled and _covered(s, scheduled)]
    inputs += [signal for signal in carried or () if signal.field.role in _GIVEN]

    read = [wire.source for wire in crossing] + [trip.signal for task in assembly.tasks.values() for trip in task.trips]
    if carried is None:  # by their most specific names
        outlets = [s for s in own if s.field.role is Role.OUTLET and (not s.field.is_added or s.name in named)]
        carried = [s for s in outlets if not any(s.overlaps(o) and o.data.size < s.data.size for o in outlets)]
    outputs = [signal for signal in (*carried, *read) if signal.block in remote and signal.field.role not in _GIVEN]

    def channels(signals: list[Signal]) -> list[Channel]:
        ordered = sorted(_widest(signals), key=lambda signal: (list(remote).index(signal.block), signal.address))
        made = [_channel(signal, feeding.get(signal.address, signal), precision) for signal in ordered]
        return [replace(channel, first_tick=first_tick(channel)) for channel in made]

    def first_tick(channel: Channel) -> int:
        """A plant runs before controllers and profiles, so it gets their first values one exchange later."""
        signal, every_steps, lag = channel.signal, common_period(tasks), int(tasks[0].is_plant)
        ticks = [lag for track in assembly.schedule.tracks if track.from_profile and track.target.overlaps(signal)]
        for wire in (wire for wire in crossing if wire.target.overlaps(signal)):
            source = assembly.tasks[wire.source.block]
            is_computed = wire.source.field.role not in _GIVEN and (not source.is_plant or source.name in elsewhere)
            is_fed = any(other.target.overlaps(wire.source) for other in source.wires) or any(
                track.from_profile and track.target.overlaps(wire.source) for track in assembly.schedule.tracks
            )
            if is_computed or is_fed:
                ticks.append(math.ceil((source.delay_steps + lag) / every_steps))
        return max(ticks, default=-1)

    elsewhere = {task.name for link in assembly.tasks.values() for task in link.stands_for}

    wires = [wire for task in tasks for wire in task.wires if stays_on_device(wire)]
    return RemotePart(name, assembly.timebase, tasks, wires, channels(inputs), channels(outputs), precision)


def _covered(signal: Signal, pieces: Iterable[Signal]) -> bool:
    mask = np.zeros(signal.data.nbytes, bool)
    for piece in filter(signal.overlaps, pieces):
        mask[max(piece.address - signal.address, 0) : piece.end_address - signal.address] = True
    return bool(mask.all())


def _widest(signals: list[Signal]) -> list[Signal]:
    """Without those that lie within another. Of two names for one thing, the later stays."""
    kept: list[Signal] = []
    for signal in sorted(reversed(signals), key=lambda signal: (signal.address, -signal.data.nbytes)):
        if signal.data.size and (not kept or signal.end_address > kept[-1].end_address):
            kept.append(signal)
    return kept


def _channel(signal: Signal, source: Signal, precision: str) -> Channel:
    """The range and the safe value are declared where the value comes from."""
    declared = source.field
    low, high = -math.inf if declared.ge is None else declared.ge, math.inf if declared.le is None else declared.le
    if declared.is_complex and declared.safe:  # a channel has one safe value, which both parts would take
        raise InputError(f"{source.name}: on a link a complex outlet's safe value must be 0; or make it two outlets.")
    safe = None if declared.safe is None else float(declared.safe.real)
    is_unlimited = declared.role in _GIVEN and bool(np.isinf(source.data).any())
    return Channel(signal, _WIRE_TYPES[precision][signal.data.dtype.kind], float(low), float(high), safe, is_unlimited)
