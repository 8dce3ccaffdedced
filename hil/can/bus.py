"""One end of a CAN link."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Sequence
from typing import Any

import can
from cantools.database.errors import Error as DatabaseError

from gridstep_core.fields import Floats
from hil.bus import TICK, Bus, End
from hil.can.database import Binding, Carrier
from hil.faults import Line

_LONGEST_BURST_S = 0.002  # of reading, so that a flooded bus leaves time to send


class CanBus(Bus):
    """Signals of a sent message that the link does not map keep the DBC's initial value, or a raw 0."""

    def __init__(
        self,
        end: End,
        sends: list[Carrier],
        receives: list[Carrier],
        open_line: Callable[[], Line[can.Message]],
        label: str,
        switches_bitrate: bool = False,
    ) -> None:
        super().__init__(end)
        self.label, self._open_line, self._switches_bitrate = label, open_line, switches_bitrate
        self._sends = [(carrier, _defaults(carrier)) for carrier in sorted(sends, key=lambda carrier: carrier.has_tick)]
        self._receives: dict[tuple[int, bool], list[Carrier]] = {}
        for carrier in receives:
            self._receives.setdefault((carrier.message.frame_id, carrier.message.is_extended_frame), []).append(carrier)
        self.received = sorted({binding.place for carrier in receives for binding in carrier.bindings})
        self._ticks: dict[Carrier, Any] = {c: object() for c in receives if c.tick_copy or c.has_tick}
        self._line: Line[can.Message] | None = None
        self._next = self._unsent_count = self._full_count = self._heard_count = 0
        self._last_numbers: list[float] = []
        self._emptied_s = time.monotonic()

    def open(self) -> None:
        self._raw_line = self._open_line()
        self._line = self.end.with_faults(self._raw_line)
        self._emptied_s = time.monotonic()

    def rehearse(self, values: Floats) -> None:
        for carrier, defaults in self._sends:
            self._frame(carrier, defaults, values.tolist())

    def send(self, values: Floats) -> None:
        """A full transmit buffer raises `OSError`. The next call goes on from that frame, so that none is starved."""
        assert self._line
        numbers = values.tolist()
        if numbers != self._last_numbers or not self._unsent_count:
            self._last_numbers, self._unsent_count = numbers, len(self._sends)
        while self._unsent_count or self._next:
            try:
                self._line.put(self._frame(*self._sends[self._next], numbers))
            except OSError:
                self._full_count += 1
                raise
            self._next, self._unsent_count = (self._next + 1) % len(self._sends), max(self._unsent_count - 1, 0)

    def _frame(self, carrier: Carrier, defaults: dict[str, Any], numbers: list[float]) -> can.Message:
        message = carrier.message
        raw = defaults | {
            binding.signal.name: self._raw(binding, numbers[binding.place]) for binding in carrier.bindings
        }
        if carrier.tick_copy:
            raw[carrier.tick_copy] = int(numbers[TICK])
        return can.Message(
            timestamp=time.time(),
            arbitration_id=message.frame_id,
            is_extended_id=message.is_extended_frame,
            is_fd=message.is_fd,
            bitrate_switch=message.is_fd and self._switches_bitrate,
            is_rx=False,
            data=message.encode(raw, scaling=False, strict=False),
        )

    def _raw(self, binding: Binding, value: float) -> float:
        signal, name = binding.signal, self.end.sends[binding.place].name
        physical, low, high = value / binding.factor, signal.minimum, signal.maximum
        if low is not None and high is not None and low < high and not low <= physical <= high:
            self.saturated[name] += 1
            physical = min(max(physical, low), high)
        raw = (physical - signal.offset) / signal.scale
        if signal.is_float:
            return self.fit_single(name, raw) if signal.length == 32 else raw
        least = -(1 << signal.length - 1) if signal.is_signed else 0
        return self.fit(name, raw, least, least + (1 << signal.length) - 1)

    def receive(self, values: Floats, timeout_s: float) -> Sequence[int]:
        """Up to a frame with the tick, so that the next tick's frames do not overwrite this one's."""
        places: list[int] = []
        emptied_s = self._emptied_s
        frames, end_s = self._get(timeout_s), time.monotonic() + _LONGEST_BURST_S
        with contextlib.suppress(OSError):  # it will come again at the next call, and these places must not be lost
            while frames:
                for frame in frames:
                    places += self._take(frame, values)
                frames = self._get(0.0) if TICK not in places and time.monotonic() < end_s else []
        if TICK not in self.received:  # else the tick tells the age
            self.backlog_s = time.monotonic() - emptied_s
        return places

    def _get(self, timeout_s: float) -> list[can.Message]:
        """Interfaces stamp frames by clocks of their own, but none is older than the last look that found nothing."""
        assert self._line
        start_s = time.monotonic()
        if not (frames := self._line.get(timeout_s)):
            self._emptied_s = start_s
        return frames

    def _take(self, frame: can.Message, values: Floats) -> list[int]:
        self._heard_count += 1
        self.rejected_count += frame.is_error_frame
        carriers = self._receives.get((frame.arbitration_id, frame.is_extended_id))
        if not carriers or frame.is_error_frame or frame.is_remote_frame:
            return []
        try:
            raw: Any = carriers[0].message.decode(bytes(frame.data), decode_choices=False, scaling=False)
        except (DatabaseError, ValueError):
            self.rejected_count += 1
            return []
        places = []
        for carrier in carriers:
            for binding in (binding for binding in carrier.bindings if binding.signal.name in raw):
                signal = binding.signal
                values[binding.place] = (raw[signal.name] * signal.scale + signal.offset) * binding.factor
                places.append(binding.place)
            if carrier in self._ticks:
                self._ticks[carrier] = raw[carrier.tick_copy] if carrier.tick_copy else values[TICK]
        return places

    def is_coherent(self) -> bool:
        return len(set(self._ticks.values())) <= 1

    def silence_hint(self) -> str:
        if self._heard_count:
            return "frames came, but not all that the link expects; check the DBC file and the identifiers"
        return "it is silent; check its power, its wiring, the terminators and `bitrate`"

    def close(self) -> None:
        if self._full_count:
            self.notes.append(f"the interface refused a frame {self._full_count:,} times: its buffer was full.")
        if self._line:
            self.reconnects = self._raw_line.reconnects
            with contextlib.suppress(OSError):
                self._line.close()


def _defaults(carrier: Carrier) -> dict[str, Any]:
    raw = {signal.name: signal.raw_initial or 0 for signal in carrier.message.signals}
    for signal in carrier.message.signals:
        if signal.multiplexer_signal and signal.multiplexer_ids:
            raw[signal.multiplexer_signal] = signal.multiplexer_ids[0]
    return raw | carrier.selectors
