"""The thread that drives a bus for the host: handshake, exchanges and safe values."""

from __future__ import annotations

import contextlib
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gridstep_core.errors import Fault, GridstepError
from gridstep_core.mailbox import Mailbox
from gridstep_core.tracebacks import describe_exception
from gridstep_core.units import format_quantity
from hil.bus import (
    BEFORE_FIRST_TICK,
    CONTROL_COUNT,
    DEVICE_MAP,
    ECHO,
    SATURATED,
    STATUS,
    TICK,
    TICK_COUNT,
    State,
    host_end,
    ticks_between,
)
from hil.stepper import Status

if TYPE_CHECKING:
    from hil.bus_end import BusEnd

ANSWERED, DATA_NS, DEVICE_STATUS = range(3)  # in place of an answer's control values
_REPEAT_S = 0.05
_LONGEST_PATIENCE_S = 1.0
_SAFE_REPEATS = 3  # where nothing confirms them
_LOOKS_IN_A_PERIOD = 10
_PAUSE_RANGE_S = (1e-4, 2e-3)
_TICKS_REMEMBERED = 1024


class BusThread(threading.Thread):
    def __init__(self, link: BusEnd) -> None:
        super().__init__(name="gridstep-bus", daemon=True)
        self._link = link
        end = replace(host_end(link.part), injector=link.injector)
        self._bus = bus = link.make_bus(end)
        link.label = f"the {link.stand_in.name} device" if link.stand_in else bus.label
        self.sent, self.received = np.zeros(len(end.sends)), np.zeros(len(end.receives))
        self.received[CONTROL_COUNT:] = [value.signal.data for value in end.receives if value.signal]
        self.received[ECHO] = -1
        self.requests, self.answers = Mailbox(self.sent.nbytes), Mailbox(self.received.nbytes)
        self._arrived_ns = np.zeros(len(end.receives), np.int64)
        self._fresh = np.zeros(len(end.receives), bool)  # since the present tick was first sent
        self._session = secrets.randbelow(255) + 1
        self._tick = self._answered = -1
        self._asked_ns = np.zeros(_TICKS_REMEMBERED, np.int64)
        self._sent_ns = self._tried_ns = self._retry_count = 0
        self._is_sent = self._is_greeted = False
        self._safe_values: Any = None
        self._trouble = ""
        self._pause_s = float(np.clip(1e-9 * link.part.period_ns / _LOOKS_IN_A_PERIOD, *_PAUSE_RANGE_S))

    @contextlib.contextmanager
    def _trying(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._trouble = error.strerror or str(error)
            self._link.hint = f" The last trouble was: {self._trouble}."
            time.sleep(self._pause_s)

    def _send(self, state: State, tick: int) -> None:
        self.sent[:CONTROL_COUNT] = tick % TICK_COUNT, state, self._session, self._link.map_hash
        self._is_sent, self._tried_ns = False, time.monotonic_ns()
        with self._trying():
            self._bus.send(self.sent)
            self._is_sent, self._sent_ns = True, self._tried_ns

    def _receive(self, timeout_s: float) -> bool:
        places: Any = ()
        with self._trying():
            places = list(self._bus.receive(self.received, timeout_s))
            self._arrived_ns[places] = time.monotonic_ns() - int(1e9 * self._bus.backlog_s)
            self._fresh[places] = True
        return bool(places)

    def _since_try_s(self) -> float:
        return 1e-9 * (time.monotonic_ns() - self._tried_ns)

    def connect(self, stopping: Callable[[], bool]) -> None:
        """The device gets safe values until the run starts. Then the thread takes over."""
        link, bus = self._link, self._bus
        bus.open()
        self._has_echo, self._places = ECHO in bus.received, np.array(bus.received, int)
        self._is_quiet = not (self._has_echo or bus.polls)  # values come when the device likes
        self.sent[CONTROL_COUNT:] = np.frombuffer(link.sending.safe_payload())
        go_on, start_s = link.connecting(stopping), time.monotonic()
        while not self._is_greeted and go_on():
            patience_s = (time.monotonic() - start_s) / 4  # a device that is starting must not find a long queue
            if self._since_try_s() > _REPEAT_S + 2 * link.rules.wire_time_s + min(patience_s, _LONGEST_PATIENCE_S):
                self._send(State.HELLO, BEFORE_FIRST_TICK)
            self._receive(self._pause_s)
            self._is_greeted = self._is_sent and (self._is_present() if self._is_quiet else self._is_welcome())
            time.sleep(self._pause_s if bus.polls else 0.0)
        if self._is_greeted:
            if link.reads_first:
                link.start_from(self.received[CONTROL_COUNT:])
            self._fresh[:] = False
            self.start()
        elif not stopping():
            waited = format_quantity(link.rules.connect_timeout_s, "s")
            raise Fault(f"no answer from {link.label} in {waited}: {self._trouble or self._describe_silence()}.")

    def _describe_silence(self) -> str:
        bus = self._bus
        missing = [bus.end.receives[place].name for place in bus.received if not self._fresh[place]]
        if missing and (self._fresh.any() or bus.is_heard):
            return f"it is there, but has not sent {', '.join(missing[:8])}; check the map"
        return bus.silence_hint()

    def _is_present(self) -> bool:
        """Without a handshake. Lockstep waits at its first step anyway; real time must not start alone."""
        if self._fresh[self._places].all() or not self._link.is_paced:
            return True
        return not self._link.reads_first and bool(self._fresh.any() or self._bus.is_heard)

    def _is_welcome(self) -> bool:
        if not self._fresh[self._places].all():
            return False
        theirs, ours = int(self.received[DEVICE_MAP]), self._link.map_hash
        if theirs not in (0, ours):
            raise Fault(
                f"the device has another signal map or other parameters: hash {theirs:08x}, against the scenario's "
                f"{ours:08x}. `gridstep check` prints the map; start the device from this scenario."
            )
        if self.received[STATUS] in (Status.SAFE, Status.FAULT) and self._since_try_s() > _REPEAT_S / 2:
            self._session = self._session % 255 + 1  # by chance it may be the one that made the device safe
        is_echoed = not self._has_echo or self.received[ECHO] == BEFORE_FIRST_TICK
        return bool(is_echoed and self.received[STATUS] == Status.RUNNING)

    def run(self) -> None:
        try:
            self._exchange()
        except Exception as error:
            self._link.give_up(str(error) if isinstance(error, GridstepError) else describe_exception(error))
            self.make_safe()  # now, because the loop may be stuck
        self._link.hint = self._link.hint or self._name_oldest()
        self._link.safe_confirmed = False
        with contextlib.suppress(Exception):  # the result says that they were not confirmed
            self._link.safe_confirmed = self._send_safe()

    def _name_oldest(self) -> str:
        """For the message about old or missing data, if only some of it is."""
        if not self._link.is_paced:
            return f" As far as can be told, {self._describe_silence()}." if self._is_quiet else ""
        arrived_ns = self._arrived_ns[self._places]
        if not len(arrived_ns) or np.ptp(arrived_ns) < self._link.max_age_ns / 2:
            return ""
        names = [self._bus.end.receives[place].name for place in self._places[arrived_ns == arrived_ns.min()]]
        return f" Longest without news: {', '.join(names[:8])}."

    def _exchange(self) -> None:
        link, bus, request = self._link, self._bus, np.zeros_like(self.sent)
        state = State.REAL_TIME if link.is_paced else State.LOCKSTEP
        looked_s = 0.0
        while self._safe_values is None:
            is_waiting = self._answered < self._tick
            listens = not bus.polls and (is_waiting or (link.is_paced and self._is_quiet))
            if self.requests.fetch(request, 0.0 if listens or is_waiting else self._pause_s):
                if request[TICK] > self._tick:
                    self._tick, self._fresh[:] = int(request[TICK]), False
                    self._asked_ns[self._tick % _TICKS_REMEMBERED] = time.monotonic_ns()
                    self.sent[:] = request
                    self._send(state, self._tick)
                elif is_waiting and not (bus.acknowledges and self._is_sent):
                    self._retry_count += 1
                    self._send(state, self._tick)
            elif link.is_paced and self._is_loop_stuck():
                raise Fault(f"the loop stood still beyond max_age, {format_quantity(link.rules.max_age_s, 's', 3)}.")
            elif is_waiting and not self._is_sent:
                self._retry_count += 1
                self._send(state, self._tick)
            elif not link.is_paced and self._tick >= 0 and self._since_try_s() > link.rules.timeout_s / 4:
                self._send(state, self._tick)  # the heartbeat
            is_waiting = self._answered < self._tick
            if not bus.polls or (is_waiting and self._is_sent):
                has_news = self._receive(self._pause_s if listens or is_waiting else 0.0)
                if self._tick >= 0 and (has_news or (is_waiting and (self._is_quiet or not bus.received))):
                    self._answer()
                    if has_news and link.is_paced and not bus.polls:
                        self._catch_up()
                if bus.polls and self._answered < self._tick:
                    time.sleep(self._pause_s / _LOOKS_IN_A_PERIOD)
            if link.stand_in and time.monotonic() - looked_s > _REPEAT_S:
                looked_s = time.monotonic()
                if failure := link.stand_in.failure():
                    raise Fault(failure)

    def _catch_up(self) -> None:
        """Before the next request. A thread that cannot keep up must skip requests, and not let answers queue."""
        end_s = time.monotonic() + self._link.rules.max_age_s / 4
        while self._safe_values is None and time.monotonic() < end_s and self._receive(0.0):
            self._answer()

    def _is_loop_stuck(self) -> bool:
        """Equipment that knows nothing of the tick would keep its last set-points for ever."""
        link, idle_s = self._link, 1e-9 * (time.monotonic_ns() - self._asked_ns[self._tick % _TICKS_REMEMBERED])
        if self._tick < 0 or idle_s <= link.rules.max_age_s:  # first: reading the loop's memory slows it
            return False
        return bool(link.tick == self._tick and not link.loop().ending)

    def _answer(self) -> None:
        """Lockstep takes only a whole answer. In real time the newest value of each signal wins."""
        is_paced, tick = self._link.is_paced, self._tick
        if self._has_echo:
            tick += ticks_between(tick, self.received[ECHO])
        status = self.received[STATUS]
        is_whole = self._is_sent and self._fresh[self._places].all() and self._bus.is_coherent()
        if not status:
            if not max(self._answered, 0) <= tick <= self._tick or (tick == self._answered and not self._is_quiet):
                return
            if not is_whole and not (is_paced and (self._has_echo or (self._is_quiet and self._is_sent))):
                return
            if not is_paced and (tick < self._tick or tick == self._answered):
                return
        if self._answered < 0:  # what has never come is as old as the run
            np.maximum(self._arrived_ns, self._asked_ns[0], out=self._arrived_ns)
        self._answered = tick
        newest_ns = self._sent_ns if self._is_quiet else self._asked_ns[tick % _TICKS_REMEMBERED]
        answer = self.received.copy()
        answer[:3] = tick, self._arrived_ns[self._places].min(initial=newest_ns), status
        self.answers.post(answer, wake=not is_paced or self._link.rules.wait_s > 0)

    def make_safe(self) -> None:
        self._safe_values = np.frombuffer(self._link.sending.safe_payload())
        self.requests.wake()

    def _send_safe(self) -> bool | None:
        link, bus = self._link, self._bus
        self.sent[CONTROL_COUNT:] = self._safe_values
        has_status = STATUS in bus.received
        deadline_s, sends, self._tried_ns = time.monotonic() + link.rules.safe_wait_s, 0, 0
        while time.monotonic() < deadline_s and not (link.stand_in and link.stand_in.failure()):
            if self._since_try_s() > _REPEAT_S + 2 * link.rules.wire_time_s:
                self._send(State.SAFE, self._tick)
                sends += self._is_sent
            if has_status or not bus.polls:
                self._receive(self._pause_s)
            if has_status:
                if sends and self.received[STATUS] != Status.RUNNING:
                    return True
            elif sends and ((delivered := bus.is_delivered()) or (delivered is None and sends >= _SAFE_REPEATS)):
                return delivered
            time.sleep(self._pause_s if bus.polls else 0.0)
        return False

    def close(self) -> None:
        if self.is_alive():
            self.join(2 * self._link.rules.safe_wait_s + self._link.rules.timeout_s)
        if self.is_alive():
            self._link.safe_confirmed = False
        else:
            self._bus.close()

    def figures(self) -> dict[str, Any]:
        bus, on_device = self._bus, int(self.received[SATURATED])
        return {
            "retries": self._retry_count,
            "rejected": bus.rejected_count,
            "reconnects": bus.reconnects,
            "saturated": dict(bus.saturated) | ({"on the device": on_device} if on_device else {}),
            "notes": list(bus.notes),
        }
