"""The most revenue within the voltage limit: the quadratic programme of Said 3.4.1.2, by ADMM along the feeders."""

from __future__ import annotations

import math

from controller.agents.bus import LARGE
from controller.agents.costs import CostsAgent
from controller.agents.estimation import OUTFLOW, VOLTAGE, WHOLE, FeederAgent
from controller.agents.waves import CURVE, absorb, clear, given, set_curve, set_offer
from gridstep_core.fields import Bools, Floats, param, scratch, state

POTENTIAL, CURRENT = OUTFLOW + 1, OUTFLOW + 2  # of a message: in the middle of the segment
_LEAST_RISE = 0.01  # of the penalty


class RevenueAgent(FeederAgent, CostsAgent):
    """It keeps a linear model of its own bus, which each cycle's measurements correct."""

    tariff: float = param("$/J", "Paid for its units' energy, besides a negative cost_linear", default=0.0)
    penalty: float = param("", "Gain on a disagreement about a current; by default by the network", gt=0)
    voltage_penalty: float = param("", "The same for a voltage", gt=0)
    relaxation: float = param("", "Share of each message that it takes in", default=0.5, gt=0, lt=1)

    modelled: Bools = state("", "The segment to this neighbour is in its model", shape="slots")
    drawn: float = state("", "Current that leaves its bus besides what the model's segments carry")
    shadow_price: float = state("", "Of current at its bus; negative where it raises a voltage that is at its limit")
    is_capped: bool = state("", "Its plan has its voltage at the limit")
    plan: Floats = state("", "Each unit's current", shape="room")
    memory: Floats = state("", "Of each neighbour", shape=("slots", CURRENT + 2))
    places: int = state("", "For its units, and one for its segments")
    curves: Floats = scratch("", "Of the market that it clears", shape=("places", CURVE))

    def setup(self) -> None:
        self.places = self.room + 1

    def correct_model(self) -> None:
        """So that it gives the voltages that were measured in this cycle."""
        self.drawn = self.injected
        for slot in range(self.degree):
            known = self.inner[slot] >= 0 and self.in_step_with(slot)
            if known:
                v_far = self.inbox[slot, VOLTAGE]
                outflow = (self.voltage - v_far) / self.along[slot, WHOLE]
                self.drawn -= outflow
                if not self.modelled[slot]:
                    middle = 0.5 * (self.voltage + v_far)
                    self.memory[slot, POTENTIAL], self.memory[slot, CURRENT] = middle, -outflow
            self.modelled[slot] = known

    def optimise(self) -> float:
        """One round; returns its residual."""
        # With u for its voltage, the segments bring in base - coupling * u + slope * shadow_price.
        base = coupling = slope = centre = mass = residual = 0.0
        for slot in range(self.degree):
            if self.modelled[slot]:
                memory, half_r = self.memory[slot], 0.5 * self.along[slot, WHOLE]
                if self.age[slot] == 0.0 and self.inbox[slot, CURRENT] != 0.0:
                    apart = absorb(memory, self.inbox[slot], POTENTIAL, self.relaxation)
                    apart *= math.sqrt(self.voltage_penalty / self.penalty)
                    residual = max(residual, apart, absorb(memory, self.inbox[slot], CURRENT, self.relaxation))
                give = 1.0 / (self.penalty + self.voltage_penalty * half_r * half_r)
                weight = self.voltage_penalty * give
                base += self.penalty * give * memory[CURRENT] + weight * half_r * memory[POTENTIAL]
                coupling, slope, mass = coupling + weight * half_r, slope + give, mass + weight * self.penalty
                centre += weight * self.penalty * (memory[POTENTIAL] - half_r * memory[CURRENT])
        self._make_offers()
        if self.rank == 0:
            u, self.shadow_price = self.v_converter / self.v_nominal - 1.0, 0.0
        elif mass > 0.0:
            self._clear(base - coupling * centre / mass, slope + coupling * coupling / mass)
            u = (centre - coupling * self.shadow_price) / mass
            self.is_capped = u > self.ceiling()  # (3.39)
            if self.is_capped:
                u = self.ceiling()
                self._clear(base - coupling * u, slope)
        else:
            self.is_capped = False
            return 0.0
        for k in range(self.unit_count):
            residual = max(residual, abs(given(self.curves[k], self.shadow_price) - self.plan[k]))
            self.plan[k] = given(self.curves[k], self.shadow_price)
        self._reply(u)
        return residual

    def _make_offers(self) -> None:
        v = max(1.0 + self.voltage, 0.1)
        for k in range(self.unit_count):
            low, high = self.unit_range(k)
            scale = 1.0 / (self.power_scale * v) if self.steered[k] else 0.0
            linear = (self.cost_linear[k] - self.tariff) * v / self.price_scale
            rise = 2.0 * self.cost_quadratic[k] * self.power_scale * v * v / self.price_scale
            low, high = max(low, -LARGE) * scale, min(high, LARGE) * scale
            set_offer(self.curves[k], linear, rise, self.plan[k], _LEAST_RISE * self.penalty, low, high)

    def _clear(self, base: float, slope: float) -> None:
        set_curve(self.curves[self.unit_count], base, slope, -LARGE, LARGE)
        self.shadow_price = clear(self.curves, self.unit_count + 1, self.drawn, self.shadow_price)

    def _reply(self, u: float) -> None:
        for slot in range(self.degree):
            if self.modelled[slot]:
                memory, half_r = self.memory[slot], 0.5 * self.along[slot, WHOLE]
                pull = self.penalty * memory[CURRENT] - self.voltage_penalty * half_r * (u - memory[POTENTIAL])
                inflow = (pull + self.shadow_price) / (self.penalty + self.voltage_penalty * half_r * half_r)
                self.outbox[slot, POTENTIAL] = 2.0 * (u + half_r * inflow) - memory[POTENTIAL]
                self.outbox[slot, CURRENT] = memory[CURRENT] - 2.0 * inflow
