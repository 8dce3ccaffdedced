"""The first stage of voltage regulation in DC feeders: finding the extreme voltages [Said 2016, sec. 3.3]."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

from controller.agents.bus import UnitsAgent, set_row
from controller.agents.feeders import Feeders, dc_bus, substation
from controller.agents.spanning_tree import PAYLOAD, TreeAgent
from controller.group import Attachment, Group
from gridstep_core.control.limits import clamp
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, Ints, inlet, outlet, param, state
from plant.network.model import Network
from plant.network.units import Battery, Control, Converter, Unit

VOLTAGE, OUTFLOW = PAYLOAD + 4, PAYLOAD + 5  # of a message: measured when the token came
WHOLE, FIRST, SECOND, LAST_BUT_ONE = range(4)  # resistances from its bus along a segment


def lowest_between(v: float, i: float, v_far: float, i_far: float, along: Floats) -> float:
    """Return a lower bound on the voltage inside a segment, from the voltage and the inflow at both ends.

    Loads bend the profile upwards, so it lies above the tangent at each end. The bus next to each end is known.
    """
    far_start = v_far - i_far * along[WHOLE]
    crossing = (v - far_start) / (i + i_far) if i + i_far > 0.0 else 0.0
    place = clamp(crossing, along[SECOND], along[LAST_BUT_ONE])
    return max(v - i * place, far_start + i_far * place)


class FeederAgent(TreeAgent, UnitsAgent):
    """An agent on a DC feeder. Its voltages are deviations from nominal, and all its values are in pu."""

    v_nominal: float = param("V", "Nominal voltage of the bus", gt=0, fixed=True)
    v_min: float = param("V", "Lowest permitted voltage; by default the bus's", ge=0)
    v_max: float = param("V", "Highest permitted voltage; by default the bus's", gt=0)
    margin: float = param(
        "", "Distance that the agents keep from the voltage limits, in pu", default=0.001, ge=0, lt=0.5
    )
    pull: float = param(
        "", "Rise of the bus's voltage when all units go from zero to their rating, in pu", default=0.0, ge=0
    )
    zone: Ints = param(
        "", "Number of each neighbour's feeder; 0 for the converter's bus", default=0, shape="slots", fixed=True
    )
    inner: Ints = param(
        "", "Number of buses between this one and each neighbour; -1 without a line", default=-1, shape="slots"
    )
    along: Floats = param(
        "",
        "Resistance towards each neighbour, in pu: in all, and to the first, second and last but one bus",
        default=0.0,
        shape=("slots", 4),
    )
    line_gain: Floats = param(
        "", "Factor from `line_i` to the current towards each neighbour", default=0.0, shape="slots"
    )

    v: float = inlet("V", "Measured voltage of the bus")
    line_i: Floats = inlet("A", "Measured current of a line towards each neighbour", default=0.0, shape="slots")
    v_planned: float = inlet("V", "Voltage set-point of the converter, read in the first round", default=0.0)

    v_converter: float = outlet("V", "New voltage set-point of the converter; used only at the converter's bus")

    measured_in: int = state("", "Cycle and tree in which the measurements were taken", default=-1)
    voltage: float = state("", "Measured deviation of the voltage from nominal, in pu")
    injected: float = state("", "Measured current of the dispatched units, in pu")
    neighbour_rise: Floats = state("", "Last known rise of the voltage to each neighbour, in pu", shape="slots")
    silence_margin: float = state("", "Extra margin below the upper limit for silent neighbours, in pu")

    def measure(self) -> None:
        """Sample the measurements once in each cycle. Call this after `sweep`, so that they go out with the token."""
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

    def upper_limit(self) -> float:
        return self.v_max / self.v_nominal - 1.0 - self.margin - self.silence_margin

    def update_silence_margin(self) -> None:
        """Lower this bus's upper limit by as much as a silent neighbour's voltage was last above its own."""
        self.silence_margin = 0.0
        for slot in range(self.degree):
            if self.is_in_same_cycle(slot):
                self.neighbour_rise[slot] = self.inbox[slot, VOLTAGE] - self.voltage
            elif self.inner[slot] >= 0 and self.rank != 0:
                self.silence_margin = max(self.silence_margin, self.neighbour_rise[slot])

    def lower_limit(self) -> float:
        return self.v_min / self.v_nominal - 1.0 + self.margin

    def lower_margin(self) -> float:
        """Return the margin above the lower limit, of this bus and of the buses without an agent around it."""
        lowest = self.voltage
        for slot in range(self.degree):
            along, message, i = self.along[slot], self.inbox[slot], self.outbox[slot, OUTFLOW]
            if self.inner[slot] >= 0:
                lowest = min(lowest, self.voltage - i * along[FIRST])
            if self.inner[slot] > 0 and not self.is_in_same_cycle(slot):
                lowest = min(lowest, self.voltage - i * along[WHOLE])
            elif self.inner[slot] > 2:
                lowest = min(lowest, lowest_between(self.voltage, i, message[VOLTAGE], message[OUTFLOW], along))
        return lowest - self.lower_limit()

    @classmethod
    def default_members(cls, network: Network) -> list[Any]:
        return [network.buses[bus] for bus in sorted(Feeders(network, substation(network)).agent_buses(set()))]

    @classmethod
    def dispatches(cls, group: Group, unit: Unit) -> bool:
        return unit.control == Control.POWER and unit.p_max < math.inf and not isinstance(unit, Battery | Converter)

    @classmethod
    def converter(cls, group: Group) -> Unit:
        subgrid = group.network.subgrid_of(group.members[0].bus)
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
        if missing := sorted(feeders.agent_buses(listed) - listed):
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
            ratings[unit.bus] += unit.p_max / members[0].voltage if cls.dispatches(group, unit) else 0.0
        zones, rises, agent_buses = feeders.zones(), feeders.rise(ratings), set(numbers)
        for bus, attachment, around in zip(members, attachments, graph.neighbours, strict=True):
            attachment.values |= {"v_nominal": bus.voltage, "v_min": bus.v_min, "v_max": bus.v_max}
            attachment.values |= {"slots": graph.slots, "pull": max(rises[bus.bus], 0.0) / bus.voltage}
            for slot, far in enumerate(members[number] for number in around):
                if zones[bus.bus] and zones[far.bus] not in (0, zones[bus.bus]):
                    raise InputError(
                        f"communication: {bus.name} and {far.name} are on separate feeders; remove their link."
                    )
                set_row(cls, attachment, slot, zone=zones[far.bus])
            for segment in feeders.segments(bus.bus, agent_buses):
                if numbers[segment.buses[-1]] not in around:
                    ends = f"{bus.name} and {network.buses[segment.buses[-1]].name}"
                    raise InputError(f'communication: {ends} are next along a feeder; use graph = "electrical".')
                parts = [r * attachment.values["power_scale"] / bus.voltage**2 for r in segment.resistances]
                slot, line = around.index(numbers[segment.buses[-1]]), segment.first_line
                gain = (1 if line.bus == bus.bus else -1) * line.resistance / segment.resistances[0]
                set_row(cls, attachment, slot, along=(sum(parts), parts[0], sum(parts[:2]), sum(parts[:-2])))
                set_row(cls, attachment, slot, inner=len(parts) - 1, line_gain=gain, line_i=f"{line.name}.i")
        setting = f"{converter.name}.{'v_dc_set' if isinstance(converter, Converter) else 'v_set'}"
        root = attachments[numbers[feeders.root]]
        root.inputs["v_planned"] = root.outputs["v_converter"] = setting
        return attachments
