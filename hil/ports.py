"""Opens serial ports and sockets, and says what is wrong when that fails."""

from __future__ import annotations

import contextlib
import errno
import grp
import os
import re
import select
import socket
import termios
from dataclasses import dataclass
from pathlib import Path

import serial
from serial.tools import list_ports

from gridstep_core.errors import Fault, InputError

LOOPBACK = "127.0.0.1"
Address = tuple[str, int]


@dataclass(frozen=True)
class Uart:
    baud: int = 115200
    parity: str = "none"
    stop_bits: int = 1

    @property
    def bits_per_byte(self) -> int:
        return 9 + (self.parity != "none") + self.stop_bits


class Port:
    """A non-blocking file of bytes, whose number stays the same when it is opened again."""

    def __init__(self, file: int, label: str) -> None:
        self.file, self.label = file, label
        self.notes: list[str] = []
        self.reconnects = 0
        os.set_blocking(file, False)

    def mend(self) -> None:
        """Open it again, if it was unplugged and is back."""

    def discard_unsent(self) -> None:
        """So that what is written next does not queue behind it."""

    def wait(self, event: int, timeout_s: float) -> int:
        poll = select.poll()
        poll.register(self.file, event)
        return sum(events for _, events in poll.poll(1e3 * max(timeout_s, 0.0)))

    def read(self, timeout_s: float) -> bytes:
        """Whatever has come. A dead port gives nothing, after a pause."""
        if not self.wait(select.POLLIN, timeout_s):
            return b""
        with contextlib.suppress(OSError):
            if data := os.read(self.file, 65536):
                return data
        select.select([], [], [], min(max(timeout_s, 0.0), 0.01))
        self.mend()
        return b""

    def write(self, data: bytes, timeout_s: float) -> bool:
        """It gives up when the port takes nothing for `timeout_s`."""
        while data:
            try:
                data = data[os.write(self.file, data) :]
            except OSError as error:
                if error.errno != errno.EAGAIN or self.wait(select.POLLOUT, timeout_s) != select.POLLOUT:
                    return False
        return True

    def close(self) -> None:
        os.close(self.file)


class SerialPort(Port):
    def __init__(self, path: str, uart: Uart) -> None:
        self._path, self._uart = path, uart
        self._is_gone = False
        try:
            file, is_quick = self._open()
        except (OSError, ValueError, OverflowError, termios.error) as error:
            raise Fault(_explain(path, uart, error)) from None
        super().__init__(file, path)
        if not is_quick and "ttyUSB" in os.path.realpath(path):
            self.notes.append(f"{path} refused low latency, so its adapter may hold each answer for up to 16 ms.")

    def _open(self) -> tuple[int, bool]:
        uart = self._uart
        is_pseudo = os.path.realpath(self._path).startswith(
            "/dev/pts/"
        )  # it has no parity, and refuses to be given one
        parity = "N" if is_pseudo else uart.parity[0].upper()
        with serial.Serial(self._path, uart.baud, parity=parity, stopbits=uart.stop_bits, exclusive=True) as port:
            try:
                port.set_low_latency_mode(True)
            except (OSError, ValueError, NotImplementedError):
                return os.dup(port.fileno()), False
            return os.dup(port.fileno()), True

    def mend(self) -> None:
        if not self._is_gone and self.wait(0, 0.0):
            # Let go of the dead device, or the adapter would come back under another name.
            self._take(os.open(os.devnull, os.O_RDONLY))
            self._is_gone = True
        if self._is_gone:
            with contextlib.suppress(OSError, ValueError, termios.error):
                self._take(self._open()[0])
                self._is_gone = False
                self.reconnects += 1

    def discard_unsent(self) -> None:
        with contextlib.suppress(termios.error):
            termios.tcflush(self.file, termios.TCOFLUSH)

    def _take(self, file: int) -> None:
        os.dup2(file, self.file, inheritable=False)
        os.close(file)


def describe_ports() -> list[str]:
    return [f"{port.device} ({port.description})" for port in sorted(list_ports.comports())]


def _explain(path: str, uart: Uart, error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number in (errno.ENOENT, errno.ENODEV, errno.ENXIO, errno.ENOTDIR):
        found = ", ".join(describe_ports()) or "none"
        return f"there is no port {path}. Check the cable and the name; this host has: {found}."
    if number in (errno.EACCES, errno.EPERM):
        group = "dialout"
        with contextlib.suppress(OSError, KeyError):
            group = grp.getgrgid(Path(path).stat().st_gid).gr_name
        return f"permission to open {path} was denied. Join its group, {group}, with `usermod -aG`, and log in again."
    if number in (errno.EBUSY, errno.EAGAIN):
        return f"{path} is in use by another program; close that one."
    if number == errno.EISDIR or "Inappropriate ioctl" in str(error):
        return f"{path} is not a serial port; `gridstep doctor` lists them."
    return f"{path} cannot be set to {uart.baud:,} baud with parity {uart.parity} ({error}); choose what it supports."


def parse_address(text: str | int, default_port: int | None = None) -> Address:
    """HOST:PORT, [IPV6]:PORT, or a port alone, which is on loopback."""
    match = re.fullmatch(r"(?:([0-9]+)|(?:\[([0-9a-fA-F:.%\w]+)\]|([\w.-]*))(?::([0-9]+))?)", str(text).strip())
    port = match and int(match[1] or match[4] or default_port or 0)
    if not match or not port or port > 65535 or not str(text).strip():
        raise InputError(f'{text!r} is not an address; write "HOST:PORT", with a port from 1 to 65535.')
    return match[2] or match[3] or LOOPBACK, port


def open_socket(
    address: Address, kind: socket.SocketKind, serve: bool, timeout_s: float | None = None
) -> socket.socket:
    """Bound or connected. A TCP connection that fails raises `OSError`, because a later try may succeed."""
    label = "{}:{}".format(*address)
    try:
        family, *_, place = socket.getaddrinfo(*address, type=kind)[0]
    except (OSError, UnicodeError):
        raise Fault(f"no host is called '{address[0]}'; check `address`.") from None
    opened = socket.socket(family, kind)
    try:
        opened.settimeout(timeout_s)
        if not serve:
            opened.connect(place)
            return opened
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
        opened.bind(place)
        if kind == socket.SOCK_STREAM:
            opened.listen()
        return opened
    except OSError as error:
        opened.close()
        if kind == socket.SOCK_STREAM and not serve:
            raise
        fix = "ports below 1024 need privileges, so choose a higher one" if error.errno == errno.EACCES else "check it"
        raise Fault(f"cannot {'listen on' if serve else 'reach'} {label} ({error.strerror}); {fix}.") from None


def open_udp(address: Address, serve: bool = False) -> Port:
    return Port(open_socket(address, socket.SOCK_DGRAM, serve).detach(), "{}:{}".format(*address))
