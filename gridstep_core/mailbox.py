"""A one-way mailbox between the loop and a thread. The newest message wins, and neither side ever waits for a lock.

The writer fills the slots in turn. The reader copies the newest, and starts again if the writer came near it meanwhile.
"""

from __future__ import annotations

import os
import select
from typing import Any

import numpy as np

from gridstep_core import system
from gridstep_core.loop import clock
from gridstep_core.memory import I64, address_of, copy_bytes, load_shared, store_shared, view

_SLOTS = 8
# The header's int64. The reader's are on a cache line of their own.
_POSTED, _MESSAGE_BYTES, _BELL_OUT, _BELL_IN, _FETCHED, _BELL_BUFFER, _HEADER_LENGTH = 0, 1, 2, 3, 8, 9, 16
_BELL_BYTES = 8 * (_HEADER_LENGTH - _BELL_BUFFER)
_LOOK_AHEAD_BYTES = 512
_LINE_BYTES = 128  # CPUs fetch cache lines in pairs


def unshared(array: Any) -> Any:
    """A copy on cache lines of its own. Beside a thread's small arrays, each use would cost the loop a cache miss."""
    padded = np.full(array.nbytes + 2 * _LINE_BYTES, 0, np.uint8)
    copy = padded[-address_of(padded) % _LINE_BYTES :][: array.nbytes].view(array.dtype)
    copy[:] = array
    return copy


def _slot(box: int, message_bytes: int, number: int) -> int:
    return box + 8 * _HEADER_LENGTH + (number % _SLOTS) * message_bytes


def post(box: int, source: int, wake: bool) -> None:
    """Waking the reader costs a system call. Without it, the reader has to look now and then."""
    header = view(box, _HEADER_LENGTH, I64)
    number = header[_POSTED] + 1
    copy_bytes(_slot(box, header[_MESSAGE_BYTES], number), source, header[_MESSAGE_BYTES])
    store_shared(header, _POSTED, number)
    if wake:
        system.write(header[_BELL_OUT], box, 1)


def fetch(box: int, target: int) -> bool:
    """Copy the newest message to `target`, unless it was fetched before."""
    header = view(box, _HEADER_LENGTH, I64)
    while True:
        number = load_shared(header, _POSTED)
        if number == header[_FETCHED]:
            return False
        copy_bytes(target, _slot(box, header[_MESSAGE_BYTES], number), header[_MESSAGE_BYTES])
        if load_shared(header, _POSTED) - number < _SLOTS // 2:
            header[_FETCHED] = number
            return True


def look_ahead(box: int, message_bytes: int) -> None:
    """Touch the next slot before `fetch`, so that its cache misses overlap the header's and do not follow it."""
    slot = _slot(box, message_bytes, view(box, _HEADER_LENGTH, I64)[_FETCHED] + 1)
    for offset in range(0, min(message_bytes + 56, _LOOK_AHEAD_BYTES), 64):
        load_shared(view(slot + min(offset, message_bytes - 8), 1, I64), 0)


def await_post(box: int, loop: Any, deadline_ns: int) -> None:
    """The loop's side: sleep until the writer wakes it, or a little while."""
    header = view(box, _HEADER_LENGTH, I64)
    if clock.await_file(loop, header[_BELL_IN], system.READABLE, deadline_ns):
        system.read(header[_BELL_IN], box + 8 * _BELL_BUFFER, _BELL_BYTES)


class Mailbox:
    """Owns the memory at `address`, and is the thread's side of it."""

    def __init__(self, message_bytes: int) -> None:
        self._memory = unshared(np.zeros(_HEADER_LENGTH + (_SLOTS * message_bytes + 7) // 8, np.int64))
        bell_in, bell_out = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        # As files, which close with this object: a loop that is stuck may outlive its run.
        self._bell_in, self._bell_out = os.fdopen(bell_in, "rb", 0), os.fdopen(bell_out, "wb", 0)
        self._memory[[_MESSAGE_BYTES, _BELL_IN, _BELL_OUT]] = message_bytes, bell_in, bell_out
        self._poll = select.poll()
        self._poll.register(bell_in, select.POLLIN)
        self.address = address_of(self._memory)

    def post(self, message: Any, wake: bool = True) -> None:
        post(self.address, address_of(message), wake)

    def fetch(self, message: Any, timeout_s: float = 0.0) -> bool:
        """Into the array `message`. It may return before the timeout with nothing."""
        if self._memory[_POSTED] == self._memory[_FETCHED]:
            if timeout_s and self._poll.poll(1e3 * timeout_s):
                self._bell_in.read(4096)
            if self._memory[_POSTED] == self._memory[_FETCHED]:
                return False
        return fetch(self.address, address_of(message))

    def wake(self) -> None:
        self._bell_out.write(b"\0")

    def __del__(self) -> None:
        self._bell_in.close()
        self._bell_out.close()
