"""Agents that sit at a bus and look after its units, loads and lines."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from controller.agents.scheme import Scheme, clip
from controller.group import Attachment, Group
from gridstep_core.block import Block
from gridstep_core.errors import InputError
from gridstep_core.fields import Bools, Floats, Ints, inlet, outlet, param
from plant.network.model import Network
from plant.network.passive import Bus, Line, Load
from plant.network.units import Converter, Unit

LARGE = 1e18  # no limit
UNREACHED = -1  # in place of a slot: a line that the scheme cannot use, should it close


def capacity(count: int, least: int = 4) -> int:
    """Networks of like size share one compiled step."""
    return max(least, 1 << max(count - 1, 0).bit_length())


def at_buses(group: Group, elements: Iterable[Any]) -> list[list[Any]]:
    """Those at each member's bus. A line is at both of its ends."""
    found = defaultdict(list)
    for element in elements:
        for bus in element.buses if isinstance(element, Line) else element.buses[:1]:
            found[bus].append(element)
    return [found[member.bus] for member in group.members]


def power_scale(group: Group) -> float:
    """The members' total demand, in W."""
    demand = sum(abs(load.power) for loads in at_buses(group, group.network.loads) for load in loads)
    return float(demand or group.network.base_power)


def refuse_converters(group: Group) -> None:
    buses = {member.bus for member in group.members}
    for converter in group.network.all(Converter):
        if buses & set(converter.buses):
            raise InputError(f"{converter.name} ties this grid to another, which these agents cannot see; use a unit.")


def fill(block: type[Block], attachment: Attachment, row: int, **cells: Any) -> None:
    """Fill one row of an agent's tables. Text names the signal that feeds an inlet, or that an outlet drives."""
    for key, cell in cells.items():
        field = block.fields[key]
        if isinstance(cell, str):
            wires = attachment.outputs if field.role.value == "outlet" else attachment.inputs
            wires[f"{key}[{row}]"] = cell
        elif cell is not None:
            shape = [size if isinstance(size, int) else attachment.values[str(size)] for size in field.shape]
            attachment.values.setdefault(key, np.full(shape, field.default, field.dtype))[row] = cell


class UnitsAgent(Scheme):
    """A bus's agent, with a row for each unit there."""

    room: int = param("", "Rows of its tables; from the network", ge=1)
    unit_count: int = param("", "Units at its bus", ge=0, fixed=True)
    power_scale: float = param("W", "1 pu; by default the total demand", gt=0)
    steered: Bools = param("", "It sets this unit's power", default=False, shape="room", fixed=True)

    unit_online: Bools = inlet("", "Of each unit", default=True, shape="room")
    p_floor: Floats = inlet("W", "Of each unit", default=-LARGE, shape="room")
    p_available: Floats = inlet("W", "Of each unit", default=LARGE, shape="room")
    p_planned: Floats = inlet("W", "Each unit's p_set, read back", default=0.0, shape="room")
    p: Floats = inlet("W", "Of each unit", default=0.0, shape="room")

    p_set: Floats = outlet("W", "For each unit that it steers", shape="room")

    def unit_range(self, k: int) -> tuple[float, float]:
        if not self.unit_online[k]:
            return 0.0, 0.0
        if self.steered[k]:
            return self.p_floor[k], self.p_available[k]
        given = clip(self.p_planned[k], self.p_floor[k], self.p_available[k])
        return given, given

    @classmethod
    def default_members(cls, network: Network) -> list[Any]:
        return list(network.buses)

    @classmethod
    def steers(cls, group: Group, unit: Unit) -> bool:
        return True

    @classmethod
    def check_members(cls, group: Group) -> None:
        if others := [member.name for member in group.members if not isinstance(member, Bus)]:
            raise InputError(f'units: {cls.kind} has an agent at each bus, and {others[0]} is none; write ["bus*"].')
        group.require_one_grid()

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        cls.check_members(group)
        attachments, network = super().configure(group), group.network
        units = at_buses(group, network.units)
        common = {"room": capacity(max(map(len, units + at_buses(group, network.loads))))}
        for attachment, here in zip(attachments, units, strict=True):
            attachment.values |= common | {"unit_count": len(here), "power_scale": power_scale(group)}
            for row, unit in enumerate(here):
                name, steered = unit.name, cls.steers(group, unit)
                fill(cls, attachment, row, steered=steered, p_set=f"{name}.p_set" if steered else None)
                fill(cls, attachment, row, unit_online=f"{name}.online", p=f"{name}.p", p_planned=f"{name}.p_set")
                fill(cls, attachment, row, p_floor=f"{name}.p_floor", p_available=f"{name}.p_available")
        return attachments


class BusAgent(UnitsAgent):
    """It also has a row for each load."""

    load_count: int = param("", "Loads at its bus", ge=0, fixed=True)
    yielding: Bools = param("", "It may serve this load less than its demand", default=False, shape="room", fixed=True)
    least: Floats = param("W", "That each load must be given, if it asks for as much", default=0.0, shape="room")

    load_online: Bools = inlet("", "Of each load", default=True, shape="room")
    demand: Floats = inlet("W", "Each load's `power`", default=0.0, shape="room")
    share: Floats = inlet("", "Each load's `served`, read back", default=1.0, shape="room")

    served: Floats = outlet("", "For each load that yields", shape="room")

    def load_range(self, k: int) -> tuple[float, float]:
        """The least and the most that it may be given, at the nominal voltage."""
        if not self.load_online[k]:
            return 0.0, 0.0
        if self.yielding[k]:
            return min(self.least[k], self.demand[k]), self.demand[k]
        return self.share[k] * self.demand[k], self.share[k] * self.demand[k]

    def take_over(self) -> None:
        """In the first round it starts from what the plant has."""
        if self.rounds == 0:
            for k in range(self.room):
                self.p_set[k], self.served[k] = self.p_planned[k], self.share[k]

    @classmethod
    def yields(cls, group: Group, load: Load) -> bool:
        return not load.vital and not math.isnan(load.power_min)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments = super().configure(group)
        for attachment, here in zip(attachments, at_buses(group, group.network.loads), strict=True):
            attachment.values["load_count"] = len(here)
            for row, load in enumerate(here):
                name, yields = load.name, cls.yields(group, load)
                fill(cls, attachment, row, yielding=yields, served=f"{name}.served" if yields else None)
                fill(cls, attachment, row, load_online=f"{name}.online", demand=f"{name}.power", share=f"{name}.served")
                fill(cls, attachment, row, least=0.0 if math.isnan(load.power_min) else load.power_min)
        return attachments


class LinesAgent(BusAgent):
    """It solves its part of the network's equations, so every bus needs one, and each line a link beside it."""

    ways: int = param("", "Rows of its table of lines; from the network", ge=1)
    line_count: int = param("", "Lines at its bus", ge=0, fixed=True)
    line_slot: Ints = param("", "The neighbour at each line's far end", default=UNREACHED, shape="ways", fixed=True)
    line_closed: Bools = inlet("", "Of each line", default=False, shape="ways")

    def is_blind(self) -> bool:
        """A line has closed that it cannot take into account."""
        blind = False
        for k in range(self.line_count):
            blind = blind or (self.line_closed[k] and self.line_slot[k] == UNREACHED)
        return blind

    def lacks_a_neighbour(self) -> bool:
        lacking = self.is_blind()
        for k in range(self.line_count):
            lacking = lacking or (self.line_closed[k] and not self.heard(self.line_slot[k]))
        return lacking

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments, network, graph = super().configure(group), group.network, group.graph
        assert graph
        numbers = {member.bus: number for number, member in enumerate(group.members)}
        lines = at_buses(group, network.lines)
        ways = capacity(max(map(len, lines)), graph.slots)
        for member, attachment, here, around in zip(group.members, attachments, lines, graph.neighbours, strict=True):
            attachment.values |= {"ways": ways, "line_count": len(here)}
            for row, line in enumerate(here):
                far = network.buses[sum(line.buses) - member.bus]
                if line.closed and far.bus not in numbers:
                    raise InputError(f"units: {cls.kind} needs an agent at every bus of the grid; add {far.name}.")
                if line.closed and numbers[far.bus] not in around:
                    raise InputError(
                        f"communication: {line.name} joins {member.name} and {far.name}, so their agents need a link. "
                        'Use graph = "electrical".'
                    )
                slot = around.index(numbers[far.bus]) if numbers.get(far.bus) in around else UNREACHED
                fill(cls, attachment, row, line_slot=slot, line_closed=f"{line.name}.closed")
        return attachments
