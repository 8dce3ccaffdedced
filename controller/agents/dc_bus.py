"""One bus's part of the optimal power flow of a unipolar or bipolar DC grid [Najjar 2020, secs. 4.2 and 4.3]."""

from __future__ import annotations

import math

from controller.agents.admm import CURVE, clearing_price, relax_towards, set_curve, set_offer, supply_at
from controller.agents.dc_grid import MINUS, NEGATIVE, NEUTRAL, PLUS, POSITIVE, DcGridAgent
from controller.agents.tracking import TrackingAgent
from gridstep_core.control.limits import clamp
from gridstep_core.fields import Floats, param, scratch, state
from plant.network.limits import LARGE

POTENTIAL, LEVEL, CURRENT, AGREED = 1, 4, 7, 10  # a message: three conductors each, in the middle of the line
_MIN_CURVATURE = 0.3  # of the penalty
_MAX_PASSES = 20
_MIN_VOLTAGE = 0.5  # pu; the readings of a dead bus must not be scaled up to a huge load
_LEAD, _LEAD_GAIN = 4.0, 0.06  # the gain of its filter is a share of the relaxation
_SETTLED = 0.01  # of the last residual: passes over the conductors end when they change less


class DcBusAgent(TrackingAgent, DcGridAgent):
    """A bus agent that owns half of each line, and agrees with its neighbour on the potential and current midway.

    Each potential is the sum of a level, which all agents share, and a local part, which the lines couple
    stiffly. Only the losses move the voltage of the whole grid, and without a separate level that would be very slow.
    """

    penalty: float = param("", "ADMM penalty on a disagreement about a current, in pu; by default from ratings", gt=0)
    voltage_penalty: float = param(
        "", "ADMM penalty on a disagreement about a voltage, in pu; by default from the lines", gt=0
    )
    level_penalty: float = param(
        "", "ADMM penalty on a disagreement about the voltage level, in pu; by default 25", gt=0
    )
    relaxation: float = param(
        "", "Share of each new message that the ADMM takes in; less by default with a delay", default=0.5, gt=0, lt=1
    )
    start_price: float = param("", "First guess of the price, in pu; by default a typical one", fixed=True)
    unknown_exponent: float = param(
        "", "Exponent of the voltage in the power of loads that no demand explains", default=0.0, ge=0, le=2, fixed=True
    )

    unknown_load: Floats = state("", "Measured load on each pole that no demand explains, in pu at 1 pu", shape=2)
    voltage_bias: Floats = state("", "Measured less modelled voltage of each pole, in pu", shape=2)
    current_bias: Floats = state("", "Measured less modelled current from each line, in pu", shape=("ways", 3))
    potentials: Floats = state("", "Modelled potential of each conductor, less the nominal one, in pu", shape=3)
    levels: Floats = state("", "The part of each potential that the whole grid shares, in pu", shape=3)
    auxiliary: Floats = state("", "ADMM auxiliary variables, one row for each neighbour", shape=("slots", AGREED))
    mean_skew: float = state("", "Filtered price of the negative pole less that of the positive one, in pu")
    iteration_residual: float = state("", "Residual of the last iteration, in pu")
    curves: Floats = scratch("", "Supply curves of the local market", shape=("curve_count", CURVE))
    offers: Floats = scratch("", "Current of each unit and load as a curve over the price", shape=("curve_count", 4))
    half_resistance: Floats = scratch("", "Half the resistance to each neighbour; 0 without a line", shape=("slots", 3))
    min_current: Floats = scratch("", "Lower limit of the current from each neighbour", shape=("slots", 3))
    max_current: Floats = scratch("", "Upper limit of the current from each neighbour", shape=("slots", 3))
    inflow: Floats = scratch("", "Planned current from each neighbour", shape=("slots", 3))
    surplus: Floats = scratch("", "Net current into each conductor", shape=3)
    centre: Floats = scratch("", "Sums of the neighbours' targets for the local part and the level", shape=(2, 3))
    descent: Floats = scratch("", "Negative gradient of the Lagrangian by each potential", shape=3)

    def setup(self) -> None:
        """Start at the top of the band, where losses are least, and at a typical price."""
        super().setup()
        for conductor, sign in ((PLUS, 1.0), (MINUS, -1.0))[: min(self.conductors, 2)]:
            self.potentials[conductor] = sign * (self.v_max / self.v_nominal - 1.0)
            self.prices[conductor] = sign * self.start_price
        self.auxiliary[:, POTENTIAL:LEVEL], self.auxiliary[:, CURRENT:] = self.potentials, -self.prices / self.penalty

    def optimise(self) -> float:
        """Do one ADMM iteration, and return its residual."""
        self._merge_lines()
        residual = self._read_messages()
        self._make_offers()
        accuracy = max(self.iteration_residual, self.tolerance * self.rated_power / self.power_scale)
        for _ in range(_MAX_PASSES):
            change = 0.0
            for conductor in range(self.conductors):
                if conductor != NEUTRAL or not self.grounded:
                    change = max(change, self._set_price(conductor))
            if self.conductors == 1 or change < _SETTLED * self.penalty * accuracy:
                break
        self.iteration_residual = max(residual, self._set_potentials())
        self._send_messages()
        return self.iteration_residual

    def _merge_lines(self) -> None:
        """Find the resistance to each neighbour and the limits of its current. Parallel lines count as one."""
        for slot in range(self.degree):
            for conductor in range(self.conductors):
                self.half_resistance[slot, conductor] = 0.0
                self.min_current[slot, conductor], self.max_current[slot, conductor] = -LARGE, LARGE
        amperes, v = self.power_scale / self.v_nominal, self.voltage_between(PLUS, NEUTRAL) * self.v_nominal
        for k in range(self.line_count):  # for now, the conductances and the limits of the voltage drop
            slot, limit = self.line_slot[k], self.line_current_limit(k, v) / amperes
            for conductor in range(self.conductors if self.line_closed[k] and slot >= 0 else 0):
                g, bias = self.line_g[k, conductor], clamp(self.current_bias[k, conductor], -limit, limit)
                self.half_resistance[slot, conductor] += g
                self.min_current[slot, conductor] = max(self.min_current[slot, conductor], (-limit - bias) / g)
                self.max_current[slot, conductor] = min(self.max_current[slot, conductor], (limit - bias) / g)
        for slot in range(self.degree):
            for conductor in range(self.conductors if self.half_resistance[slot, PLUS] > 0.0 else 0):
                self.min_current[slot, conductor] *= self.half_resistance[slot, conductor]
                self.max_current[slot, conductor] *= self.half_resistance[slot, conductor]
                self.half_resistance[slot, conductor] = 0.5 / self.half_resistance[slot, conductor]

    def _read_messages(self) -> float:
        """Take in the new messages, and return the disagreement with the neighbours as a current."""
        weight = math.sqrt(self.voltage_penalty / self.penalty)
        level_weight, residual = math.sqrt(self.level_penalty / self.penalty), 0.0
        for slot in range(self.degree):
            if self.age[slot] == 0.0 and self.half_resistance[slot, PLUS] > 0.0:
                auxiliary, message = self.auxiliary[slot], self.inbox[slot]
                for conductor in range(self.conductors):
                    potential = relax_towards(auxiliary, message, POTENTIAL + conductor, self.relaxation)
                    level = relax_towards(auxiliary, message, LEVEL + conductor, self.relaxation)
                    current = relax_towards(auxiliary, message, CURRENT + conductor, self.relaxation)
                    residual = max(residual, weight * potential, level_weight * level, current)
        return residual

    def voltage_between(self, plus: int, minus: int) -> float:
        """Return the voltage between two conductors that the plan expects to be measured, in pu."""
        bias = self.voltage_bias[POSITIVE] if plus == PLUS else 0.0
        bias += self.voltage_bias[NEGATIVE] if minus == MINUS else 0.0
        return float(minus - plus + self.potentials[plus] - self.potentials[minus] + bias)

    def unknown_factor(self, v: float) -> float:
        """Return the unknown load's power at the voltage `v` in pu, over that at the nominal voltage."""
        return 1.0 if self.unknown_exponent == 0.0 else float(max(v, _MIN_VOLTAGE) ** self.unknown_exponent)

    def _unknown_current(self, pole: int) -> float:
        v = self.voltage_between(pole, pole + 1)
        return float(self.unknown_load[pole] * self.unknown_factor(v) / v)

    def _make_offers(self) -> None:
        for k in range(self.unit_count + self.load_count):
            linear, curvature, low, high = self.offer_terms(k)
            plus, minus = self.ends(k)
            v = self.voltage_between(plus, minus)
            if k < self.unit_count:
                max_current = self.unit_current_limit[k] * self.v_nominal / self.power_scale
                low, high = clamp(low / v, -max_current, max_current), clamp(high / v, -max_current, max_current)
            else:
                factor = (v / (minus - plus)) ** self.exponent[k - self.unit_count] / v
                low, high = low * factor, high * factor
            last, floor = self.plan[k] / v, _MIN_CURVATURE * self.penalty
            set_offer(self.offers[k], linear * v, curvature * v * v, last, floor, low, high)

    def _line_curve(self, slot: int, conductor: int, curve: Floats) -> None:
        """Set the supply curve of the current from one neighbour into one conductor."""
        resistance, auxiliary = self.half_resistance[slot, conductor], self.auxiliary[slot]
        above = self.potentials[conductor] - self.levels[conductor] - auxiliary[POTENTIAL + conductor]
        slope = 1.0 / (self.penalty + self.voltage_penalty * resistance * resistance)
        drive = self.penalty * auxiliary[CURRENT + conductor] - self.voltage_penalty * resistance * above
        set_curve(curve, drive * slope, slope, self.min_current[slot, conductor], self.max_current[slot, conductor])

    def _set_price(self, conductor: int) -> float:
        """Move a conductor's price until its currents balance, and return the change [Najjar 2020, eq. 4.42]."""
        count = 0
        for k in range(self.unit_count + self.load_count):
            plus, minus = self.ends(k)
            offset, slope, low, high = self.offers[k, 0], self.offers[k, 1], self.offers[k, 2], self.offers[k, 3]
            if conductor == plus:
                set_curve(self.curves[count], offset - slope * self.prices[minus], slope, low, high)
            elif conductor == minus:
                set_curve(self.curves[count], -offset - slope * self.prices[plus], slope, -high, -low)
            count += 1 if conductor in (plus, minus) else 0
        for slot in range(self.degree):
            if self.half_resistance[slot, conductor] > 0.0:
                self._line_curve(slot, conductor, self.curves[count])
                count += 1
        demand, last = 0.0, self.prices[conductor]
        for pole in range(self.pole_count()):
            current = self._unknown_current(pole)
            demand += current if conductor == pole else -current if conductor == pole + 1 else 0.0
        self.prices[conductor] = clearing_price(self.curves, count, demand, last)
        return abs(float(self.prices[conductor] - last))

    def _set_potentials(self) -> float:
        """Plan each offer, move the potentials to the Lagrangian's minimum within the band, and return the residual."""
        self.surplus[:] = 0.0
        self.descent[:] = 0.0
        self.centre[:] = 0.0
        residual, lines, gradient_sum, across = 0.0, 0, 0.0, 0.0
        for k in range(self.unit_count + self.load_count):
            plus, minus = self.ends(k)
            price, v = self.prices[plus] - self.prices[minus], self.voltage_between(plus, minus)
            linear, curvature, _, _ = self.offer_terms(k)
            i = supply_at(self.offers[k], price)
            if k >= self.unit_count:
                exponent = self.exponent[k - self.unit_count]
            else:
                exponent = 1.0 if abs(i) >= self.unit_current_limit[k] * self.v_nominal / self.power_scale else 0.0
            gradient = (price / v + exponent * (linear + curvature * v * i - price / v)) * i
            residual, self.plan[k] = max(residual, abs(v * i - self.plan[k])), v * i
            self._inject(plus, minus, i, gradient)
            gradient_sum += (minus - plus) * abs(gradient)
            across += i if minus - plus == 2 else 0.0
        for pole in range(self.pole_count()):
            v, i = self.voltage_between(pole, pole + 1), -self._unknown_current(pole)
            gradient = (1.0 - self.unknown_exponent) * (self.prices[pole] - self.prices[pole + 1]) / v * i
            self._inject(pole, pole + 1, i, gradient)
            gradient_sum += abs(gradient)
        for slot in range(self.degree):
            lines += 1 if self.half_resistance[slot, PLUS] > 0.0 else 0
            for conductor in range(self.conductors if self.half_resistance[slot, PLUS] > 0.0 else 0):
                self._line_curve(slot, conductor, self.curves[0])
                inflow = self.inflow[slot, conductor] = supply_at(self.curves[0], self.prices[conductor])
                target = self.auxiliary[slot, POTENTIAL + conductor] - self.half_resistance[slot, conductor] * inflow
                self.surplus[conductor] += inflow
                self.centre[0, conductor] += target
                self.centre[1, conductor] += self.auxiliary[slot, LEVEL + conductor]
        for conductor in range(self.conductors):
            if conductor != NEUTRAL or not self.grounded:
                residual = max(residual, abs(self.surplus[conductor]))
        if lines > 0:
            self._move_potentials(lines, self.stabilise(across, gradient_sum))
        return residual

    def _inject(self, plus: int, minus: int, current: float, gradient: float) -> None:
        self.surplus[plus], self.descent[plus] = self.surplus[plus] + current, self.descent[plus] - gradient
        self.surplus[minus], self.descent[minus] = self.surplus[minus] - current, self.descent[minus] + gradient

    def stabilise(self, across: float, gradient_sum: float) -> float:
        """Damp the step of the potentials, and return the weight of its proximal term. Neither moves the optimum.

        The current `across` both poles shifts power between them as their voltages part. If one pole's units are at
        their limits, its price and its voltage swing against each other, unless the voltage leads the price.
        """
        skew = 2.0 * self.prices[NEUTRAL] - self.prices[PLUS] - self.prices[MINUS]
        self.mean_skew += _LEAD_GAIN * self.relaxation * (skew - self.mean_skew)
        push = _LEAD * (skew - self.mean_skew) * across
        for conductor in range(3):
            self.descent[conductor] += push if conductor == NEUTRAL else -0.5 * push
        return 2.0 * gradient_sum  # it bounds the curvature of price * p / v, so high prices cannot cause overshoot

    def _move_potentials(self, lines: int, proximal: float) -> None:
        compliance = 1.0 / self.voltage_penalty + 1.0 / self.level_penalty
        for conductor in range(3):
            centre = self.centre[0, conductor] + self.centre[1, conductor]
            pull = self.descent[conductor] + proximal * self.potentials[conductor]
            self.potentials[conductor] = (centre + compliance * pull) / (lines + compliance * proximal)
        self._keep_in_band()
        for conductor in range(3):
            rest, level = self.centre[0, conductor] / lines, self.centre[1, conductor] / lines
            self.levels[conductor] = level + (self.potentials[conductor] - rest - level) / (
                compliance * self.level_penalty
            )

    def _keep_in_band(self) -> None:
        """Project the potentials onto those that keep each pole within its band."""
        low, high = self.v_min / self.v_nominal - 1.0, self.v_max / self.v_nominal - 1.0
        plus = self.potentials[PLUS] + self.voltage_bias[POSITIVE]
        neutral, minus = 0.0, self.potentials[MINUS] - self.voltage_bias[NEGATIVE]
        if not self.grounded:  # the sum of all three stays
            set_curve(self.curves[0], 0.0, 1.0, -LARGE, LARGE)
            set_curve(self.curves[1], low - plus, 1.0, 0.0, LARGE)
            set_curve(self.curves[2], high - plus, 1.0, -LARGE, 0.0)
            set_curve(self.curves[3], -high - minus, 1.0, 0.0, LARGE)
            set_curve(self.curves[4], -low - minus, 1.0, -LARGE, 0.0)
            neutral = clearing_price(self.curves, 5, self.potentials[NEUTRAL], self.potentials[NEUTRAL])
        self.potentials[PLUS] = clamp(plus, neutral + low, neutral + high) - self.voltage_bias[POSITIVE]
        self.potentials[NEUTRAL] = neutral
        minus = clamp(minus, neutral - high, neutral - low) + self.voltage_bias[NEGATIVE]
        self.potentials[MINUS] = minus if self.conductors == 3 else 0.0

    def _send_messages(self) -> None:
        for slot in range(self.degree):
            for conductor in range(self.conductors if self.half_resistance[slot, PLUS] > 0.0 else 0):
                inflow, auxiliary, message = self.inflow[slot, conductor], self.auxiliary[slot], self.outbox[slot]
                middle = (
                    self.potentials[conductor] - self.levels[conductor] + self.half_resistance[slot, conductor] * inflow
                )
                message[LEVEL + conductor] = 2.0 * self.levels[conductor] - auxiliary[LEVEL + conductor]
                message[POTENTIAL + conductor] = 2.0 * middle - auxiliary[POTENTIAL + conductor]
                message[CURRENT + conductor] = auxiliary[CURRENT + conductor] - 2.0 * inflow
