"""The host's frames before the first step and after the last, each repeated until it is answered."""

from __future__ import annotations

import secrets
import time
from collections.abc import Callable

import numpy as np

from gridstep_core.errors import Fault
from gridstep_core.memory import U8
from gridstep_core.units import format_quantity
from hil.link_end import LinkEnd
from hil.ports import Port
from hil.serial import frames
from hil.serial.code_hash import code_hashes
from hil.serial.frames import STATUS_BYTES, Framer

_REPEAT_S = 0.05
_NO_MAP = 0  # a device does not start on a HELLO with a hash other than its own
_MOST_DECODED_BYTES = 4096  # of one read, beyond an answer's length: decoding in Python is slow


class Handshake:
    def __init__(self, link: LinkEnd, port: Port) -> None:
        self._link, self._port = link, port
        self._framer = Framer(max(link.part.input_bytes, link.part.output_bytes + STATUS_BYTES))
        self._heard_bytes, self._heard_types = 0, set[int]()
        self._repeat_s = _REPEAT_S + 2 * link.rules.wire_time_s
        self._safe_frame = b""
        self.session = 0
        self.is_greeted = False
        self.notes: list[str] = []

    def open(self, garbage_hint: str, silence_hint: str, stopping: Callable[[], bool]) -> bool:
        """False if it was stopped."""
        link, go_on = self._link, self._link.connecting(stopping)
        if self._greet(go_on) and (not link.reads_first or (self._read_plant(go_on) and self._greet(go_on))):
            return True
        if stopping():
            return False
        waited, label = format_quantity(link.rules.connect_timeout_s, "s"), link.label
        if self.is_greeted:
            raise Fault(f"{label} answered the handshake, but no step in {waited}. Check its firmware.")
        if frames.HELLO in self._heard_types:
            raise Fault(f"{label} sends back what it is sent. Remove the loopback, or switch its echo off.")
        if self._heard_bytes and not self._heard_types:
            raise Fault(f"{label} sent {self._heard_bytes:,} bytes in {waited}, but no valid frame. {garbage_hint}")
        raise Fault(f"{label} is silent: no answer to the handshake in {waited}. {silence_hint}")

    def _ask(
        self, frame: bytes, answer: tuple[int, int], repeat_s: float, go_on: Callable[[], bool], sent_s: float = 0.0
    ) -> bytes | None:
        """The payload of the frame with the type and sequence in `answer`."""
        while go_on():
            if time.monotonic() - sent_s >= repeat_s:
                self._port.write(frame, repeat_s)
                sent_s = time.monotonic()
            data = self._port.read(_REPEAT_S)
            self._heard_bytes += len(data)
            newest = data[-_MOST_DECODED_BYTES - self._framer.table.capacity :]
            for frame_type, sequence, payload in self._framer.decode(newest):
                self._heard_types.add(frame_type)
                if (frame_type, sequence) == answer:
                    return payload
        return None

    def _greet(self, go_on: Callable[[], bool]) -> bool:
        link, part, rules = self._link, self._link.part, self._link.rules
        watchdog_ms = min(max(round(1e3 * (rules.max_age_s if link.is_real_time else rules.timeout_s)), 1), 2**31)
        fields = (frames.VERSION, link.is_real_time, part.map_hash, part.setup_hash, watchdog_ms, part.period_ns)
        self.session = secrets.randbits(32)
        hello = self._framer.encode(frames.HELLO, self.session, frames.HELLO_PAYLOAD.pack(*fields))
        if not (welcome := self._ask(hello, (frames.WELCOME, self.session), _REPEAT_S, go_on)):
            return False
        self._compare(welcome)
        self.is_greeted = True
        return True

    def identify(self) -> tuple[int, int] | None:
        """Return the device's map hash and setup hash, or None if it gives none. The device's state stays as it is."""
        link, session = self._link, secrets.randbits(32)
        payload = frames.HELLO_PAYLOAD.pack(frames.VERSION, 0, _NO_MAP, 0, 1, link.part.period_ns)
        hello = self._framer.encode(frames.HELLO, session, payload)
        welcome = self._ask(hello, (frames.WELCOME, session), _REPEAT_S, link.connecting(lambda: False))
        if not welcome or welcome[0] != frames.VERSION or len(welcome) < frames.WELCOME_PAYLOAD.size:
            return None
        _, map_hash, setup_hash, _, _ = frames.WELCOME_PAYLOAD.unpack_from(welcome)
        return map_hash, setup_hash

    def _compare(self, welcome: bytes) -> None:
        part = self._link.part
        if welcome[0] != frames.VERSION or len(welcome) < frames.WELCOME_PAYLOAD.size:
            raise Fault(
                f"the device speaks version {welcome[0]} of the protocol, and this Gridstep version {frames.VERSION}; "
                "build its firmware again."
            )
        _, map_hash, setup_hash, input_bytes, output_bytes = frames.WELCOME_PAYLOAD.unpack_from(welcome)
        text, _, hashes = welcome[frames.WELCOME_PAYLOAD.size :].partition(b"\0")
        name = "".join(chr(byte) for byte in text[:32] if 32 <= byte < 127)
        device = f"the device '{name}'" if name else "the device"
        if (map_hash, input_bytes, output_bytes) != (part.map_hash, part.input_bytes, part.output_bytes):
            raise Fault(
                f"{device} has another signal map: hash {map_hash:08x}, {input_bytes} bytes in and {output_bytes} out, "
                f"against the scenario's {part.map_hash:08x}, {part.input_bytes} and {part.output_bytes}. "
                "It was built from another scenario. `gridstep check` prints the map; build the device from this one."
            )
        if setup_hash not in (0, part.setup_hash):
            raise Fault(
                f"{device} was built with other parameters or safe values than the scenario has now "
                f"(setup hash {setup_hash:08x}, not {part.setup_hash:08x}); build it again."
            )
        if len(hashes) >= frames.CODE_HASHES.size and any(hashes):
            self._compare_code(device, *frames.CODE_HASHES.unpack_from(hashes))

    def _compare_code(self, device: str, user_hash: int, gridstep_hash: int) -> None:
        ours = code_hashes(task.record.block for task in self._link.part.tasks)
        if user_hash != ours.user:
            raise Fault(
                f"{device} was built from other code than the blocks have now: a step, a `setup` or something that "
                f"they call was edited (code hash {user_hash:08x}, not {ours.user:08x}). Build and flash it again."
            )
        if gridstep_hash != ours.gridstep:
            self.notes = [
                f"{device} was built with another version of Gridstep's own control code, so its results may differ "
                "from a software run's. Build and flash it again to bring it up to date."
            ]

    def _read_plant(self, go_on: Callable[[], bool]) -> bool:
        """Tick 0 runs no plant. It starts the watchdog, though, so the run itself needs a new session."""
        link = self._link
        step = self._framer.encode(frames.STEP, 0, link.sending.safe_payload())
        if (answer := self._ask(step, (frames.ANSWER, 0), self._repeat_s, go_on)) is None:
            return False
        if len(answer) != STATUS_BYTES + link.part.output_bytes or answer[0]:
            raise Fault(f"{link.label} answered its first step without its outputs. Check its firmware.")
        link.start_from(np.frombuffer(answer[STATUS_BYTES:], U8).copy())
        return True

    def send_safe(self) -> None:
        """Once, and without waiting."""
        self._safe_frame = self._framer.encode(frames.SAFE, self.session, self._link.sending.safe_payload())
        self._port.discard_unsent()
        self._port.write(self._safe_frame, 0.0)

    def confirm_safe(self) -> bool:
        link, start_s = self._link, time.monotonic()

        def go_on() -> bool:
            return time.monotonic() < start_s + link.rules.safe_wait_s and not link.why_gone

        return self._ask(self._safe_frame, (frames.SAFE_ACK, self.session), self._repeat_s, go_on, start_s) is not None
