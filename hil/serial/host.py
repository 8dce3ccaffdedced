"""The host's end. Steps and answers go through the port from within the compiled loop."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

from gridstep_core import system
from gridstep_core.errors import Fault
from gridstep_core.fields import scratch
from gridstep_core.loop import clock
from gridstep_core.memory import U8, address_of, view
from hil.link_end import DEVICE_TIME, LinkEnd
from hil.packing import I32
from hil.ports import Port
from hil.serial import frames
from hil.serial.frames import FAULT_BYTES, FRAMER, HEADER_BYTES, STATUS_BYTES, U16, U32, Framer
from hil.serial.handshake import Handshake
from hil.serial.session import Session
from hil.stepper import Status

_DEAD_PORT_NAP_NS = 1_000_000
_UNKNOWN_STATUS = 256


class SerialEnd(LinkEnd):
    """A link over a serial port or UDP."""

    kind = "serial_link"
    as_doubles = False

    framer: int = scratch("", "Address of the table that frames the link's bytes")
    input_bytes: int = scratch("", "Number of bytes in the payload of a step")
    output_bytes: int = scratch("", "Number of bytes of outputs in an answer")

    open_port: Callable[[], Port]
    hints: tuple[str, str]  # for a port that sends garbage, and for a silent one
    _session: Session | None = None

    def transmit(self, loop: Any, is_new: bool) -> None:
        framer = view(self.framer, 1, FRAMER)[0]
        if is_new:  # what is left of the last frame is dropped, and the zero in front of this one ends it
            frames.seal(framer, frames.STEP, self.tick, self.input_bytes)
        elif framer.out_start == framer.out_end:
            framer.out_start = 0
        frames.write_some(framer)

    def collect(self, loop: Any, deadline_ns: int) -> bool:
        framer = view(self.framer, 1, FRAMER)[0]
        is_sending = framer.out_start < framer.out_end
        events = system.READABLE | (system.WRITABLE if is_sending else 0)
        if deadline_ns:
            may_spin = loop.spin_ns >= frames.SPIN_NS and not loop.simulated_clock  # SCHED_FIFO has to sleep
            came = frames.spin(framer, events, deadline_ns, loop.timespec) if may_spin else 0
            events = came if came else clock.await_file(loop, framer.file, events, deadline_ns)
        if events & system.WRITABLE and is_sending:
            frames.write_some(framer)
        if not events & ~system.WRITABLE:
            return False
        if not frames.read_chunk(framer):
            if deadline_ns:
                clock.nap(loop, min(max(deadline_ns - clock.now_ns(loop), 0), _DEAD_PORT_NAP_NS))
            return False
        while not self.fault:
            length = frames.next_frame(framer)
            if not length:
                break
            if view(framer.frame, 1, U8)[0] == frames.ANSWER:
                self.take_answer(loop, framer, length - HEADER_BYTES - STATUS_BYTES)
        return True

    def take_answer(self, loop: Any, framer: Any, body_bytes: int) -> None:
        tick = self.tick + frames.ticks_since(framer.frame, self.tick)
        status, body = int(view(framer.frame + HEADER_BYTES, 1, U8)[0]), framer.frame + HEADER_BYTES + STATUS_BYTES
        expected_bytes = self.output_bytes if status == 0 else FAULT_BYTES if status == Status.FAULT.value else 0
        if body_bytes != expected_bytes:
            framer.rejected_count += 1
        elif not self.answered < tick <= self.tick:
            return
        elif status == Status.FAULT.value:
            self.fault, self.culprit, self.code = status, view(body, 1, U16)[0], view(body + 2, 1, I32)[0]
        elif status:
            self.fault = status if status < Status.FAULT.value else _UNKNOWN_STATUS
        elif self.accept(loop, tick, body):
            compute_ns = view(framer.frame + HEADER_BYTES + 1, 1, U32)[0]
            if compute_ns:
                self.measure(DEVICE_TIME, 0 + int(compute_ns))
                self.overrun_count += int(compute_ns > self.budget_ns)

    def identify(self) -> tuple[int, int] | None:
        """Return the hashes of the device's map and setup without starting it, or None if it cannot be asked."""
        with contextlib.suppress(Fault), contextlib.closing(self.open_port()) as port:
            return Handshake(self, port).identify()
        return None

    def connect(self, stopping: Callable[[], bool]) -> None:
        self.input_bytes, self.output_bytes = self.part.input_bytes, self.part.output_bytes
        session = self._session = Session(self, self.open_port())
        self._framer = Framer(max(self.input_bytes, self.output_bytes + STATUS_BYTES), session.port.file)
        self.framer, self.payload = address_of(self._framer.memory), self._framer.table.message + HEADER_BYTES
        session.open(self._framer, self.hints, stopping)
        self.watch_arrivals(session.port.file)

    def make_safe(self) -> None:
        if self._session:
            self._session.send_safe()

    def disconnect(self) -> None:
        if self._session:
            self._framer.table.file = -1  # a loop that was stuck must not write to whatever gets this number next
            self._session.close()

    def line_figures(self) -> dict[str, Any]:
        port = self._session.device_port if self._session else None
        return {
            "retries": int(self.retry_count),
            "rejected": int(self._framer.table.rejected_count) if port else 0,
            "reconnects": port.reconnects if port else 0,
            "saturated": {},
            "notes": list(port.notes) if port else [],
        }
