"""One bus's part of the optimal power flow of a unipolar or bipolar DC grid: Najjar 4.2 and 4.3."""

from __future__ import annotations

import math

from controller.agents.bus import LARGE
from controller.agents.market import MarketAgent
from controller.agents.scheme import clip
from controller.agents.waves import absorb, clear, given, set_curve, set_offer
from gridstep_core.fields import Floats, Ints, inlet, param, scratch, state

PLUS, NEUTRAL, MINUS = range(3)  # conductors; a unipolar bus has the first, and its neutral is the earth
POTENTIAL, LEVEL, CURRENT, WIDTH = 1, 4, 7, 10  # a message: of each conductor, in the middle of the line
_LEAST_RISE = 0.3  # of the penalty
_MOST_PASSES = 20
_SETTLED = 0.01  # of the last residual: passes over the conductors end when they change less


class DcBusAgent(MarketAgent):
    """It owns half of each of its lines. Neighbours must agree on the potentials and currents where the halves meet.

    Each potential is the sum of a level, which all agents share, and a rest, which the lines tie stiffly. Only the
    losses move the voltage of the whole grid, and against those stiff ties alone they would take very long.
    """

    voltage_penalty: float = param("", "Gain on a disagreement about a voltage; by default by the network", gt=0)
    level_penalty: float = param("", "The same for the level of the whole grid", default=25.0, gt=0)
    conductors: int = param("", "1 or 3; by its bus", ge=1, le=3, fixed=True)
    grounded: bool = param("", "Its neutral is earthed; by its bus", default=True, fixed=True)
    v_nominal: float = param("V", "Of one pole; by its bus", gt=0)
    v_min: float = param("V", "Of each pole; by default its bus's", gt=0)
    v_max: float = param("V", "Of each pole; by default its bus's", gt=0)
    unit_ends: Ints = param("", "The conductors of each unit", default=0, ge=0, le=2, shape=("room", 2))
    load_ends: Ints = param("", "The conductors of each load", default=0, ge=0, le=2, shape=("room", 2))
    unit_current_limit: Floats = param("A", "Of each unit", default=LARGE, gt=0, shape="room")
    exponent: Floats = param("", "Of the voltage in each load's power", default=0.0, shape="room")
    line_g: Floats = param("", "Conductance of each line's conductors, in pu", default=0.0, shape=("ways", 3))

    current_limit: Floats = inlet("A", "Of each line", default=LARGE, shape="ways")
    limit: Floats = inlet("W", "Of each line", default=LARGE, shape="ways")

    potentials: Floats = state("", "Of each conductor, less its nominal one", shape=3)
    levels: Floats = state("", "The shared part of those", shape=3)
    prices: Floats = state("", "Of current into each conductor", shape=3)
    memory: Floats = state("", "Of each neighbour", shape=("slots", WIDTH))
    offers: Floats = scratch("", "Each offer's current, by the price across it", shape=("places", 4))
    half_r: Floats = scratch("", "Of each conductor to each neighbour; 0 where there is none", shape=("slots", 3))
    most: Floats = scratch("", "The most current there", shape=("slots", 3))
    inflow: Floats = scratch("", "From each neighbour", shape=("slots", 3))
    surplus: Floats = scratch("", "Current into each conductor", shape=3)
    centre: Floats = scratch("", "Sums of what its lines ask of the rest and of the level", shape=(2, 3))
    pull: Floats = scratch("", "On each conductor's potential", shape=3)

    def setup(self) -> None:
        """It starts at the top of the band, where losses are least, and at a typical price."""
        super().setup()
        for conductor, sign in ((PLUS, 1.0), (MINUS, -1.0))[: min(self.conductors, 2)]:
            self.potentials[conductor], self.prices[conductor] = sign * (self.v_max / self.v_nominal - 1.0), sign
        self.memory[:, POTENTIAL:LEVEL], self.memory[:, CURRENT:] = self.potentials, -self.prices / self.penalty

    def optimise(self) -> float:
        """One round; returns its residual."""
        residual = self._read_lines()
        self._make_offers()
        for _ in range(_MOST_PASSES):
            change = 0.0
            for conductor in range(self.conductors):
                if conductor != NEUTRAL or not self.grounded:
                    change = max(change, self._set_price(conductor))
            if self.conductors == 1 or change < _SETTLED * self.penalty * max(self.residual, self.tolerance):
                break
        residual = max(residual, self._set_potentials())
        self._reply()
        return residual

    def _read_lines(self) -> float:
        """Lines in parallel count as one. Returns the disagreement with the neighbours."""
        self.half_r[:] = 0.0
        self.most[:] = LARGE
        residual, amperes = 0.0, self.power_scale / self.v_nominal
        pole_power = (1.0 + self.potentials[PLUS]) * self.power_scale * (1.0 if self.conductors == 1 else 2.0)
        for k in range(self.line_count):
            slot = self.line_slot[k]
            if self.line_closed[k] and slot >= 0:
                most = min(self.current_limit[k] / amperes, self.limit[k] / pole_power, LARGE)
                for conductor in range(self.conductors):  # for now, the conductance and the most voltage
                    self.half_r[slot, conductor] += self.line_g[k, conductor]
                    self.most[slot, conductor] = min(self.most[slot, conductor], most / self.line_g[k, conductor])
        weight = math.sqrt(self.voltage_penalty / self.penalty)
        level_weight = math.sqrt(self.level_penalty / self.penalty)
        for slot in range(self.degree):
            for conductor in range(self.conductors if self.half_r[slot, PLUS] > 0.0 else 0):
                self.most[slot, conductor] *= self.half_r[slot, conductor]
                self.half_r[slot, conductor] = 0.5 / self.half_r[slot, conductor]
                if self.age[slot] == 0.0:
                    memory, message = self.memory[slot], self.inbox[slot]
                    apart = weight * absorb(memory, message, POTENTIAL + conductor, self.relaxation)
                    apart = max(apart, level_weight * absorb(memory, message, LEVEL + conductor, self.relaxation))
                    residual = max(residual, apart, absorb(memory, message, CURRENT + conductor, self.relaxation))
        return residual

    def _ends(self, k: int) -> tuple[int, int]:
        ends = self.unit_ends[k] if k < self.unit_count else self.load_ends[k - self.unit_count]
        return ends[0], ends[1]

    def across(self, k: int) -> tuple[float, float]:
        """The voltage across an offer, and its nominal one."""
        plus, minus = self._ends(k)
        return minus - plus + self.potentials[plus] - self.potentials[minus], float(minus - plus)

    def _make_offers(self) -> None:
        for k in range(self.unit_count + self.load_count):
            linear, rise, low, high = self.terms(k)
            v, nominal = self.across(k)
            if k < self.unit_count:
                most = self.unit_current_limit[k] * self.v_nominal / self.power_scale
                low, high = clip(low / v, -most, most), clip(high / v, -most, most)
            else:
                factor = (v / nominal) ** self.exponent[k - self.unit_count] / v
                low, high = low * factor, high * factor
            set_offer(self.offers[k], linear * v, rise * v * v, self.plan[k] / v, _LEAST_RISE * self.penalty, low, high)

    def _line_curve(self, slot: int, conductor: int, curve: Floats) -> None:
        """The current that comes in, by the conductor's price."""
        half_r, most = self.half_r[slot, conductor], self.most[slot, conductor]
        above = self.potentials[conductor] - self.levels[conductor] - self.memory[slot, POTENTIAL + conductor]
        slope = 1.0 / (self.penalty + self.voltage_penalty * half_r * half_r)
        pull = self.penalty * self.memory[slot, CURRENT + conductor] - self.voltage_penalty * half_r * above
        set_curve(curve, pull * slope, slope, -most, most)

    def _set_price(self, conductor: int) -> float:
        """(4.42), taken as far as Kirchhoff's law holds at this conductor. Returns the change."""
        count = 0
        for k in range(self.unit_count + self.load_count):
            plus, minus = self._ends(k)
            offset, slope, low, high = self.offers[k, 0], self.offers[k, 1], self.offers[k, 2], self.offers[k, 3]
            if conductor == plus:
                set_curve(self.curves[count], offset - slope * self.prices[minus], slope, low, high)
            elif conductor == minus:
                set_curve(self.curves[count], -offset - slope * self.prices[plus], slope, -high, -low)
            count += 1 if conductor in (plus, minus) else 0
        for slot in range(self.degree):
            if self.half_r[slot, conductor] > 0.0:
                self._line_curve(slot, conductor, self.curves[count])
                count += 1
        last, self.prices[conductor] = self.prices[conductor], clear(self.curves, count, 0.0, self.prices[conductor])
        return abs(float(self.prices[conductor] - last))

    def _set_potentials(self) -> float:
        """Plans each offer, and moves each voltage to where the Lagrangian is flat (4.8), or to its limit."""
        self.surplus[:] = 0.0
        self.pull[:] = 0.0
        self.centre[:] = 0.0
        residual, lines = 0.0, 0
        for k in range(self.unit_count + self.load_count):
            plus, minus = self._ends(k)
            price, (v, _) = self.prices[plus] - self.prices[minus], self.across(k)
            linear, rise, _, _ = self.terms(k)
            i = given(self.offers[k], price)
            if k >= self.unit_count:
                exponent = self.exponent[k - self.unit_count]
            else:
                exponent = 1.0 if abs(i) >= self.unit_current_limit[k] * self.v_nominal / self.power_scale else 0.0
            gradient = (price / v + exponent * (linear + rise * v * i - price / v)) * i
            residual, self.plan[k] = max(residual, abs(v * i - self.plan[k])), v * i
            self.surplus[plus], self.pull[plus] = self.surplus[plus] + i, self.pull[plus] - gradient
            self.surplus[minus], self.pull[minus] = self.surplus[minus] - i, self.pull[minus] + gradient
        for slot in range(self.degree):
            lines += 1 if self.half_r[slot, PLUS] > 0.0 else 0
            for conductor in range(self.conductors if self.half_r[slot, PLUS] > 0.0 else 0):
                self._line_curve(slot, conductor, self.curves[0])
                inflow = self.inflow[slot, conductor] = given(self.curves[0], self.prices[conductor])
                wanted = self.memory[slot, POTENTIAL + conductor] - self.half_r[slot, conductor] * inflow
                self.surplus[conductor] += inflow
                self.centre[0, conductor] += wanted
                self.centre[1, conductor] += self.memory[slot, LEVEL + conductor]
        for conductor in range(self.conductors):
            if conductor != NEUTRAL or not self.grounded:
                residual = max(residual, abs(self.surplus[conductor]))
        if lines > 0:
            self._move_potentials(lines)
        return residual

    def _move_potentials(self, lines: int) -> None:
        give = 1.0 / self.voltage_penalty + 1.0 / self.level_penalty
        for conductor in range(3):
            centre = self.centre[0, conductor] + self.centre[1, conductor]
            self.potentials[conductor] = (centre + give * self.pull[conductor]) / lines
        self._keep_in_band()
        for conductor in range(3):
            rest, level = self.centre[0, conductor] / lines, self.centre[1, conductor] / lines
            self.levels[conductor] = level + (self.potentials[conductor] - rest - level) / (give * self.level_penalty)

    def _keep_in_band(self) -> None:
        """Moves the potentials to the nearest that keep each pole within its band."""
        low, high = self.v_min / self.v_nominal - 1.0, self.v_max / self.v_nominal - 1.0
        plus, neutral, minus = self.potentials[PLUS], 0.0, self.potentials[MINUS]
        if not self.grounded:  # the sum of all three stays
            set_curve(self.curves[0], 0.0, 1.0, -LARGE, LARGE)
            set_curve(self.curves[1], low - plus, 1.0, 0.0, LARGE)
            set_curve(self.curves[2], high - plus, 1.0, -LARGE, 0.0)
            set_curve(self.curves[3], -high - minus, 1.0, 0.0, LARGE)
            set_curve(self.curves[4], -low - minus, 1.0, -LARGE, 0.0)
            neutral = clear(self.curves, 5, self.potentials[NEUTRAL], self.potentials[NEUTRAL])
        self.potentials[PLUS], self.potentials[NEUTRAL] = clip(plus, neutral + low, neutral + high), neutral
        self.potentials[MINUS] = clip(minus, neutral - high, neutral - low) if self.conductors == 3 else 0.0

    def _reply(self) -> None:
        for slot in range(self.degree):
            for conductor in range(self.conductors if self.half_r[slot, PLUS] > 0.0 else 0):
                inflow, memory, message = self.inflow[slot, conductor], self.memory[slot], self.outbox[slot]
                middle = self.potentials[conductor] - self.levels[conductor] + self.half_r[slot, conductor] * inflow
                message[LEVEL + conductor] = 2.0 * self.levels[conductor] - memory[LEVEL + conductor]
                message[POTENTIAL + conductor] = 2.0 * middle - memory[POTENTIAL + conductor]
                message[CURRENT + conductor] = memory[CURRENT + conductor] - 2.0 * inflow
