"""Blocks, their signals and the wires between them: all that a run is made of."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

from gridstep_core.block import Block, Plant
from gridstep_core.errors import InputError, suggest
from gridstep_core.fields import Role
from gridstep_core.foreign_block import ForeignBlock
from gridstep_core.io_block import IoBlock
from gridstep_core.noise import derive_seed
from gridstep_core.pool import Pool
from gridstep_core.record import MAX_RECORD_BYTES, Record
from gridstep_core.schedule import Schedule
from gridstep_core.sensor import sensor_class
from gridstep_core.signals import Signal, split_reference
from gridstep_core.timebase import Timebase
from gridstep_core.units import describe_unit, si_unit


@dataclass(frozen=True)
class Wire:
    source: Signal
    target: Signal


@dataclass(frozen=True)
class Trip:
    name: str
    signal: Signal
    low: float
    high: float


@dataclass
class Task:
    """A block in its place in the loop."""

    name: str
    record: Record
    every_steps: int = 1
    delay_steps: int = 0
    budget_s: float | None = None
    wires: list[Wire] = field(default_factory=list)
    trips: list[Trip] = field(default_factory=list)
    measures: Signal | None = None  # set on a sensor
    remote: bool = False  # its step runs on a device, and a link fills its outlets
    stands_for: list[Task] = field(default_factory=list)  # set on a link
    idle: Signal | None = None  # a part of a float outlet that goes nowhere, so the loop need not search it for a NaN

    @property
    def is_plant(self) -> bool:
        return isinstance(self.record.block, Plant) or any(task.is_plant for task in self.stands_for)

    @cached_property
    def fields_in_step(self) -> set[str]:
        if isinstance(self.record.block, ForeignBlock):
            return self.record.block.fields_in_step()
        block_class = type(self.record.block)
        if issubclass(block_class, IoBlock):  # its work is done elsewhere
            return set(block_class.fields)
        return self.record.sources.attributes


class Assembly:
    def __init__(self, step_s: float, seed: int = 0) -> None:
        self.timebase = Timebase(step_s)
        self.seed = seed
        self.tasks: dict[str, Task] = {}
        self.signals: dict[str, Signal] = {}
        self.schedule = Schedule(self.timebase)
        self.order: list[Task] | None = None  # replaces the usual one
        self.unseen: set[str] = set()  # signals of remote blocks that their link does not bring back
        self._pool = Pool()

    def add(
        self, name: str, block: Block, every_steps: int = 1, delay_steps: int = 0, budget_s: float | None = None
    ) -> Task:
        """Set the block up. Each of its fields becomes a signal, NAME.FIELD."""
        if name in self.tasks:
            raise InputError(f"the name '{name}' is used twice; choose another.")
        dt, delay = self.timebase.time_of(every_steps), self.timebase.time_of(delay_steps)
        record = Record(block, dt, delay, derive_seed(self.seed, name), self._pool)
        if record.outlets.nbytes * delay_steps > MAX_RECORD_BYTES:
            raise InputError("its delay would take more than 1 GiB of memory; shorten it.")
        if isinstance(block, IoBlock):
            block.place(self.timebase)
        self.tasks[name] = Task(name, record, every_steps, delay_steps, budget_s)
        for declared in block.fields.values():
            if declared.role is not Role.BUILT_IN:
                self.expose(Signal(f"{name}.{declared.name}", name, declared, record.view(declared.name)))
        for alias, (declared, data) in record.aliases.items():
            self.expose(Signal(f"{name}.{alias}", name, declared, data))
        return self.tasks[name]

    def expose(self, signal: Signal) -> None:
        """Make a signal known by its name. It may be another name for part of a block's array."""
        self.signals[signal.name] = signal

    def signal(self, reference: str) -> Signal:
        name, index = split_reference(reference)
        if name not in self.signals:
            owner = name.partition(".")[0] + "."
            if (task := self.tasks.get(owner[:-1])) and task.record.refusal:
                raise InputError(f"'{name}' is not known, because the block's step is refused: {task.record.refusal}")
            siblings = [known for known in self.signals if known.startswith(owner)]
            raise InputError(f"there is no signal '{name}'. {suggest(name, siblings or self.signals)}")
        return self.signals[name].at(*index)

    def wire(self, source: Signal, target: Signal) -> None:
        """Copy `source` into the inlet `target` before each step of the target's block."""
        if target.field.role is not Role.INLET:
            raise InputError(f"{target.name} is a {target.field.role.value}; only an inlet can be wired.")
        if wired := self._wire_into(target):
            raise InputError(f"{target.name} is already wired to {wired.source.name}.")
        for what, given, needed in (
            ("unit", describe_unit(si_unit(source.unit)), describe_unit(si_unit(target.unit))),
            ("shape", source.shape, target.shape),
            ("type", source.data.dtype, target.data.dtype),
        ):
            if given != needed:
                fix = "pick an element with [0], or match the sizes" if what == "shape" else "wire another signal"
                raise InputError(f"{source.name} has {what} {given}, but {target.name} needs {needed}; {fix}.")
        self.tasks[target.block].wires.append(Wire(source, target))

    def add_sensor(
        self, name: str, signal: Signal, every_steps: int = 1, delay_steps: int = 0, **errors: object
    ) -> None:
        """From now on every wire from `signal` carries the reading, NAME.value. Recordings keep the truth."""
        if signal.field.element is not float:
            raise InputError(f"{signal.name} takes whole values; a sensor needs a continuous signal.")
        for other in self.tasks.values():
            if other.measures and other.measures.overlaps(signal):
                raise InputError(f"{signal.name} already has the sensor '{other.name}'; use one for both.")
        sensor = sensor_class(signal.unit)(size=signal.data.size, **errors)
        task = self.add(name, sensor, every_steps, delay_steps)
        task.measures = signal
        task.record.view("value")[:] = signal.data.ravel()  # what a delayed sensor shows at first
        for flat in (self.signals[f"{name}.truth"], self.signals[f"{name}.value"]):
            self.expose(replace(flat, data=flat.data.reshape(signal.shape)))
        self.wire(signal, self.signals[f"{name}.truth"])

    def add_trip(self, trip: Trip) -> None:
        self.tasks[trip.signal.block].trips.append(trip)

    def changeable(self, reference: str) -> Signal:
        """Return the signal, if an event or a profile on it would take effect. Call it after all wiring."""
        signal = self.signal(reference)
        declared, task = signal.field, self.tasks[signal.block]
        if declared.role not in (Role.PARAM, Role.INLET):
            raise InputError(f"{signal.name} is computed by its block; change a parameter or an unwired inlet.")
        if wired := self._wire_into(signal):
            raise InputError(f"{signal.name} is wired to {wired.source.name}; change that instead.")
        is_size = any(declared.name in other.shape for other in task.record.block.fields.values())
        feeds = (wire.source.overlaps(signal) for other in self.tasks.values() for wire in other.wires)
        if declared.fixed or is_size or not (declared.name in task.fields_in_step or any(feeds)):
            raise InputError(f"{signal.name} is only read before the run starts; give it one value for the run.")
        return signal

    def require_visible(self, signal: Signal) -> Signal:
        """Return the signal, if the host knows its value during the run."""
        if signal.name.partition("[")[0] in self.unseen:
            raise InputError(f"the device does not send {signal.name} back; add it to the link's `outputs` or its map.")
        return signal

    def ordered_tasks(self) -> list[Task]:
        """Return plants, then the other blocks, each as added. A sensor runs as soon as its signal is new."""
        if self.order:
            return list(self.order)
        blocks = [task for task in self.tasks.values() if not task.measures]
        order = sorted(blocks, key=lambda task: not task.is_plant)
        plant_count = sum(task.is_plant for task in order)
        for sensor in self.tasks.values():
            if sensor.measures:
                after = [task.name for task in order].index(sensor.measures.block) + 1
                order.insert(max(after, plant_count), sensor)
        return order

    def _wire_into(self, target: Signal) -> Wire | None:
        return next((wire for wire in self.tasks[target.block].wires if wire.target.overlaps(target)), None)
