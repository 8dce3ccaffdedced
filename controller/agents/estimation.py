"""The first stage of voltage regulation in DC feeders: the extremes of the voltage, and the converter. Said 3.3."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

from controller.agents.bus import UnitsAgent, fill
from controller.agents.feeders import Feeders, dc_bus, substation
from controller.agents.scheme import clip
from controller.agents.sweeps import PAYLOAD, Sweeper
from controller.group import Attachment, Group
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, Ints, inlet, outlet, param, state
from plant.network.model import Network
from plant.network.units import Battery, Control, Converter, Unit

VOLTAGE, OUTFLOW = PAYLOAD + 4, PAYLOAD + 5  # of a message: measured when the token came
WHOLE, FIRST, SECOND, LAST_BUT_ONE = range(4)  # resistances from its bus along a segment


def lowest_between(v: float, i: float, v_far: float, i_far: float, along: Floats) -> float:
    """A lower bound for a dip inside a segment, from the voltages and the currents into it at both ends.

    Loads bend the profile upwards, so it lies above the tangent at each end. The bus next to each end is known.
    """
    far_start = v_far - i_far * along[WHOLE]
    crossing = (v - far_start) / (i + i_far) if i + i_far > 0.0 else 0.0
    place = clip(crossing, along[SECOND], along[LAST_BUT_ONE])
    return max(v - i * place, far_start + i_far * place)


class FeederAgent(Sweeper, UnitsAgent):
    """Voltages are deviations from nominal and currents are powers at the nominal voltage, all in pu."""

    v_nominal: float = param("V", "Of its bus", gt=0)
    v_min: float = param("V", "By default its bus's", ge=0)
    v_max: float = param("V", "By default its bus's", gt=0)
    margin: float = param("", "It aims this far inside the band, in pu", default=0.001, ge=0, lt=0.5)
    pull: float = param("", "Rise of its voltage when all units go from nothing to their rating", default=0.0, ge=0)
    zone: Ints = param("", "Each neighbour's feeder; 0 for the converter", default=0, shape="slots", fixed=True)
    inner: Ints = param("", "Buses on the way to each neighbour; -1 without a line", default=-1, shape="slots")
    along: Floats = param("", "Resistance to its end, 1st, 2nd and last bus but one", default=0.0, shape=("slots", 4))
    line_gain: Floats = param("", "From `line_i` to the current towards each neighbour", default=0.0, shape="slots")

    v: float = inlet("V", "Of its bus")
    line_i: Floats = inlet("A", "Of a line towards each neighbour", default=0.0, shape="slots")
    v_planned: float = inlet("V", "The converter's set-point, read in the first round", default=0.0)

    v_converter: float = outlet("V", "The converter's set-point; only its own agent's counts")

    measured_in: int = state("", "The cycle and the tree of its measurements", default=-1)
    voltage: float = state("", "As measured")
    injected: float = state("", "By the units that it steers, as measured")
    rise_to: Floats = state("", "Of the voltage to each neighbour, as last known", shape="slots")
    allowance: float = state("", "For the neighbours that are silent")

    def measure(self) -> None:
        """Once in each cycle, while nobody acts. Call it after `sweep`, so that it goes out with the token."""
        tree = self.cycle + (self.leader << 20)
        if self.measured_in == tree:
            return
        self.measured_in, self.voltage, self.injected = tree, self.v / self.v_nominal - 1.0, 0.0
        for k in range(self.unit_count):
            if self.steered[k]:
                self.injected += self.p[k] / self.power_scale / max(1.0 + self.voltage, 0.1)
        for slot in range(self.degree):
            self.outbox[slot, VOLTAGE] = self.voltage
            self.outbox[slot, OUTFLOW] = self.line_gain[slot] * self.line_i[slot] * self.v_nominal / self.power_scale

    def ceiling(self) -> float:
        return self.v_max / self.v_nominal - 1.0 - self.margin - self.allowance

    def allow_for_the_silent(self) -> None:
        """It stays as far below the limit as a neighbour was above it when that one last spoke."""
        self.allowance = 0.0
        for slot in range(self.degree):
            if self.in_step_with(slot):
                self.rise_to[slot] = self.inbox[slot, VOLTAGE] - self.voltage
            elif self.inner[slot] >= 0 and self.rank != 0:
                self.allowance = max(self.allowance, self.rise_to[slot])

    def floor(self) -> float:
        return self.v_min / self.v_nominal - 1.0 + self.margin

    def footroom(self) -> float:
        """Of its own bus and of those without an agent around it."""
        lowest = self.voltage
        for slot in range(self.degree):
            along, message, i = self.along[slot], self.inbox[slot], self.outbox[slot, OUTFLOW]
            if self.inner[slot] >= 0:
                lowest = min(lowest, self.voltage - i * along[FIRST])
            if self.inner[slot] > 0 and not self.in_step_with(slot):
                lowest = min(lowest, self.voltage - i * along[WHOLE])
            elif self.inner[slot] > 2:
                lowest = min(lowest, lowest_between(self.voltage, i, message[VOLTAGE], message[OUTFLOW], along))
        return lowest - self.floor()

    @classmethod
    def default_members(cls, network: Network) -> list[Any]:
        return [network.buses[bus] for bus in sorted(Feeders(network, substation(network)).stations(set()))]

    @classmethod
    def steers(cls, group: Group, unit: Unit) -> bool:
        return unit.control == Control.POWER and unit.p_max < math.inf and not isinstance(unit, Battery | Converter)

    @classmethod
    def converter(cls, group: Group) -> Unit:
        subgrid = next(buses for buses in group.network.subgrids() if group.members[0].bus in buses)
        return substation(group.network, set(subgrid))

    @classmethod
    def preferred_root(cls, group: Group) -> int:
        return [member.bus for member in group.members].index(dc_bus(cls.converter(group)))

    @classmethod
    def check_members(cls, group: Group) -> None:
        super().check_members(group)
        feeders, listed = Feeders(group.network, cls.converter(group)), {member.bus for member in group.members}
        if dead := sorted(listed - set(feeders.buses)):
            raise InputError(f"units: no closed line leads to {group.network.name_buses(dead)}; leave it out.")
        if missing := sorted(feeders.stations(listed) - listed):
            names = group.network.name_buses(missing)
            raise InputError(f"units: each unit, junction and end of a feeder needs an agent; add {names}.")

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments, network, graph = super().configure(group), group.network, group.graph
        assert graph
        converter, members = cls.converter(group), group.members
        feeders, numbers = Feeders(network, converter), {member.bus: k for k, member in enumerate(members)}
        ratings: dict[int, float] = defaultdict(float)
        for unit in network.units:
            ratings[unit.bus] += unit.p_max / members[0].voltage if cls.steers(group, unit) else 0.0
        zones, pulls, stations = feeders.zones(), feeders.rise(ratings), set(numbers)
        for bus, attachment, around in zip(members, attachments, graph.neighbours, strict=True):
            attachment.values |= {"v_nominal": bus.voltage, "v_min": bus.v_min, "v_max": bus.v_max}
            attachment.values |= {"slots": graph.slots, "pull": max(pulls[bus.bus], 0.0) / bus.voltage}
            for slot, far in enumerate(members[number] for number in around):
                if zones[bus.bus] and zones[far.bus] not in (0, zones[bus.bus]):
                    raise InputError(
                        f"communication: {bus.name} and {far.name} are on separate feeders; remove their link."
                    )
                fill(cls, attachment, slot, zone=zones[far.bus])
            for segment in feeders.segments(bus.bus, stations):
                if numbers[segment.buses[-1]] not in around:
                    ends = f"{bus.name} and {network.buses[segment.buses[-1]].name}"
                    raise InputError(f'communication: {ends} are next along a feeder; use graph = "electrical".')
                parts = [r * attachment.values["power_scale"] / bus.voltage**2 for r in segment.resistances]
                slot, line = around.index(numbers[segment.buses[-1]]), segment.first_line
                gain = (1 if line.bus == bus.bus else -1) * line.resistance / segment.resistances[0]
                fill(cls, attachment, slot, along=(sum(parts), parts[0], sum(parts[:2]), sum(parts[:-2])))
                fill(cls, attachment, slot, inner=len(parts) - 1, line_gain=gain, line_i=f"{line.name}.i")
        setting = f"{converter.name}.{'v_dc_set' if isinstance(converter, Converter) else 'v_set'}"
        root = attachments[numbers[feeders.root]]
        root.inputs["v_planned"] = root.outputs["v_converter"] = setting
        return attachments
