"""Optimal power flow on unipolar and bipolar DC grids, in closed loop on top of droop control [Najjar 2020, ch. 4]."""

from __future__ import annotations

import math
import statistics

from controller.agents.bus import group_by_member
from controller.agents.convergence import SMALL_LIMIT, UNSOLVED
from controller.agents.dc_correction import WIDTH, CorrectingAgent
from controller.agents.dc_grid import MINUS, NEUTRAL, PLUS, POSITIVE
from controller.group import Attachment, Group
from gridstep_core.control.limits import clamp
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, inlet, outlet, param, state
from plant.network.limits import LARGE, is_limited

_PENALTY, _LEVEL_PENALTY = 2.0, 25.0  # in pu of the ratings
_NARROW_BAND = 0.01  # pu
_MIN_RESISTANCE = 1e-4  # pu
_RAMP_HORIZONS = 10  # agents learn of a usable plan some rounds apart, and their curves must not part meanwhile


class DcOpf(CorrectingAgent):
    """Solves the optimal power flow of a unipolar or bipolar DC grid, with an agent at each bus [Najjar 2020, ch. 4].

    The agents iterate by ADMM on a model that measured currents and voltages correct. While the plan is usable, each
    unit's droop curve passes through its planned voltage and current. Otherwise the curves stay, and droop carries
    the grid.
    """

    kind = "dc_opf"

    tracking_tolerance: float = param(
        "", "Largest residual at which the droop curves follow the plan, in pu", default=0.004, gt=0, lt=1
    )
    ramp: float = param("s", "Time in which the droop curves move to a new plan; by default from the graph", ge=0)

    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", WIDTH))
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", WIDTH))

    ramp_left: float = state("", "Rounds until the droop curves reach the plan")
    v_filtered: Floats = state("V", "Filtered voltage of each pole", shape=2)
    i_filtered: Floats = state("A", "Filtered current in each line's conductors", shape=("ways", 3))

    def step(self) -> None:
        self.read_initial_curves()
        self._measure()
        is_cut_off = self.lacks_a_neighbour()
        if self.feedback and self.is_usable() and self.ramp_left == 0.0:
            self.trim_curves()
            self.adapt_biases()
        elif not is_cut_off:
            self.forget_biases()
        residual = max(self.optimise() * self.power_scale / self.rated_power, UNSOLVED if is_cut_off else 0.0)
        self.track(residual, self.cost_sum())
        self.spread_plan_error(residual)
        beyond = max(self.unit_violation(), self.grid_violation(self.v_filtered, self.i_filtered, self.rated_power))
        self.update_convergence(max(residual, beyond), 0.0)
        self.judge_limits(beyond)
        self._watch_limits()
        self.report_prices()
        self._follow_plan()

    def _follow_plan(self) -> None:
        if self.is_usable():
            self._move_curves(1.0 / max(self.ramp_left, 1.0))
            self.ramp_left = max(self.ramp_left - 1.0, 0.0)
        else:
            self.ramp_left = self.ramp / self.dt
        self.converged = self.converged and self.ramp_left == 0.0

    def _watch_limits(self) -> None:
        self.watch_units()
        v = self.measured_voltage(PLUS, NEUTRAL)
        least = SMALL_LIMIT * self.rated_power / v
        for k in range(self.unit_count):
            self.watch(abs(self.i[k]), -LARGE, self.unit_current_limit[k], least)
        for pole in range(self.pole_count()):
            self.watch(self.v_pole[pole], self.v_min, self.v_max, 0.0)
        for k in range(self.line_count):
            if is_limited(self.current_limit[k]) or is_limited(self.limit[k]):
                for conductor in range(self.conductors):
                    self.watch(abs(self.line_i[k, conductor]), -LARGE, self.line_current_limit(k, v), least)
        self.judge_readings()

    def _measure(self) -> None:
        """Filter the measurements, and take each pole's unknown load from Kirchhoff's current law."""
        gain, positive, negative = self.filter_gain(), 0.0, 0.0  # the currents that nothing known explains
        for k in range(self.line_count):
            positive -= self.direction[k] * self.line_i[k, PLUS]
            negative += self.direction[k] * self.line_i[k, MINUS]
            for conductor in range(self.conductors):
                self.i_filtered[k, conductor] += gain * (self.line_i[k, conductor] - self.i_filtered[k, conductor])
        for k in range(self.unit_count + self.load_count):
            plus, minus = self.ends(k)
            v = self.measured_voltage(plus, minus)
            given = self.i[k] if k < self.unit_count else -self.load_power(k - self.unit_count, v) / v
            positive += given if plus == PLUS else 0.0
            negative += given if minus == MINUS else 0.0
        reading = change = 0.0
        for pole in range(self.pole_count()):
            self.v_filtered[pole] += gain * (self.v_pole[pole] - self.v_filtered[pole])
            if self.feedback:
                power = (positive if pole == POSITIVE else negative) * self.v_pole[pole]
                power /= self.unknown_factor(self.v_pole[pole] / self.v_nominal)
                step = gain * (power - self.unknown_load[pole] * self.power_scale)
                self.unknown_load[pole] += step / self.power_scale
                reading, change = reading + power, change + abs(step)
        self.note_reading(reading, change)

    def _move_curves(self, share: float) -> None:
        for k in range(self.unit_count + self.load_count):
            plus, minus = self.ends(k)
            v, p, row = self.voltage_between(plus, minus), self.plan[k] * self.power_scale, k - self.unit_count
            if k < self.unit_count:
                modelled = (minus - plus + self.potentials[plus] - self.potentials[minus]) * self.v_nominal
                self.v_set[k] += share * (modelled + self.trim[k] - self.v_set[k])
                self.i_set[k] += share * (p / (v * self.v_nominal) - self.i_set[k])
                self.p_set[k] += share * (p - self.p_set[k])
            elif self.yielding[row] and self.load_online[row] and self.demand[row] > 0.0:
                served = max(-p / (self.demand[row] * (v / (minus - plus)) ** self.exponent[row]), 0.0)
                self.served[row] += share * (served - self.served[row])

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments, network = super().configure(group), group.network
        shunts = [shunt for here in group_by_member(group, network.shunts) for shunt in here]
        resistors = [shunt.name for shunt in shunts if shunt.closed and is_limited(shunt.resistance)]
        if resistors and not group.values["feedback"]:
            raise InputError(
                f'{resistors[0]} takes power that no agent plans; make it a load with model = "impedance".'
            )
        tables = (group.values, *group.each.values())
        if not group.values["feedback"] and any(table.get("unknown_exponent") for table in tables):
            raise InputError("unknown_exponent: with feedback = false the agents measure no unknown load; remove it.")
        narrow = [bus.name for bus in group.members if 0 < bus.v_max - bus.v_min < _NARROW_BAND * bus.voltage]
        if narrow and group.values["feedback"]:
            group.warnings.append(
                f"the voltage band of {narrow[0]} is narrower than {_NARROW_BAND:.0%}, which is the accuracy of the "
                "closed loop. Where it binds, the dispatch can swing slowly. Widen it, or set feedback = false."
            )
        gains = cls._gains(group, attachments[0].values["horizon"])
        for attachment in attachments:
            attachment.values |= gains
        return attachments

    @classmethod
    def _gains(cls, group: Group, horizon: int) -> dict[str, float]:
        """Weigh a disagreement about a voltage about as much as the current that it drives through a mean line."""
        lines = [line for here in group_by_member(group, group.network.lines) for line in here]
        ohms = statistics.fmean(line.resistance for line in lines) if lines else math.inf
        resistance = clamp(ohms * cls.default_power_scale(group) / group.members[0].voltage ** 2, _MIN_RESISTANCE, 1.0)
        power_ratio, price_ratio = cls.base_ratios(group)
        penalty = _PENALTY * (2 if group.lag_rounds else 1)  # late messages let prices swing more
        return {
            "relaxation": 1.0 / max(1 + group.lag_rounds, 2),  # else a late echo is hardly damped
            "penalty": penalty * power_ratio / price_ratio,
            "voltage_penalty": 0.5 * _PENALTY / resistance**2 / (power_ratio * price_ratio),
            "level_penalty": _LEVEL_PENALTY / (power_ratio * price_ratio),
            "start_price": 1.0 / price_ratio,
            "ramp": _RAMP_HORIZONS * horizon * (1 + group.lag_rounds) * group.period_s,
        }
