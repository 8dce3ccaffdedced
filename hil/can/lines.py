"""Carries CAN frames: through any python-can interface, or as the adapter at the far end of an slcan port."""

from __future__ import annotations

import contextlib
import logging
import time
from collections import deque
from pathlib import Path
from typing import Any

import can
from can.util import dlc2len, len2dlc

from gridstep_core.errors import Fault
from hil.faults import Line
from hil.ports import Port

logging.getLogger("can").addHandler(logging.NullHandler())

_SEND_S = 0.01
_REOPEN_EVERY_S = 0.1
_GARBLED = (ValueError, IndexError)  # what interfaces on a serial port raise for noise
_TROUBLES = (can.CanError, OSError, *_GARBLED)
_SLCAN_LETTERS = {"t": (False, False), "d": (True, False), "b": (True, True)}  # whether FD, and with a faster data rate


class InterfaceLine(Line[can.Message]):
    """An interface that fails is opened again, as after its cable was pulled."""

    def __init__(self, settings: dict[str, Any], log: Path | None = None) -> None:
        self._settings = settings
        self._failed_s: float | None = None
        try:
            self._bus = self._open()
        except Exception as error:  # each interface has its own
            raise Fault(_explain(settings, error)) from None
        try:
            self._log = can.CanutilsLogWriter(log) if log else None
        except OSError as error:
            self._bus.shutdown()
            raise Fault(f"{log} cannot be written ({error.strerror}).") from None

    def _open(self) -> can.BusABC:
        return can.Bus(ignore_config=True, **self._settings)

    def put(self, frame: can.Message) -> None:
        try:
            self._bus.send(frame, _SEND_S)
        except _TROUBLES as error:
            raise OSError(f"the interface took no frame ({error.__cause__ or error})") from None
        self._note(frame)

    def get(self, timeout_s: float) -> list[can.Message]:
        try:
            frame = self._bus.recv(timeout_s)
        except _TROUBLES as error:
            if not isinstance(error, _GARBLED):
                self._reopen()
            raise OSError(f"the interface cannot be read ({error.__cause__ or error})") from None
        self._failed_s = None
        if frame is None:
            return []
        self._note(frame)
        return [frame]

    def _note(self, frame: can.Message) -> None:
        if self._log:
            frame.channel = "can0"
            self._log.on_message_received(frame)

    def _reopen(self) -> None:
        self._failed_s = self._failed_s or time.monotonic()
        if time.monotonic() - self._failed_s > _REOPEN_EVERY_S:
            self._failed_s = None
            self._shut_down()
            with contextlib.suppress(Exception):
                self._bus = self._open()
                self.reconnects += 1

    def _shut_down(self) -> None:
        with contextlib.suppress(*_TROUBLES):
            self._bus.shutdown()

    def close(self) -> None:
        self._shut_down()
        if self._log:
            self._log.stop()


def _explain(settings: dict[str, Any], error: Exception) -> str:
    name, cause = f"{settings['interface']} channel '{settings['channel']}'", error.__cause__ or error
    if isinstance(error, can.CanInterfaceNotImplementedError):
        return f"the {name} needs a driver that is not installed ({error})."
    if "Permission denied" in str(cause):
        return f"permission to open the {name} was denied. Join its group, often dialout, and log in again."
    return f"the {name} cannot be opened ({cause}). `gridstep doctor` lists this host's CAN interfaces."


class AdapterLine(Line[can.Message]):
    """Plays an slcan adapter and the bus behind it, where python-can is the computer's end."""

    def __init__(self, port: Port) -> None:
        self._port, self._rest = port, b""
        self._frames: deque[can.Message] = deque()

    def put(self, frame: can.Message) -> None:
        letter = next(key for key, kind in _SLCAN_LETTERS.items() if kind == (frame.is_fd, frame.bitrate_switch))
        number = frame.arbitration_id
        head = f"{letter.upper()}{number:08X}" if frame.is_extended_id else f"{letter}{number:03X}"
        if not self._port.write(f"{head}{len2dlc(len(frame.data)):X}{frame.data.hex().upper()}\r".encode(), _SEND_S):
            raise OSError("the port takes no data")

    def get(self, timeout_s: float) -> list[can.Message]:
        if not self._frames:
            *lines, self._rest = (self._rest[-256:] + self._port.read(timeout_s)).split(b"\r")
            for line in lines:
                with contextlib.suppress(KeyError, *_GARBLED):  # a command, or a frame that was cut short
                    self._frames.append(_parse(line.decode()))
        return [self._frames.popleft()] if self._frames else []

    def close(self) -> None:
        self._port.close()


def _parse(line: str) -> can.Message:
    (is_fd, switches), is_extended = _SLCAN_LETTERS[line[0].lower()], line[0].isupper()
    end = 9 if is_extended else 4
    data = bytes.fromhex(line[end + 1 :])
    if len(data) != dlc2len(int(line[end], 16)):
        raise ValueError(line)
    identifier = int(line[1:end], 16)
    return can.Message(
        arbitration_id=identifier, is_extended_id=is_extended, is_fd=is_fd, bitrate_switch=switches, data=data
    )
