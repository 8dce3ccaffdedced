"""How two units agree on an exchange of power: Cai 6.2 and 8.2.

A buyer, which would give less, asks a cheaper neighbour and waits. The seller works out the exchange and names the
round in which both make it. Request and answer are repeated until they are replaced, and carry a number, so each
exchange is made once. A unit at a limit passes the request on, and shows the mean of its neighbours' prices.
"""

from __future__ import annotations

import math
from typing import Any

from controller.agents.bus import LARGE, capacity
from controller.agents.scheme import Scheme, clip
from controller.agents.steering import price_scale, require_costs
from controller.group import Group
from gridstep_core.errors import InputError
from gridstep_core.fields import Bools, Floats, Ints, outlet, param, scratch, state
from gridstep_core.noise import uniform
from plant.network.units import Unit

# The end of a message: its price; a request, with the buyer's terms; and an answer.
PRICE, ASK, BID, SLOPE, MOST, LEAST, ANSWER, AMOUNT, DUE = range(-9, 0)
TRADE_WIDTH = 9
IDLE = -1
_NUMBERS = 1 << 20  # rounds and requests wrap, so that single precision counts them
_SPARE_ROUNDS = 12  # as many messages in a row may be lost before an exchange is late
_BEYOND_LIMIT = 100.0  # added to the price of a unit that is outside its limits, in pu
_AT_LIMIT = 0.1  # of the tolerance. Any nearer, and a change in the losses would reopen the trade for ever


class Trader(Scheme):
    """Agents count their own rounds, so those of one group must start together."""

    price_scale: float = param("$/J", "1 pu; by default a typical incremental cost", gt=0)
    power_scale: float = param("W", "1 pu; by default the total demand", gt=0)
    notice: int = param("", "Rounds from agreeing an exchange to making it; by the graph", ge=1, fixed=True)
    round_trip: int = param("", "Rounds from a request to its answer; by the delay", ge=1)
    book_size: int = param("", "Above `notice`", ge=2)

    incremental_cost: float = outlet("$/J", "Of its unit, at its set-point")
    cost: float = outlet("$/s", "Of its unit, at its set-point")
    exchanges: int = outlet("", "That its unit has agreed")

    price: float = state("", "What it shows its neighbours")
    owed: float = state("W", "Agreed, and not yet due")
    booked: int = state("", "Rounds until the last exchange is due")
    asking: int = state("", "The slot whose answer it waits for", default=IDLE)
    resting: int = state("", "Rounds until it may ask again")
    unanswered: Bools = state("", "Its last request to this neighbour", shape="slots")
    client: Ints = state("", "For whom it made that request; -1 for itself", shape="slots")
    passed_on: Bools = state("", "This neighbour's request waits for another's answer", shape="slots")
    book: Floats = scratch("W", "A ring of rounds, with the change that is due in each", shape="book_size")

    def setup(self) -> None:
        if self.book_size <= self.notice or _NUMBERS % self.book_size:
            raise InputError("book_size: it must be a power of two above `notice`, and at most 2^20.")

    def trade(self, p: float, low: float, high: float, linear: float, quadratic: float) -> tuple[float, float]:
        """One round for a unit at `p`. Returns the change that is due now, and its residual."""
        self._take_answers()
        plan, margin = p + self.owed, _AT_LIMIT * self.tolerance * self.power_scale
        own = (linear + 2.0 * quadratic * plan) / self.price_scale
        own += _BEYOND_LIMIT if plan > high + margin else -_BEYOND_LIMIT if plan < low - margin else 0.0
        slope = 2.0 * quadratic / self.price_scale
        can_rise, can_fall = plan < high - margin, plan > low + margin
        residual = self._show_price(own, can_rise, can_fall)
        for slot in range(self.degree if can_fall else 0):
            residual = max(residual, own - self.inbox[slot, PRICE] if self.heard(slot) else 0.0)
        cheapest = self._cheapest(IDLE)
        gap = own - self.inbox[cheapest, PRICE] if can_fall and cheapest != IDLE else 0.0

        sold = False
        for turn in range(self.degree):
            slot = (turn + self.rounds) % self.degree
            message = self.inbox[slot]
            if message[ASK] == self.outbox[slot, ANSWER] or self.passed_on[slot]:
                continue
            if self.asking != IDLE or sold or not self.heard(slot):
                self._answer(slot, 0.0, 0)
            elif can_rise and own < message[BID] - 0.25 * self.tolerance:
                self._sell(slot, own, slope, low - plan, high - plan)
                sold = True
            elif not self._pass_on(slot, can_rise and can_fall):
                self._answer(slot, 0.0, 0)
        self.resting = max(self.resting - 1, 0)
        if gap > 0.5 * self.tolerance and self.asking == IDLE and self.resting == 0 and not sold:
            self._ask(cheapest, IDLE, own, slope, plan - low, plan - high)

        place = self.rounds % self.book_size
        due, self.book[place] = self.book[place], 0.0
        self.owed = self.owed - due if self.booked > 0 else 0.0
        self.booked = max(self.booked - 1, 0)
        beyond = max(plan - high, low - plan, abs(self.owed), abs(due)) / self.power_scale
        return float(due), max(residual, beyond)

    def _show_price(self, own: float, can_rise: bool, can_fall: bool) -> float:
        """Between units at their limits, prices then fall steadily towards a seller. Returns the change."""
        total, count = self.price, 1
        for slot in range(self.degree):
            if self.heard(slot):
                total, count = total + self.inbox[slot, PRICE], count + 1
        price = clip(total / count, own if can_fall else -LARGE, own if can_rise else LARGE)
        change, self.price = abs(price - self.price), price
        for slot in range(self.degree):
            self.outbox[slot, PRICE] = price
        return change

    def _cheapest(self, besides: int) -> int:
        best = IDLE
        for slot in range(self.degree):
            is_open = slot != besides and self.heard(slot) and not self.unanswered[slot]
            if is_open and (best == IDLE or self.inbox[slot, PRICE] < self.inbox[best, PRICE]):
                best = slot
        return best

    def _ask(self, slot: int, client: int, bid: float, slope: float, most: float, least: float) -> None:
        message = self.outbox[slot]
        message[ASK] = (int(message[ASK]) + 1) % _NUMBERS
        message[BID], message[SLOPE], message[MOST], message[LEAST] = bid, slope, most, least
        self.asking, self.client[slot], self.unanswered[slot] = slot, client, True

    def _pass_on(self, slot: int, is_marginal: bool) -> bool:
        onward, message = self._cheapest(slot), self.inbox[slot]
        if is_marginal or onward == IDLE or self.inbox[onward, PRICE] >= message[BID]:
            return False
        self._ask(onward, slot, message[BID], message[SLOPE], message[MOST], message[LEAST])
        self.passed_on[slot] = True
        return True

    def _sell(self, slot: int, own: float, slope: float, least: float, most: float) -> None:
        """(6.12) to (6.14). A unit beyond a limit moves to it, if the other has the room."""
        message = self.inbox[slot]
        gap, slopes = message[BID] - own, message[SLOPE] + slope
        amount = max(least, message[LEAST])
        if amount <= _AT_LIMIT * self.tolerance * self.power_scale:
            amount = gap / slopes if slopes > 0.0 else LARGE
        amount = min(amount, most, message[MOST])
        self._answer(slot, amount, (self.rounds + self.notice) % _NUMBERS)
        self._book(amount, self.notice)

    def _answer(self, slot: int, amount: float, due: int) -> None:
        message = self.outbox[slot]
        message[ANSWER], message[AMOUNT], message[DUE] = self.inbox[slot, ASK], amount, due

    def _book(self, change: float, wait: int) -> None:
        self.book[(self.rounds + wait) % self.book_size] += change
        self.owed, self.booked = self.owed + change, max(self.booked, wait)
        self.exchanges += 1

    def _take_answers(self) -> None:
        """Also from a neighbour that fell silent in the middle of an exchange, however late it comes back.

        A client cannot wait for that. It is refused, and this agent's own unit makes good the late answer.
        """
        for slot in range(self.degree):
            message, client = self.inbox[slot], self.client[slot]
            is_answered = self.unanswered[slot] and message[ANSWER] == self.outbox[slot, ASK]
            if is_answered:
                self.unanswered[slot] = False
                wait = (int(message[DUE]) - self.rounds) % _NUMBERS
                if client != IDLE:
                    self.passed_on[client] = False
                    self._answer(client, message[AMOUNT], int(message[DUE]))
                elif message[AMOUNT] != 0.0:
                    self._book(-message[AMOUNT], wait if wait <= self.notice else 0)
            if slot == self.asking and (is_answered or not self.heard(slot)):
                if client != IDLE and not is_answered:
                    self.passed_on[client], self.client[slot] = False, IDLE
                    self._answer(client, 0.0, 0)
                self.asking = IDLE
                self.resting = int(2.0 * self.round_trip * uniform(self.seed, self.rounds))

    @classmethod
    def trade_settings(cls, group: Group, units: list[Unit], demand: float) -> dict[str, Any]:
        hop = 1 + group.lag_rounds
        notice = math.ceil(1.25 * hop * (len(group.members) - 1)) + _SPARE_ROUNDS
        scales = {"price_scale": require_costs(price_scale(units, demand)), "power_scale": demand}
        return scales | {"notice": notice, "round_trip": 2 * hop, "book_size": capacity(notice + 1, 512)}
