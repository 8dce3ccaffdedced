"""What a serial link does outside the loop: handshake, heartbeat, replugging, injected faults and safe values."""

from __future__ import annotations

import contextlib
import random
import secrets
import select
import socket
import threading
import time
from collections.abc import Callable

from gridstep_core.errors import Fault
from gridstep_core.units import format_quantity
from hil.faults import FaultyLine, Line, flip_bits
from hil.link_end import LinkEnd
from hil.ports import Port
from hil.serial import frames
from hil.serial.frames import Framer

_REPEAT_S = 0.05
_KEEP_EVERY_S = 0.02
_WRITE_S = 0.25
_MOST_DECODED_BYTES = 4096  # of one read, before the run: decoding in Python is slow


class _PortLine(Line[bytes]):
    """Cuts a port's bytes into frames. It stops waiting when `other` has something to read."""

    def __init__(self, port: Port, other: Port) -> None:
        self._port, self._rest = port, b""
        self._poll = select.poll()
        self._poll.register(port.file, select.POLLIN)
        self._poll.register(other.file, select.POLLIN)

    def put(self, frame: bytes) -> None:
        self._port.write(frame, _WRITE_S)

    def get(self, timeout_s: float) -> list[bytes]:
        ready = dict(self._poll.poll(1e3 * timeout_s))
        data = self._port.read(0.001) if self._port.file in ready else b""
        *whole, rest = (self._rest + data).split(b"\0")
        self._rest = rest[-2 * frames.MAX_PAYLOAD_BYTES :]
        return [b"\0" + frame + b"\0" for frame in whole if frame]

    def corrupt(self, frame: bytes, chance: random.Random) -> bytes:
        return flip_bits(frame, chance)


class Session:
    """With injected faults, `port` is one end of a socket pair, and a thread relays to the device's port."""

    def __init__(self, link: LinkEnd, device_port: Port) -> None:
        self._link = link
        self.port = self.device_port = device_port
        self._number = secrets.randbits(32)
        self._framer = Framer(max(link.part.input_bytes, link.part.output_bytes + frames.STATUS_BYTES))
        self._repeat_s = _REPEAT_S + 2 * link.rules.wire_time_s
        self._is_greeted = False
        self._safe_frame = b""
        self._closing = threading.Event()
        self._cleanup = contextlib.ExitStack()
        self._cleanup.callback(device_port.close)
        if link.injector:
            self.port, far_end = (Port(end.detach(), device_port.label) for end in socket.socketpair())
            self._cleanup.callback(self.port.close)
            self._cleanup.callback(far_end.close)
            device = FaultyLine(_PortLine(device_port, far_end), link.injector)
            self._start(lambda: self._relay(_PortLine(far_end, far_end), device))

    def open(self, loop_framer: Framer, garbage_hint: str, stopping: Callable[[], bool]) -> None:
        link = self._link
        link.label = f"the {link.stand_in.name} device" if link.stand_in else self.port.label
        if self._greet(garbage_hint, stopping):
            self._start(lambda: self._keep(loop_framer))

    def _start(self, work: Callable[[], None]) -> None:
        thread = threading.Thread(target=work, name="gridstep-serial", daemon=True)
        thread.start()
        self._cleanup.callback(thread.join)

    def _greet(self, garbage_hint: str, stopping: Callable[[], bool]) -> bool:
        link, part, rules = self._link, self._link.part, self._link.rules
        watchdog_ms = min(max(round(1e3 * (rules.max_age_s if link.is_paced else rules.timeout_s)), 1), 2**31)
        fields = (frames.VERSION, link.is_paced, part.map_hash, part.setup_hash, watchdog_ms, part.period_ns)
        hello = self._framer.encode(frames.HELLO, self._number, frames.HELLO_PAYLOAD.pack(*fields))
        go_on, heard_bytes, heard_types, sent_s = link.connecting(stopping), 0, set(), 0.0
        while go_on():
            if time.monotonic() - sent_s >= _REPEAT_S:
                self.port.write(hello, 0.0)
                sent_s = time.monotonic()
            data = self.port.read(_REPEAT_S)
            heard_bytes += len(data)
            for frame_type, number, payload in self._framer.decode(data[-_MOST_DECODED_BYTES:]):
                heard_types.add(frame_type)
                if frame_type == frames.WELCOME and number == self._number and payload:
                    self._compare(payload)
                    self._is_greeted = True
                    return True
        if stopping():
            return False
        waited, label = format_quantity(rules.connect_timeout_s, "s"), link.label
        if frames.HELLO in heard_types:
            raise Fault(f"{label} sends back what it is sent. Remove the loopback, or switch its echo off.")
        if heard_bytes and not heard_types:
            raise Fault(f"{label} sent {heard_bytes:,} bytes in {waited}, but no valid frame. {garbage_hint}")
        raise Fault(
            f"{label} is silent: no answer to the handshake in {waited}. "
            "Check that the device is powered, wired, and running its firmware."
        )

    def _compare(self, welcome: bytes) -> None:
        part = self._link.part
        if welcome[0] != frames.VERSION or len(welcome) < frames.WELCOME_PAYLOAD.size:
            raise Fault(
                f"the device speaks version {welcome[0]} of the protocol, and this Gridstep version {frames.VERSION}; "
                "build its firmware again."
            )
        _, map_hash, setup_hash, input_bytes, output_bytes = frames.WELCOME_PAYLOAD.unpack_from(welcome)
        name = "".join(chr(byte) for byte in welcome[frames.WELCOME_PAYLOAD.size :][:32] if 32 <= byte < 127)
        device = f"the device '{name}'" if name else "the device"
        if (map_hash, input_bytes, output_bytes) != (part.map_hash, part.input_bytes, part.output_bytes):
            raise Fault(
                f"{device} has another signal map: hash {map_hash:08x}, {input_bytes} bytes in and {output_bytes} out, "
                f"against the scenario's {part.map_hash:08x}, {part.input_bytes} and {part.output_bytes}. "
                "`gridstep check` prints the map; build the device from this scenario."
            )
        if setup_hash not in (0, part.setup_hash):
            raise Fault(
                f"{device} was built with other parameters or safe values than the scenario has now "
                f"(setup hash {setup_hash:08x}, not {part.setup_hash:08x}); build it again."
            )

    def _keep(self, loop_framer: Framer) -> None:
        link = self._link
        heartbeat = Framer(0).encode(frames.HEARTBEAT, self._number)
        sent_count, sent_s = 0, time.monotonic()
        while not self._closing.wait(_KEEP_EVERY_S):
            if link.stand_in and (failure := link.stand_in.failure()):
                link.give_up(failure)
                return
            if not link.injector:  # else the relay does it
                self.device_port.mend()
            if sent_count != loop_framer.table.sent_count:
                sent_count, sent_s = loop_framer.table.sent_count, time.monotonic()
            elif not (link.is_paced or self._safe_frame) and time.monotonic() - sent_s > link.rules.timeout_s / 4:
                self.port.write(heartbeat, 0.0)
                sent_s = time.monotonic()

    def _relay(self, host: Line[bytes], device: Line[bytes]) -> None:
        while not self._closing.is_set():
            for frame in device.get(_KEEP_EVERY_S):
                host.put(frame)
            for frame in host.get(0.0):
                device.put(frame)

    def send_safe(self) -> None:
        if self._is_greeted:
            self._safe_frame = self._framer.encode(frames.SAFE, self._number, self._link.sending.safe_payload())
            self.port.write(self._safe_frame, 0.0)

    def close(self) -> None:
        with self._cleanup:
            try:
                if self._safe_frame:
                    self._link.safe_confirmed = self._await_safe()
            finally:
                self._closing.set()

    def _await_safe(self) -> bool:
        link, sent_s = self._link, time.monotonic()
        deadline_s = sent_s + link.rules.safe_wait_s
        while time.monotonic() < deadline_s and not link.why_gone:
            for frame_type, number, _ in self._framer.decode(self.port.read(_REPEAT_S)[-_MOST_DECODED_BYTES:]):
                if (frame_type, number) == (frames.SAFE_ACK, self._number):
                    return True
            if time.monotonic() - sent_s >= self._repeat_s:
                self.port.write(self._safe_frame, _WRITE_S)
                sent_s = time.monotonic()
        return False
