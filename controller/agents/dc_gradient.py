"""The consensus and innovation updates of [Najjar 2020, sec. 4.3], with the printed gains.

Values are in volts, amperes and the thesis's monetary unit. Units and loads are both *sources*, whose current is
positive when they consume. The derivatives of the Lagrangian are taken at the measured point, where Kirchhoff's law
holds, so the terms in the current mismatch (eq. 4.10) vanish and are left out.
"""

from __future__ import annotations

from controller.agents.bus import group_by_member
from controller.agents.convergence import UNSOLVED
from controller.agents.dc_grid import MINUS, NEGATIVE, NEUTRAL, PLUS, POSITIVE, DcGridAgent
from controller.agents.scales import rated_power
from controller.group import Attachment, Group
from gridstep_core.control.limits import clamp
from gridstep_core.fields import Floats, inlet, outlet, param, scratch, state

PRICE, CONGESTION, WIDTH = 1, 4, 7  # a message: three conductors each
V_LOW, V_HIGH, I_LOW, I_HIGH, P_LOW, P_HIGH, LIMITS = range(7)  # the multipliers of a source
_THESIS_PRICE = 5.0  # m.u./W, for which the gains are printed
_AT_LIMIT = 1e-6  # share of a source's range


class DcOpfGradient(DcGridAgent):
    """Solves the optimal power flow of a DC grid by the gradient steps as printed in [Najjar 2020, sec. 4.3].

    Every round measures the grid, takes one step and moves the droop curves, whether or not the agents agree. So the
    grid goes through every overshoot of the iteration. It is for comparison with `dc_opf`, and not for equipment.
    """

    kind = "dc_opf_gradient"

    money_unit: float = param("$/J", "One monetary unit for each watt; by default a fifth of the highest price", gt=0)
    voltage_gain: float = param("", "Numerator of the voltage's gain on the Lagrangian, eq. 4.39", default=0.01, ge=0)
    price_gain: float = param("", "Gain of a price on the current's deviation, eq. 4.47", default=2.0, ge=0)
    consensus_gain: float = param("", "Numerator of a price's gain on the Lagrangian, eq. 4.48", default=0.25, ge=0)
    current_gain: float = param("", "Step of a source's current as a share of its range, eq. 4.57", default=0.01, ge=0)
    congestion_damping: float = param(
        "", "Numerator of a line multiplier's gain on the Lagrangian, eq. 4.63", default=0.25, ge=0
    )
    load_droop: float = param(
        "V", "Rise of the voltage that takes a flexible load from nothing to its demand", default=20.0, gt=0
    )
    rated_power: float = param(
        "W",
        "Demand that the grid is built for, the base of gains and residuals; by default from the ratings",
        gt=0,
        fixed=True,
    )

    v_neutral: float = inlet("V", "Measured voltage of the neutral to earth", default=0.0)
    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", WIDTH))
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", WIDTH))

    potentials: Floats = state("V", "Planned potential of each conductor", shape=3)
    currents: Floats = state("A", "Planned current of each unit and then each load", shape="curve_count")
    has_plan: bool = state("", "The first step has been taken")
    node_prices: Floats = state("", "Price of current at each conductor, in m.u./A", shape=3)
    multipliers: Floats = state("", "Multipliers of each source's six limits", shape=("curve_count", LIMITS))
    congestion: Floats = state("", "Multiplier of the limit on each line's outgoing currents", shape=("ways", 3))
    by_voltage: Floats = scratch("", "Derivative of the Lagrangian by each potential, eq. 4.8", shape=3)
    by_current: Floats = scratch("", "Sum of its derivatives by the currents at each conductor, eq. 4.9", shape=3)
    deviation: Floats = scratch("A", "Measured less planned current out of each conductor, eq. 4.29", shape=3)
    conductance: Floats = scratch("S", "Sum of the lines' conductances at each conductor", shape=3)
    updates: Floats = scratch("", "Number of updates that share a derivative at each conductor, eq. 4.52", shape=3)

    def step(self) -> None:
        self.read_initial_curves()
        if self.rounds == 0:
            for conductor in range(3):
                self.potentials[conductor] = self._measured_potential(conductor)
        residual = UNSOLVED
        if not self.lacks_a_neighbour():
            residual = self._iterate()
            self.has_plan = True
            self._move_curves()
        for slot in range(self.degree):
            for conductor in range(3):
                self.outbox[slot, PRICE + conductor] = self.node_prices[conductor]
                self.outbox[slot, CONGESTION + conductor] = 0.0
        for k in range(self.line_count):
            for conductor in range(3 if self.line_slot[k] >= 0 and self.line_closed[k] else 0):
                self.outbox[self.line_slot[k], CONGESTION + conductor] += self.congestion[k, conductor] * self._g(
                    k, conductor
                )
        for conductor in range(3):
            self.prices[conductor] = self.node_prices[conductor] * self.money_unit / (self.price_scale * self.v_nominal)
        self.report_prices()
        beyond = max(self.unit_violation(), self.grid_violation(self.v_pole, self.line_i, self.rated_power))
        self.update_convergence(max(residual, beyond), 0.0)
        self.judge_limits(beyond)

    def _measured_potential(self, conductor: int) -> float:
        pole = self.v_pole[POSITIVE] if conductor == PLUS else -self.v_pole[NEGATIVE] if conductor == MINUS else 0.0
        return float(self.v_neutral + pole)

    def _g(self, k: int, conductor: int) -> float:
        return float(self.line_g[k, conductor] * self.power_scale / self.v_nominal**2)

    def _iterate(self) -> float:
        """Update every variable once, and return the largest step in pu."""
        for conductor in range(3):
            self.by_voltage[conductor] = self.by_current[conductor] = self.deviation[conductor] = 0.0
            self.conductance[conductor] = self.updates[conductor] = 0.0
        amperes, residual = self.rated_power / self.v_nominal, 0.0
        for k in range(self.unit_count + self.load_count):
            residual = max(residual, self._update_source(k) / amperes)
        neighbours = self._add_lines()
        self._update_congestion()
        for conductor in range(self.conductors):
            if (conductor == NEUTRAL and self.grounded) or neighbours == 0:
                continue
            total, measured = self.conductance[conductor], self._measured_potential(conductor)
            gradient, deviation = self.by_voltage[conductor] / (neighbours * total), self.deviation[conductor]
            planned = measured - self.voltage_gain * gradient - 0.25 * deviation / total  # eq. 4.28
            planned -= 0.5 * (measured - self.potentials[conductor])
            step = self.price_gain * deviation - self.consensus_gain * gradient  # eq. 4.42
            step -= self.by_current[conductor] / max(self.updates[conductor], 1.0)
            residual = max(residual, abs(planned - self.potentials[conductor]) * total / amperes)
            residual = max(residual, abs(step) / (_THESIS_PRICE * self.v_nominal))
            self.potentials[conductor] = clamp(planned, -3.0 * self.v_nominal, 3.0 * self.v_nominal)
            self.node_prices[conductor] += step
        return residual

    def _update_source(self, k: int) -> float:
        """Add a source to the derivatives, step its current and its multipliers, and return the current's step."""
        plus, minus = self.ends(k)
        v, mu, poles = self.measured_voltage(plus, minus), self.multipliers[k], minus - plus
        linear, curvature, low, high = self.offer_terms(k)
        p_low, p_high = -high * self.power_scale, -low * self.power_scale
        if k < self.unit_count:
            i, bound = -self.i[k], min(self.unit_current_limit[k], 10.0 * self.rated_power / self.v_nominal)
            i_low, i_high = -bound, bound if p_high > 0.0 else 0.0
        else:
            row = k - self.unit_count
            factor = (v / (poles * self.v_nominal)) ** self.exponent[row]
            i, p_low, p_high = self.load_power(row, v) / v, p_low * factor, p_high * factor
            i_low, i_high = min(2.0 * p_low / v, 0.0), max(2.0 * p_high / v, 0.0)
        marginal = (curvature * v * i / self.power_scale - linear) * self.price_scale / self.money_unit
        marginal += mu[P_HIGH] - mu[P_LOW]
        price = self.node_prices[plus] - self.node_prices[minus]
        by_voltage = marginal * i + mu[V_HIGH] - mu[V_LOW]  # eq. 4.8
        by_current = marginal * v + price + mu[I_HIGH] - mu[I_LOW]  # eq. 4.9
        deviation = i - self.currents[k] if self.has_plan else 0.0

        # Eq. 4.57 divides by the price, which starts at zero, so that is kept above the thesis's lowest.
        gain = self.current_gain * 0.5 * (i_high - i_low) / max(abs(price), 0.5 * _THESIS_PRICE * v)
        wanted = i - gain * by_current - 0.5 * deviation  # eq. 4.53
        planned = clamp(clamp(wanted, i_low, i_high), p_low / v, p_high / v)  # eqs. 4.54 and 4.55
        near = _AT_LIMIT * (i_high - i_low)
        mu[I_HIGH] = _limit_step(mu[I_HIGH], wanted >= i_high - near, -0.125 * by_current, 0.25 * (i - i_high))
        mu[I_LOW] = _limit_step(mu[I_LOW], wanted <= i_low + near, 0.125 * by_current, 0.25 * (i_low - i))
        is_high, is_low = wanted >= p_high / v - near and p_high != 0.0, wanted <= p_low / v + near and p_low != 0.0
        mu[P_HIGH] = _limit_step(mu[P_HIGH], is_high, -0.25 * by_current / v, 0.001 * (v * i - p_high))
        mu[P_LOW] = _limit_step(mu[P_LOW], is_low, 0.25 * by_current / v, 0.001 * (p_low - v * i))
        over, under = v - poles * self.v_max, poles * self.v_min - v
        mu[V_HIGH] = _limit_step(mu[V_HIGH], over > 0.0, over, 0.5 * over)  # eq. 4.70
        mu[V_LOW] = _limit_step(mu[V_LOW], under > 0.0, under, 0.5 * under)  # eq. 4.71

        is_power_limited = is_high or is_low
        for conductor, sign in ((plus, 1.0), (minus, -1.0)):
            self.by_voltage[conductor] += sign * by_voltage
            self.by_current[conductor] += sign * by_current
            self.deviation[conductor] += sign * deviation
            self.updates[conductor] += 2.0 if is_power_limited else 3.0
        step, self.currents[k] = planned - self.currents[k], planned
        self.plan[k] = -planned * v / self.power_scale
        return abs(float(step))

    def _add_lines(self) -> int:
        """Add the lines to the derivatives, and return their number."""
        count = 0
        for k in range(self.line_count):
            count += 1 if self.line_closed[k] else 0
            for conductor in range(self.conductors if self.line_closed[k] else 0):
                g, far_price = self._g(k, conductor), self.inbox[self.line_slot[k], PRICE + conductor]
                self.conductance[conductor] += g
                self.by_voltage[conductor] += g * (
                    self.node_prices[conductor] - far_price + self.congestion[k, conductor]
                )
        for slot in range(self.degree):
            for conductor in range(self.conductors):
                self.by_voltage[conductor] -= self.inbox[slot, CONGESTION + conductor]
        return count

    def _update_congestion(self) -> None:
        for k in range(self.line_count):
            limit = self.line_current_limit(k, self.measured_voltage(PLUS, NEUTRAL))
            for conductor in range(self.conductors):
                step = self.direction[k] * self.line_i[k, conductor] - limit  # eq. 4.61
                if step > 0.0:
                    step -= self.congestion_damping / self._g(k, conductor) * self.by_voltage[conductor]  # eq. 4.63
                self.congestion[k, conductor] = max(self.congestion[k, conductor] + step, 0.0)

    def _move_curves(self) -> None:
        """Pass each droop curve through its planned point (eq. 4.78).

        Loads have no droop of their own here, so the agent applies their curves, a round late. With the printed 5 V
        in place of `load_droop`, that delay would make them oscillate.
        """
        for k in range(self.unit_count + self.load_count):
            plus, minus = self.ends(k)
            p, row = self.plan[k] * self.power_scale, k - self.unit_count
            if k < self.unit_count:
                self.v_set[k] = self.potentials[plus] - self.potentials[minus]
                self.i_set[k], self.p_set[k] = -self.currents[k], p
            elif self.yielding[row] and self.load_online[row] and self.demand[row] > 0.0:
                v = self.measured_voltage(plus, minus)
                lowest, highest = self.load_range(row)
                served = -p / (self.demand[row] * (v / ((minus - plus) * self.v_nominal)) ** self.exponent[row])
                served += (v - self.potentials[plus] + self.potentials[minus]) / self.load_droop
                self.served[row] = clamp(served, lowest / highest, 1.0)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments, network = super().configure(group), group.network
        units = [unit for here in group_by_member(group, network.units) for unit in here]
        prices = [abs(u.cost_linear) + 2.0 * u.cost_quadratic * min(u.rating, rated_power(group)) for u in units]
        prices += [abs(load.value_linear) for here in group_by_member(group, network.loads) for load in here]
        for attachment in attachments:
            attachment.values |= {"money_unit": max(prices) / _THESIS_PRICE, "rated_power": rated_power(group)}
        return attachments


def _limit_step(multiplier: float, is_reached: bool, step_if_reached: float, step_otherwise: float) -> float:
    """Step the multiplier of a limit, and keep it from going negative (eq. 4.62)."""
    return max(multiplier + (step_if_reached if is_reached else step_otherwise), 0.0)
