"""Describes the remote part of a scenario in the terms of `firmware_ports`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from firmware_ports.design import CanEntry, CanMessage, Design, Instance, Place, Port
from firmware_ports.generator import Precision
from gridstep_core.signals import Signal
from hil.bus import CONTROL_COUNT, TICK
from hil.ports import Uart
from hil.remote import Channel, RemotePart

if TYPE_CHECKING:
    from gridstep.scenario.links.can import CanLink

NO_LIMIT = 2**63


def design_of(part: RemotePart) -> Design:
    """Without a limit on overruns: where Gridstep starts the device, the host judges its timing."""

    def place(signal: Signal) -> Place:
        return Place(*part.locate(signal), signal.data.size)

    def port(channel: Channel) -> Port:
        return Port(channel.signal.name, place(channel.signal), channel.low, channel.high, channel.safe)

    return Design(
        name=part.name,
        precision=Precision(part.precision),
        step_ns=part.timebase.step_ns,
        every_steps=part.every_steps,
        instances={task.name: Instance(task.record, task.every_steps // part.every_steps) for task in part.tasks},
        wires=[(place(wire.source), place(wire.target)) for wire in part.wires if wire.source.data.size],
        inputs=list(map(port, part.inputs)),
        outputs=list(map(port, part.outputs)),
        input_bytes=part.input_bytes,
        output_bytes=part.output_bytes,
        map_hash=part.map_hash,
        setup_hash=part.setup_hash,
        budget_ns=part.period_ns,
        max_overruns_in_a_row=NO_LIMIT,
        baud=Uart().baud,
    )


def can_messages(link: CanLink) -> list[CanMessage]:
    messages = []
    for to_device, carriers in link.by_direction.items():
        channels = link.part.inputs if to_device else link.part.outputs
        places = [("control", index, 0) for index in range(CONTROL_COUNT)]
        places += [("value", index, j) for index, each in enumerate(channels) for j in range(each.signal.data.size)]
        for carrier in sorted(carriers, key=lambda carrier: carrier.has_tick):  # the tick closes a round
            message, named = carrier.message, carrier.message.get_signal_by_name
            entries = [_entry(named(name), ("selector", value, 0), None) for name, value in carrier.selectors.items()]
            entries += [_entry(named(carrier.tick_copy), places[TICK], None)] if carrier.tick_copy else []
            entries += [_entry(binding.signal, places[binding.place], binding.factor) for binding in carrier.bindings]
            frame = (message.frame_id, message.is_extended_frame, message.is_fd, message.length)
            messages.append(CanMessage(message.name, *frame, to_device, entries))
    return messages


def _entry(signal: Any, place: tuple[Any, int, int], to_si: float | None) -> CanEntry:
    """Without a factor to SI, the value is the raw one."""
    return CanEntry(
        *place,
        start=signal.start,
        length=signal.length,
        big_endian=signal.byte_order == "big_endian",
        coding="float" if signal.is_float else "signed" if signal.is_signed else "unsigned",
        scale=1.0 if to_si is None else float(signal.scale * to_si),
        offset=0.0 if to_si is None else float(signal.offset * to_si),
    )
