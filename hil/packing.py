"""Moves signals between the blocks' records and a payload, and keeps them within their range on the way."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridstep_core.block import unchecked
from gridstep_core.loop.tables import table
from gridstep_core.mailbox import unshared
from gridstep_core.memory import F64, I64, INT, TYPE_CODES, U8, address_of, read_number, view, write_number
from hil.remote import Channel

F32, I32 = np.dtype(np.float32), np.dtype(np.int32)
_F64, _F32, _I64, _I32, _BIT = range(5)
_CODES = {"f64": _F64, "f32": _F32, "i64": _I64, "i32": _I32, "bit": _BIT}
_LARGEST = {"f64": math.inf, "f32": float(np.finfo(F32).max), "i64": 2.0**63, "i32": 2.0**31 - 1, "bit": 1.0}
_LARGEST_F32, _LARGEST_I32 = _LARGEST["f32"], _LARGEST["i32"]
_LARGEST_FLOAT_IN_INT = 2.0**63 - 1024

CHANNEL = table("address type count wire_type offset clamped_count may_be_infinite", "low high")


@unchecked
def pack(channels: int, channel_count: int, payload: int) -> None:
    rows = view(channels, channel_count, CHANNEL)
    for row in range(channel_count):
        channel = rows[row]
        source, kind, wire_type = channel.address, channel.type, channel.wire_type
        start, count, low, high = payload + channel.offset, channel.count, channel.low, channel.high
        for index in range(count):
            given = value = read_number(source, kind, index)
            if value < low or value > high:
                bound = low if value < low else high
                # The other end must see a block's infinity for what it is. "No limit" stays unless a range is set.
                if math.isfinite(value) or (channel.may_be_infinite and abs(bound) < _LARGEST_F32):
                    value = bound
                    channel.clamped_count += 1
            if wire_type == _F64:
                view(start, count, F64)[index] = value
            elif wire_type == _BIT:
                bits = view(start + (index >> 3), 1, U8)
                bits[0] = (bits[0] if index & 7 else 0) | (value != 0.0) << (index & 7)
            elif wire_type == _F32:
                view(start, count, F32)[index] = value
            elif wire_type == _I32:
                view(start, count, I32)[index] = int(value)
            else:
                view(start, count, I64)[index] = view(source, count, I64)[index] if value == given else int(value)


@unchecked
def unpack(channels: int, channel_count: int, payload: int) -> int:
    """Returns -1, or the first channel that holds a NaN or an infinity, which is not passed on."""
    rows = view(channels, channel_count, CHANNEL)
    for row in range(channel_count):
        channel = rows[row]
        target, kind, wire_type = channel.address, channel.type, channel.wire_type
        start, count, low, high = payload + channel.offset, channel.count, channel.low, channel.high
        size = 8 if kind <= INT else 1
        for index in range(count):
            if wire_type == _F64:
                value = float(view(start, count, F64)[index])
            elif wire_type == _BIT:
                value = float(view(start + (index >> 3), 1, U8)[0] >> (index & 7) & 1)
            elif wire_type == _F32:
                value = np.float64(view(start, count, F32)[index])
            elif wire_type == _I32:
                value = float(view(start, count, I32)[index])
            else:
                value = float(view(start, count, I64)[index])
            if not math.isfinite(value) and (math.isnan(value) or not channel.may_be_infinite):
                return row
            if value < low or value > high:
                write_number(target + size * index, kind, low if value < low else high)
                channel.clamped_count += 1
            elif wire_type == _I64:
                view(target, count, I64)[index] = view(start, count, I64)[index]
            else:
                write_number(target + size * index, kind, np.rint(value) if kind == INT else value)
                if wire_type != _F64 and abs(value) == (_LARGEST_F32 if wire_type == _F32 else _LARGEST_I32):
                    channel.clamped_count += 1  # the sender had to saturate it
    return -1


class Packing:
    """The table for one direction. With `as_doubles`, each element takes one float64, whatever its type."""

    def __init__(self, channels: Sequence[Channel], as_doubles: bool = False, limited: bool = True) -> None:
        self.channels = list(channels)
        rows, self.byte_count = [], 0
        for channel in channels:
            signal, wire_type = channel.signal, "f64" if as_doubles else channel.wire_type
            largest = _LARGEST_FLOAT_IN_INT if as_doubles and signal.data.dtype == I64 else _LARGEST[wire_type]
            low, high = (max(channel.low, -largest), min(channel.high, largest)) if limited else (-largest, largest)
            place = (signal.address, TYPE_CODES[signal.data.dtype], signal.data.size)
            rows.append((*place, _CODES[wire_type], self.byte_count, 0, channel.may_be_infinite, low, high))
            self.byte_count += 8 * signal.data.size if as_doubles else channel.byte_count
        self.rows: Any = unshared(np.array(rows, CHANNEL))
        self.table = address_of(self.rows), len(rows)

    def clamped(self) -> dict[str, int]:
        counts = zip(self.channels, self.rows["clamped_count"], strict=True)
        return {channel.signal.name: int(count) for channel, count in counts if count}

    def safe_payload(self) -> bytes:
        """Safe values where there are any, and elsewhere the last. The records stay as they are."""
        values = [c.signal.data.copy() if c.safe is None else _safe_values(c) for c in self.channels]
        rows, payload = self.rows.copy(), np.zeros(self.byte_count, U8)
        rows["address"] = [address_of(array) for array in values]
        pack(address_of(rows), len(rows), address_of(payload))
        return payload.tobytes()


def _safe_values(channel: Channel) -> Any:
    return np.full(channel.signal.shape, channel.safe, channel.signal.data.dtype)


def apply_safe_values(channels: Sequence[Channel]) -> None:
    for channel in channels:
        if channel.safe is not None:
            channel.signal.data[...] = _safe_values(channel)
