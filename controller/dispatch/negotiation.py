"""The utility and its communities find their prices: Disfani's modified subgradient and LUBS, chapters 4 and 5."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from controller.dispatch.opf import Plan
from controller.dispatch.outlook import Outlook, Terms
from controller.dispatch.parties import ACTIVE, REACTIVE, RESERVE, Answer, Community, Utility, split
from gridstep_core.errors import Fault
from gridstep_core.fields import Floats
from plant.network.model import Network

_FIRM = 1e6  # the stiffness with which a community follows a demand, relative to its price over its range
_AGREED_PU = 1e-5  # amounts this close count as equal
_FIRST_STIFFNESS = 0.3  # of damping, on the same scale
_REGROWTH = 1.2  # of a step that keeps its direction
_PATIENCE = 20  # iterations in which the gap must halve
_BALANCE_EVERY, _BALANCE_UNTIL, _IMBALANCE = 3, 150, 3.0


class Method(enum.IntEnum):
    LUBS = 0
    SUBGRADIENT = 1


class Damping(enum.IntEnum):
    AUTO = 0  # with batteries or reserve, and else once the gap stops closing
    OFF = 1
    ON = 2


@dataclass(frozen=True)
class Rules:
    method: Method = Method.LUBS
    damping: Damping = Damping.AUTO
    tolerance: float = 1e-5  # of the gap, relative to the cost
    max_iterations: int = 1000


@dataclass
class Round:
    lower_bound: float
    upper_bound: float  # infinite if the parties found no exchange that both can keep
    gap: float
    mismatch: float  # W, the most by which a demand and an offer differ
    prices: Floats  # of each community's energy, in the first period


@dataclass
class Agreement:
    converged: bool = False
    plan: Plan | None = None  # the cheapest that both sides can keep
    exchange: Floats | None = None  # its goods, in W and var
    rounds: list[Round] = field(default_factory=list)
    damped_from: int | None = None  # counting from 1
    wasteful: list[str] = field(default_factory=list)  # batteries that would charge and discharge at once

    def failure(self) -> Fault:
        """Why it has not converged on a plan."""
        if self.wasteful:
            return Fault(f"the parties' plan would charge and discharge {', '.join(self.wasteful)} at once; use 'opf'.")
        last = self.rounds[-1]
        return Fault(
            f"the parties did not agree in {len(self.rounds):,} iterations: the cost is from {last.lower_bound:,.2f} "
            f"to {last.upper_bound:,.2f} $. Raise max_iterations or tolerance."
        )


class Negotiation:
    """It keeps its prices, from which `solve` can start for a later outlook."""

    _prices: Floats
    _anchor: Floats  # the amounts toward which damping pulls
    _stiffness: Floats  # and how hard, in $/J for one per unit

    def __init__(self, network: Network, buses: list[str], outlook: Outlook, terms: Terms, rules: Rules) -> None:
        self._network, self._rules = network, rules
        public, private = split(network, buses)
        self.utility = Utility(public, len(buses), outlook, terms)
        self._price_scale, self._energy = self.utility.opf.devices.price_scale, self.utility.opf.devices.energy
        self.communities = [Community(own, outlook, terms, self._price_scale) for own in private]
        # Reactive power that costs a community nothing has the price zero, and the utility takes what it needs.
        self._priced = np.ones((3, len(buses), 1), bool)
        self._priced[REACTIVE, :, 0] = [community.reactive_has_cost for community in self.communities]
        self._priced[RESERVE] = bool(terms.reserve)
        self._jumps = self._priced[REACTIVE:].any() or any(each.devices.storage.rows for each in self.communities)
        self._start_s: float | None = None

    def solve(self, outlook: Outlook, warm: bool = True, progress: Callable[[str], None] | None = None) -> Agreement:
        self._begin(outlook, warm)
        rules, found, best = self._rules, Agreement(), None
        while not found.converged and len(found.rounds) < rules.max_iterations:
            number = len(found.rounds) + 1
            self._damped |= rules.damping == Damping.AUTO and _stalled(found.rounds)
            found.damped_from = found.damped_from or (number if self._damped else None)
            stiffness = self._stiffness * self._damped
            demand = self.utility.demand(self._prices, stiffness, self._anchor)
            # The price at which the utility would have asked for the same without damping.
            bids = self._prices + stiffness * (demand.amounts - self._anchor)
            offers, followed = self._ask(bids), self._ask(self._prices, _FIRM * self._slope, demand.amounts)
            shortfall = (demand.amounts - _amounts(offers)) * self._priced
            lower = demand.cost + _cost(offers) + self._energy * float(np.sum(bids * shortfall))  # (4.14)
            settled = self._settle(demand, followed)
            upper = settled.cost + _cost(followed) if settled else math.inf  # (4.15)
            gap = self.utility.opf.devices.gap(lower, upper)
            found.converged = abs(gap) <= rules.tolerance
            if settled and (found.converged or not best or upper < best[0]):
                best = upper, demand, settled, followed
            prices = self._prices[ACTIVE, :, 0].copy()
            mismatch = self._update_prices(demand.amounts, offers, followed, number)
            found.rounds.append(Round(lower, upper, gap, mismatch * self._network.base_power, prices))
            if progress:
                progress(f"iteration {number}: the cost is from {lower:,.2f} to {upper:,.2f} $")
        if best:
            self._record(found, outlook, *best)
        return found

    def _begin(self, outlook: Outlook, warm: bool) -> None:
        self._limits = limits = np.stack([community.update(outlook) for community in self.communities], axis=2)
        self.utility.update(outlook, limits)
        span = np.maximum((limits[1, ACTIVE] - limits[0, ACTIVE]).max(axis=1, keepdims=True), 1e-4)
        self._slope = np.broadcast_to(self._price_scale / span, limits[0].shape)
        if warm and self._start_s is not None:
            passed = round((outlook.start_s - self._start_s) / outlook.interval_s)
            self._prices, self._anchor, self._stiffness = (
                np.roll(kept, -passed, axis=2) for kept in (self._prices, self._anchor, self._stiffness)
            )
        else:
            self.utility.opf.solver.forget()
            self._prices = np.zeros_like(self._slope)
            self._prices[ACTIVE] = self._price_scale
            self._anchor, self._stiffness = np.clip(0.0, *limits), _FIRST_STIFFNESS * self._slope * self._priced
        self._start_s, self._gains, self._push = outlook.start_s, np.full_like(self._slope, 0.5), 0 * self._slope
        self._damped = self._rules.damping == Damping.ON or (self._rules.damping == Damping.AUTO and self._jumps)

    def _ask(self, prices: Floats, stiffness: Floats | None = None, anchor: Floats | None = None) -> list[Answer]:
        return [
            community.offer(*(values[:, k] for values in (prices, stiffness, anchor) if values is not None))
            for k, community in enumerate(self.communities)
        ]

    def _settle(self, demand: Answer, followed: list[Answer]) -> Answer | None:
        """The utility's plan for an exchange that the communities can keep."""
        given = _amounts(followed)
        if abs(given - demand.amounts).max() <= _AGREED_PU:
            unpaid = self._energy * float(np.sum(self._prices * (demand.amounts - given)))
            return Answer(demand.amounts, demand.cost + unpaid, demand.solution)
        limits = np.clip([given, given], *self._limits)
        limits[0, RESERVE] = 0.0
        return self.utility.accept(limits)

    def _update_prices(self, demanded: Floats, offers: list[Answer], followed: list[Answer], number: int) -> float:
        """Returns the largest mismatch."""
        is_lubs, offered = self._rules.method == Method.LUBS, _amounts(offers)
        if self._damped:
            offered = _amounts(self._ask(self._prices, self._stiffness, demanded if is_lubs else self._anchor))
        shortfall = (demanded - offered) * self._priced
        if self._damped:
            anchor = offered if is_lubs else (demanded + offered) / 2
            self._prices = self._prices + self._stiffness * shortfall * (1.0 if is_lubs else 0.5)
            if number % _BALANCE_EVERY == 0 and number <= _BALANCE_UNTIL:
                self._balance(shortfall, anchor - self._anchor)
            self._anchor = anchor
        else:
            # LUBS moves toward the communities' marginal costs, (4.16); the subgradient with the shortfall, (4.10).
            marginal = _FIRM * self._slope * (demanded - _amounts(followed))
            push = np.clip(marginal, -self._price_scale, self._price_scale) if is_lubs else self._slope * shortfall
            push *= self._priced
            self._gains = np.where(push * self._push < 0, self._gains / 2, np.minimum(self._gains * _REGROWTH, 1.0))
            self._prices, self._push, self._anchor = self._prices + self._gains * push, push, demanded
        return float(abs(shortfall).max())

    def _balance(self, shortfall: Floats, moved: Floats) -> None:
        """Stiffen where the parties stay apart, and soften where they creep along together."""
        apart, together = (np.linalg.norm(values, axis=2, keepdims=True) for values in (shortfall, moved))
        factor = np.select(
            [apart > _IMBALANCE * together + 1e-7, together > _IMBALANCE * apart + 1e-7], [2.0, 0.5], 1.0
        )
        self._stiffness = np.clip(self._stiffness * factor, 1e-3 * self._slope, 1e2 * self._slope) * self._priced

    def _record(
        self, found: Agreement, outlook: Outlook, cost: float, demand: Answer, settled: Answer, followed: list[Answer]
    ) -> None:
        plan, priced = (self.utility.opf.plan(answer.solution, self._network) for answer in (settled, demand))
        plan.cost, plan.outlook, plan.reserve_price = cost, outlook, priced.reserve_price
        plan.values["buses"] |= {key: priced.values["buses"][key] for key in ("price", "reactive_price")}
        for community, answer in zip(self.communities, followed, strict=True):
            own = community.network
            plan.fill_devices(own, community.devices, answer.solution)
            plan.fill_by_name("units", "v", own.units, plan.values["buses"]["v"][[unit.bus for unit in own.units]])
            served = answer.solution.outputs["loads.served"]
            plan.fill_by_name("loads", "p", own.loads, outlook.demand(own.loads, "power") * served)
            found.wasteful += community.devices.storage.overfull(answer.solution)
        found.wasteful += self.utility.opf.devices.storage.overfull(settled.solution)
        if not found.wasteful:
            found.plan, found.exchange = plan, settled.amounts * self._network.base_power


def _amounts(answers: list[Answer]) -> Floats:
    return np.stack([answer.amounts for answer in answers], axis=1)


def _cost(answers: list[Answer]) -> float:
    return sum(answer.cost for answer in answers)


def _stalled(rounds: list[Round]) -> bool:
    gaps = [abs(each.gap) for each in rounds]
    return len(gaps) > _PATIENCE and min(gaps[-_PATIENCE:]) >= min(gaps[:-_PATIENCE]) / 2
