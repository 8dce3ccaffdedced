"""The `controls` section: one table gives each of many elements a block of its own, called TABLE_ELEMENT."""

from __future__ import annotations

import fnmatch
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import Field

from controller.group import Agent, Attachment, Group, UnitController
from gridstep.scenario.catalogue import UserFiles, shipped_block
from gridstep.scenario.draft import AlreadyReported, Draft
from gridstep.scenario.network.communication import CommunicationTable, add_carrier, read_graph, wire_agent
from gridstep.scenario.network.primaries import (
    drivable_members,
    fitting_members,
    missing_primaries,
    spared_inlets,
    station_values,
)
from gridstep.scenario.network.revisions import REVISED_KINDS, choose_for_grid, choose_revision
from gridstep.scenario.validation import Duration, Model, Names, Time, keys_of, validate
from gridstep_core.block import Block
from gridstep_core.errors import InputError, Problems, located, suggest
from gridstep_core.fields import Role
from gridstep_core.signals import is_reference
from plant.network.limits import as_finite
from plant.network.unused import why_absent
from plant.nodal.block import NetworkPlant

_SETTING_BEHIND = {"p_floor": "p_min", "p_available": "p_max"}
_MESSAGES = ("inbox", "outbox", "age")


class ControlPlace(Model):
    """The keys of the table that are not the block's own fields."""

    kind: str
    file: str | None = None
    units: Names | None = None
    communication: str | None = None
    period: Duration | None = None
    delay: Time = 0.0
    budget: Duration | None = None
    each: dict[str, dict[str, Any]] = Field(default_factory=dict)


@dataclass
class Attached:
    name: str
    where: str
    element: str
    attachment: Attachment
    constants: set[str]  # inlets that were given a value
    carrier: str | None
    member: int


class Controls:
    def __init__(self, draft: Draft, plant: NetworkPlant, commanded: set[str]) -> None:
        """`commanded` has the settings that the scenario itself drives, as NAME.FIELD."""
        self._draft, self._network, self._commanded = draft, plant.network, commanded
        self._plant, self._plant_period_s = plant, float(plant.dt) * draft.substeps  # as if it were not refined
        self._user_files = UserFiles()
        self._carriers = dict(draft.elements("communication", CommunicationTable))
        self._carriers_used: dict[str, str] = {}
        self.attached: list[Attached] = []

    def add_tables(self) -> None:
        draft, place_keys = self._draft, keys_of(ControlPlace)
        mistakes = len(draft.problems.messages)
        for name, table in draft.tables("controls"):
            where = f"controls.{name}"
            place = validate(ControlPlace, {k: v for k, v in table.items() if k in place_keys}, where, draft.problems)
            with draft.problems.at(where):
                if place:
                    self.add(name, where, place, {k: v for k, v in table.items() if k not in place_keys})
        if len(draft.problems.messages) > mistakes:
            mark_broken(draft, list(self._network.elements))
            return
        for name in self._carriers.keys() - self._carriers_used.keys():
            draft.problems.add(f"communication.{name}", f'no agents use it; add communication = "{name}" to theirs.')

    @property
    def driven(self) -> set[str]:
        """The settings that its blocks drive, as NAME.FIELD."""
        return {target for each in self.attached for target in each.attachment.outputs.values()}

    def add_primaries(self) -> None:
        """Give each unit whose bridge nothing drives the block for its control."""
        for name, kind, unit in missing_primaries(self._network, self._commanded | self.driven):
            place = ControlPlace(kind=kind, units=[unit.name], period=self._plant_period_s)
            with self._draft.problems.at(unit.section):
                self.add(name, unit.section, place, {})
                self._draft.unrecorded |= {f"{name}_{unit.name}.{key}" for key in shipped_block(kind).fields}

    def add(self, name: str, where: str, place: ControlPlace, table: dict[str, Any]) -> None:
        draft = self._draft
        beside = draft.document.beside
        block_class = (
            self._user_files.block(beside(place.file), place.kind) if place.file else shipped_block(place.kind)
        )
        if not place.file and place.kind in REVISED_KINDS:
            block_class, table = choose_revision(block_class, table, place.each)
        design = block_class if issubclass(block_class, UnitController) else UnitController
        members = self._members(place.units) if place.units is not None else design.default_members(self._network)
        if not place.file:
            members = fitting_members(place.kind, members, place.units is not None)
        elif place.units is None:
            members = drivable_members(block_class, members, draft.assembly.signals)
        if not members:
            raise InputError(f"units: no element of this network suits {place.kind}; list them.")
        if not place.file and place.kind == "nodal_prices":
            block_class = choose_for_grid(block_class, self._network, members, table)
            design = block_class if issubclass(block_class, UnitController) else design
        names = [member.name for member in members]
        for unknown in sorted(place.each.keys() - set(names)):
            raise InputError(f"each: '{unknown}' is not among its units. {suggest(unknown, names)}")
        every_steps, delay_steps = draft.rate_and_delay(place.period or self._usual_period(design), place.delay)
        group = Group(self._network, members, _parse(block_class, table), draft.assembly.timebase.time_of(every_steps))
        group.plant_period_s, group.each = self._plant_period_s, place.each
        slots = group.values.get("slots") if "slots" in table else None
        carrier = self._add_carrier(name, place, block_class, group, every_steps, slots)
        if block_class.__module__.startswith("controller.agents."):
            self._network.require_no_dc_converters(place.kind)
        attachments = design.configure(group)
        draft.warnings += [f"{where}: {warning}" for warning in group.warnings]
        for index, (member, attachment) in enumerate(zip(members, attachments, strict=True)):
            own = table | place.each.get(member.name, {})
            sources = {key: value for key, value in own.items() if _is_source(block_class, key, value)}
            kept = {key: source for key, source in attachment.inputs.items() if key.partition("[")[0] not in own}
            attachment.inputs = kept | sources
            values = self._derived(block_class, member, attachment, group) | {
                key: value for key, value in own.items() if key not in sources
            }
            with located(member.name):
                draft.assembly.add(
                    f"{name}_{member.name}", block_class(**values), every_steps, delay_steps, place.budget
                )
            self.attached.append(
                Attached(f"{name}_{member.name}", where, member.name, attachment, set(values), carrier, index)
            )
            spared = spared_inlets(member, members) if place.file and place.units is None else ()
            self._match_outputs(self.attached[-1], block_class, spared)
            for alias, key in design.state_aliases.items():
                if key in block_class.fields and alias not in block_class.fields:
                    signal = draft.assembly.signal(f"{name}_{member.name}.{key}")
                    draft.assembly.expose(replace(signal, name=f"{signal.block}.{alias}"))

    def _usual_period(self, design: type[UnitController]) -> float:
        timebase = self._draft.assembly.timebase
        return float(timebase.time_of(max(1, round(design.usual_period_s / timebase.step_s))))

    def _members(self, patterns: list[str]) -> list[Any]:
        elements = self._network.elements
        members: dict[str, Any] = {}
        for pattern in patterns:
            matches = [pattern] if pattern in elements else [n for n in elements if fnmatch.fnmatchcase(n, pattern)]
            if not matches:
                raise InputError(f"units: nothing is called '{pattern}'. {suggest(pattern, elements)}")
            members |= {name: elements[name] for name in matches}
        return list(members.values())

    def _add_carrier(
        self,
        name: str,
        place: ControlPlace,
        block_class: type[Block],
        group: Group,
        every_steps: int,
        slots: int | None,
    ) -> str | None:
        carrier = place.communication
        if not issubclass(block_class, Agent):
            if carrier:
                raise InputError(f"communication: {place.kind} sends no messages; remove this key.")
            return None
        if carrier and carrier not in self._carriers:
            if carrier in dict(self._draft.tables("communication")):
                raise AlreadyReported
            raise InputError(
                f"communication: there is no [communication.{carrier}]. {suggest(carrier, self._carriers)}"
            )
        if carrier in self._carriers_used:
            raise InputError(f"communication: {self._carriers_used[carrier]} uses '{carrier}'; give each its own.")
        table = self._carriers[carrier] if carrier else CommunicationTable()
        carrier = carrier or f"{name}_messages"
        self._carriers_used[carrier] = name
        with located(f"communication.{carrier}"):
            group.graph = read_graph(table, self._network, [member.name for member in group.members])
            if slots is not None and slots < group.graph.slots:
                raise InputError(f"an agent has {group.graph.slots} neighbours; raise `slots`, or leave it out.")
            if slots is not None or block_class.least_slots:
                group.graph.slots = slots or max(block_class.least_slots, 1 << (group.graph.slots - 1).bit_length())
            group.lag_rounds = table.lag_rounds(group.period_s)
            add_carrier(self._draft, carrier, table, group.graph, block_class, every_steps)
        return carrier

    def _derived(self, block_class: type[Block], member: Any, attachment: Attachment, group: Group) -> dict[str, Any]:
        values: dict[str, Any] = {"slots": group.graph.slots} if group.graph else {}
        for key, field in block_class.fields.items():
            if field.shared and key in member.keys():  # noqa: SIM118 (not a dict)
                values[key] = getattr(member, key)
        values |= station_values(self._network, block_class, member) | attachment.values
        return {
            k: as_finite(v) if isinstance(v, float | np.ndarray) and np.isinf(v).any() else v for k, v in values.items()
        }

    def _match_outputs(self, attached: Attached, block_class: type[Block], spared: tuple[str, ...]) -> None:
        for key, field in block_class.fields.items():
            target = self._draft.assembly.signals.get(f"{attached.element}.{key}")
            if key == "blocked" and f"{attached.element}.blocked" in self._commanded:
                target = self._draft.assembly.signals.get(f"{attached.element}.blocked_by_control", target)
            if field.role is Role.OUTLET and target and key in spared:
                self._draft.warnings.append(
                    f"{attached.where}: {key} does not drive the grid {attached.element}, as the table has no `units`. "
                    "List the units that it is meant for."
                )
            elif field.role is Role.OUTLET and target and target.field.role is Role.INLET:
                attached.attachment.outputs.setdefault(key, target.name)
            elif field.role is Role.OUTLET and key in ("duty", "duty_abc") and not attached.attachment.outputs:
                element, is_circuit = self._network.elements[attached.element], self._plant.has_waveforms
                if key in element.fields and not {"e", "e_abc"} & block_class.fields.keys():
                    reason = why_absent(element, is_circuit)
                    self._draft.warnings.append(f"{attached.where}: {key} does not reach {element.name}: {reason}")

    def wire(self) -> None:
        for attached in self.attached:
            with self._draft.problems.at(f"{attached.where}: {attached.element}"):
                self._wire(attached)

    def _wire(self, attached: Attached) -> None:
        draft, name = self._draft, attached.name
        assembly, inputs = draft.assembly, dict(attached.attachment.inputs)
        fed = (
            {key.partition("[")[0] for key in inputs} | attached.constants | set(_MESSAGES if attached.carrier else ())
        )
        for key, field in assembly.tasks[name].record.block.fields.items():
            if field.role is not Role.INLET or key in fed:
                continue
            if f"{attached.element}.{key}" in assembly.signals:
                inputs[key] = f"{attached.element}.{key}"
            elif field.default is None:
                raise InputError(f"{key}: this inlet needs a signal {attached.element}.{key}, which this plant lacks.")
        for key, source in inputs.items():
            with located(key):
                assembly.wire(draft.signal(source), assembly.signal(f"{name}.{key}"))
                self._make_finite(source)
        for key, target in attached.attachment.outputs.items():
            outlet, setting = assembly.signal(f"{name}.{key}"), draft.signal(target)
            assembly.wire(outlet, setting)
            outlet.data[...] = setting.data  # what the element gets until the block has spoken
        if attached.carrier:
            wire_agent(
                draft, attached.carrier, attached.member, name, assembly.signals.get(f"{attached.element}.online")
            )
            draft.unrecorded.add(f"{name}.outbox")

    def _make_finite(self, source: str) -> None:
        """A link refuses an infinity, so a limit that a controller reads is large instead."""
        element, _, key = source.partition(".")
        if element in self._network.elements and np.isinf(self._draft.signal(source).data).any():
            for name in (key, _SETTING_BEHIND.get(key, key)):
                data = self._draft.signal(f"{element}.{name}").data
                data[...] = as_finite(data)


def mark_broken(draft: Draft, elements: list[str]) -> None:
    """Blocks that were never made should not give a message at each mention."""
    for name in ("primary", "outer", *dict(draft.tables("controls"))):
        missing = (name, *(f"{name}_{element}" for element in (*elements, "messages")))
        draft.broken |= {block: None for block in missing if block not in draft.assembly.tasks}
    draft.broken |= {name: None for name, _ in draft.tables("communication") if name not in draft.assembly.tasks}


def _is_source(block_class: type[Block], key: str, value: object) -> bool:
    return key in block_class.fields and block_class.fields[key].role is Role.INLET and is_reference(value)


def _parse(block_class: type[Block], table: dict[str, Any]) -> dict[str, Any]:
    """The parameters' defaults, and over them the table's values."""
    fields = {key: field for key, field in block_class.fields.items() if field.role in (Role.PARAM, Role.INLET)}
    defaults = {key: f.default for key, f in fields.items() if f.role is Role.PARAM and f.default is not None}
    values, problems = {}, Problems()
    for key, value in (defaults | table).items():
        with problems.at(key):
            if key not in fields:
                raise InputError(
                    f"{block_class.kind} has no such key. {suggest(key, [*fields, *keys_of(ControlPlace)])}"
                )
            if not _is_source(block_class, key, value):
                values[key] = fields[key].parse(value)
    problems.raise_any()
    return values
