"""The power flow by agents, and dispatch on its answer [Cai 2014, secs. 5.2 and 5.4]."""

from __future__ import annotations

import math

from controller.agents.balance import WIDTH as SWEEP_WIDTH
from controller.agents.balance import Balancer, P, Q
from controller.agents.bus import group_by_member, padded_size, refuse_converters, set_row
from controller.agents.convergence import SMALL_LIMIT, UNSOLVED
from controller.agents.tracking import TRACKING_WIDTH, TrackingAgent
from controller.group import Attachment, Group
from gridstep_core.control.limits import clamp
from gridstep_core.errors import InputError
from gridstep_core.fields import Bools, Floats, inlet, outlet, param, state
from plant.network.control_modes import is_stiff
from plant.network.element import System
from plant.network.passive import Load
from plant.network.units import Control, Unit

REAL, IMAGINARY, MEASURED = range(SWEEP_WIDTH, SWEEP_WIDTH + 3)  # its calculated and its measured voltage, in pu
WIDTH = MEASURED + 1 + TRACKING_WIDTH
_DRIFT_GAIN = 25.0  # times the square of the number of buses, as is the time in which a change diffuses through them
_RELAXATION = 0.9  # at 1, a radial network's two halves swap their errors for ever
_LOST_IN_SINGLE, _SINGLE_ROUNDING = 1e-10, 5e-7  # pu of voltage; the second is four of the last bits
_LOWEST_PU, _HIGHEST_PU = 0.1, 3.0  # an estimate stays finite on a network that has no solution


def reactive_to_hold(square: float, open_square: float, r: float, x: float, p: float) -> float:
    """Return the reactive power that gives |v|^2 = `square` behind r + jx, or that comes nearest."""
    impedance = r * r + x * x
    rest = square * (square - 2.0 * r * p - open_square) + impedance * p * p
    root = math.sqrt(max(square * square * x * x - impedance * rest, 0.0))
    return (square * x - math.copysign(root, x)) / impedance


def power_at_other_end(p: float, q: float, v: float, near_y: Floats, far_y: Floats) -> tuple[float, float]:
    """Return the power into a line's far end, from the power and the voltage magnitude at its near end.

    Each row of admittances holds G and B of that end's self admittance, and then of its mutual one.
    """
    a, b = p / v - near_y[0] * v, -q / v - near_y[1] * v  # the current that the far voltage drives
    square = near_y[2] * near_y[2] + near_y[3] * near_y[3]
    v_real, v_imaginary = (a * near_y[2] + b * near_y[3]) / square, (b * near_y[2] - a * near_y[3]) / square
    i_real = far_y[0] * v_real - far_y[1] * v_imaginary + far_y[2] * v
    i_imaginary = far_y[0] * v_imaginary + far_y[1] * v_real + far_y[3] * v
    return v_real * i_real + v_imaginary * i_imaginary, v_imaginary * i_real - v_real * i_imaginary


def _parts(admittances: tuple[complex, complex]) -> list[float]:
    return [part for y in admittances for part in (y.real, y.imag)]


class AgentFlow(Balancer, TrackingAgent):
    """Solves the power flow, each bus its own equation from its neighbours' voltages [Cai 2014, sec. 5.2].

    Measured flows correct each bus's load. From `dispatch_from` on, the slack's excess is dispatched as in
    `power_balance`: the measured excess, or without `feedback` the calculated one.
    """

    kind = "agent_flow"

    dispatch: bool = param(
        "", "The agents dispatch units and shed load; if false, they only calculate", default=True, fixed=True
    )
    tracking_tolerance: float = param(
        "", "Largest residual at which the agents dispatch, with `feedback`, in pu", default=0.1, gt=0, lt=1
    )
    drift_tolerance: float = param(
        "", "Most that is added to `tolerance` for drift, noise and single precision, in pu", default=0.03, ge=0, lt=1
    )
    dispatch_from: float = param("s", "Time before which the agents only calculate", default=0.0, ge=0)
    v_nominal: float = param("V", "Nominal voltage of the bus", gt=0, fixed=True)
    angle_start: float = param(
        "rad", "First guess of the voltage angle, and the slack's angle", default=0.0, fixed=True
    )
    weight: float = param("", "Factor from the bus's mismatch to its residual; by default the number of buses", gt=0)
    enforce_limits: bool = param("", "Units keep their reactive limits; by default as in the network", default=True)
    regulating: Bools = param("", "This unit holds its voltage set-point", default=False, shape="room", fixed=True)
    exponents: Floats = param(
        "", "Exponents of the voltage in each load's active and reactive power", default=0.0, shape=("room", 2)
    )
    line_y: Floats = param(
        "", "G and B of each line's self admittance, then of its mutual one, in pu", default=0.0, shape=("ways", 4)
    )
    far_y: Floats = param("", "As `line_y`, seen from the far end of each line", default=0.0, shape=("ways", 4))
    starts_here: Bools = param("", "Each line has its `from` end at this bus", default=True, shape="ways", fixed=True)
    shunts: int = param("", "Rows of the table of shunts; from the network", ge=1)
    shunt_y: Floats = param("", "G and B of each shunt, in pu", default=0.0, shape=("shunts", 2))

    shunt_closed: Bools = inlet("", "Each shunt is connected", default=False, shape="shunts")
    v_set: Floats = inlet("V", "Voltage set-point of each unit", default=0.0, shape="room")
    v: float = inlet("V", "Measured voltage of the bus")
    line_p: Floats = inlet("W", "Measured power into each line at its `from` end", default=0.0, shape="ways")
    line_q: Floats = inlet("var", "Measured reactive power into each line at its `from` end", default=0.0, shape="ways")
    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", WIDTH))

    v_estimate: float = outlet("V", "Calculated voltage of the bus; valid only while `converged`")
    angle_estimate: float = outlet("rad", "Calculated voltage angle of the bus")
    p_estimate: float = outlet("W", "Calculated power of the bus's units")
    q_estimate: float = outlet("var", "Calculated reactive power of the bus's units")
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", WIDTH))

    real: float = state("", "Real part of the calculated voltage, in pu")
    imaginary: float = state("", "Imaginary part of the calculated voltage, in pu")
    slack_power: Floats = state("", "P and Q that the slack must give, in pu", shape=2)
    unknown_load: Floats = state("", "Measured P and Q of the bus that the model does not explain, in pu", shape=2)
    has_measured: bool = state("", "The filter of the unknown load has started")

    def setup(self) -> None:
        self.real, self.imaginary = math.cos(self.angle_start), math.sin(self.angle_start)

    def step(self) -> None:
        self.balance()
        mismatch, to_rated = UNSOLVED, self.power_scale / self.rated_power
        if not self.lacks_a_neighbour():
            if self.feedback:
                self._measure()
            mismatch = self._solve() * self.weight * to_rated
        self._publish_voltage()
        for slot in range(self.degree):
            self.outbox[slot, MEASURED] = self.v / self.v_nominal
        self._allow_for_rounding()
        self.track(mismatch, 0.0)
        beyond = self.unit_violation()
        self.update_convergence(mismatch, self.imbalance * to_rated if self._dispatches() else 0.0)
        if self._dispatches():
            self.judge_limits(beyond)
            self.watch_units()
            for k in range(self.unit_count):
                low, high = self.reactive_range(k)
                self.watch(self.q[k], low, high, SMALL_LIMIT * self.rated_power)
            self.judge_readings()

    def _allow_for_rounding(self) -> None:
        """In single precision, the last bit of a voltage drives a power through the lines that no iteration removes."""
        magnitude = abs(self.real) + abs(self.imaginary)
        if magnitude + _LOST_IN_SINGLE == magnitude:
            g, b, _, _ = self._row()
            rounding = _SINGLE_ROUNDING * math.hypot(g, b) * self.weight * self.power_scale / self.rated_power
            self.own_allowance = max(self.own_allowance, min(rounding, self.drift_tolerance))

    def _publish_voltage(self) -> None:
        for slot in range(self.degree):
            self.outbox[slot, REAL], self.outbox[slot, IMAGINARY] = self.real, self.imaginary
        self.v_estimate = math.hypot(self.real, self.imaginary) * self.v_nominal
        self.angle_estimate = math.atan2(self.imaginary, self.real)

    def _dispatches(self) -> bool:
        return self.dispatch and self.t >= self.dispatch_from

    def is_ready(self) -> bool:
        return self._dispatches() and (self.is_usable() if self.feedback else self.settled_hops >= self.horizon)

    def delivered(self, k: int, axis: int) -> float:
        if self.feedback:
            return float(self.p[k] if axis == P else self.q[k])
        return float(self.slack_power[axis]) * self.power_scale

    def _measure(self) -> None:
        """Filter what the measured units and lines leave at the bus, beyond its modelled loads and shunts."""
        v = self.v / self.v_nominal
        p_load, q_load = self._consumed(v)
        p, q = -p_load, -q_load
        for k in range(self.shunts):
            if self.shunt_closed[k]:
                p, q = p - v * v * self.shunt_y[k, 0], q + v * v * self.shunt_y[k, 1]
        for k in range(self.unit_count):
            p, q = p + self.p[k] / self.power_scale, q + self.q[k] / self.power_scale
        for k in range(self.line_count):
            if self.line_closed[k]:
                p_line, q_line = self.line_p[k] / self.power_scale, self.line_q[k] / self.power_scale
                if not self.starts_here[k]:
                    v_far = max(self.inbox[self.line_slot[k], MEASURED], _LOWEST_PU)
                    p_line, q_line = power_at_other_end(p_line, q_line, v_far, self.far_y[k], self.line_y[k])
                p, q = p - p_line, q - q_line
        gain, self.has_measured = self.filter_gain() if self.has_measured else 1.0, True
        p_step, q_step = gain * (p - self.unknown_load[P]), gain * (q - self.unknown_load[Q])
        self.unknown_load[P] += p_step
        self.unknown_load[Q] += q_step
        self.note_reading((p + q) * self.power_scale, (abs(p_step) + abs(q_step)) * self.power_scale)

    def _row(self) -> tuple[float, float, float, float]:
        """Return the bus's self admittance Y_mm and the sum of Y_mn V_n, as real and imaginary parts."""
        g = b = i_real = i_imaginary = 0.0
        for k in range(self.shunts):
            if self.shunt_closed[k]:
                g, b = g + self.shunt_y[k, 0], b + self.shunt_y[k, 1]
        for k in range(self.line_count):
            if self.line_closed[k]:
                y, message = self.line_y[k], self.inbox[self.line_slot[k]]
                g, b = g + y[0], b + y[1]
                i_real += y[2] * message[REAL] - y[3] * message[IMAGINARY]
                i_imaginary += y[2] * message[IMAGINARY] + y[3] * message[REAL]
        return g, b, i_real, i_imaginary

    def _consumed(self, magnitude: float) -> tuple[float, float]:
        p = q = 0.0
        for k in range(self.load_count):
            if self.load_online[k]:
                share = self.served[k] / self.power_scale
                p += share * self.demand[k] * magnitude ** self.exponents[k, 0]
                q += share * self.q_demand[k] * magnitude ** self.exponents[k, 1]
        return p, q

    def _solve(self) -> float:
        """Do one iteration, and return the power mismatch that it found, in pu."""
        g, b, i_real, i_imaginary = self._row()
        square = self.real * self.real + self.imaginary * self.imaginary
        p_load, q_load = self._consumed(math.sqrt(square))
        p_load, q_load = p_load + self.unknown_load[P], q_load + self.unknown_load[Q]
        p = q = q_low = q_high = target = 0.0
        is_slack = False
        for k in range(self.unit_count):
            if self.unit_online[k] and (self.forming[k] or self.regulating[k]):
                is_slack, target = is_slack or self.forming[k], self.v_set[k] / self.v_nominal
            if self.unit_online[k] and not self.forming[k]:
                is_free = not (self.enforce_limits or self.steered[k])
                p += (self.p_planned[k] if is_free else self.p_set[k]) / self.power_scale
                if self.regulating[k]:
                    q_low, q_high = q_low + self.q_min[k] / self.power_scale, q_high + self.q_max[k] / self.power_scale
                else:
                    given = clamp(self.q_set[k], self.q_min[k], self.q_max[k]) if self.enforce_limits else self.q_set[k]
                    q += given / self.power_scale
        p_bus = square * g + self.real * i_real + self.imaginary * i_imaginary + p_load  # eq. 5.14
        q_bus = -square * b + self.imaginary * i_real - self.real * i_imaginary + q_load
        self.p_estimate, self.q_estimate = p_bus * self.power_scale, q_bus * self.power_scale
        self.slack_power[P], self.slack_power[Q] = p_bus - p, q_bus - q  # eq. 5.17
        real, imaginary = target * math.cos(self.angle_start), target * math.sin(self.angle_start)
        admittance, current = g * g + b * b, i_real * i_real + i_imaginary * i_imaginary
        if is_slack:
            change = math.hypot(real - self.real, imaginary - self.imaginary)
            self.real, self.imaginary = real, imaginary
            return change * math.sqrt(admittance)
        if admittance == 0.0 or current == 0.0:
            return UNSOLVED * self.rated_power / self.power_scale

        # Eqs. 5.8 to 5.12, solved exactly for this bus. That is continuous at a reactive limit, so it cannot cycle.
        r, x, open_square = g / admittance, -b / admittance, current / admittance
        e_real, e_imaginary = x * i_imaginary - r * i_real, -r * i_imaginary - x * i_real
        if target > 0.0:
            wanted = reactive_to_hold(target * target, open_square, r, x, p - p_load) + q_load - q
            q += clamp(wanted, q_low, q_high) if self.enforce_limits else wanted
        along, across = r * (p - p_load) + x * (q - q_load), x * (p - p_load) - r * (q - q_load)
        half = along + 0.5 * open_square
        root = math.sqrt(max(half * half - along * along - across * across, 0.0))
        along = clamp(half + root, _LOWEST_PU**2, _HIGHEST_PU**2) - along
        real = (along * e_real - across * e_imaginary) / open_square
        imaginary = (along * e_imaginary + across * e_real) / open_square
        real += (1.0 - _RELAXATION) * (self.real - real)
        imaginary += (1.0 - _RELAXATION) * (self.imaginary - imaginary)
        magnitude = max(math.hypot(real, imaginary), 1e-9)
        scale = clamp(magnitude, _LOWEST_PU, _HIGHEST_PU) / magnitude
        self.real, self.imaginary = real * scale, imaginary * scale
        return math.hypot(p_bus - p, q_bus - q)

    @classmethod
    def dispatches(cls, group: Group, unit: Unit) -> bool:
        return group.values["dispatch"] and super().dispatches(group, unit)

    @classmethod
    def is_flexible(cls, group: Group, load: Load) -> bool:
        return group.values["dispatch"] and super().is_flexible(group, load)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments, network = super().configure(group), group.network
        refuse_converters(group)
        units, shunts = group_by_member(group, network.units), group_by_member(group, network.shunts)
        everyone = [unit for here in units for unit in here]
        if drooping := [unit.name for unit in everyone if unit.control == Control.DROOP or unit.q_droop]:
            raise InputError(f"{drooping[0]} is under droop; {cls.kind} knows only a slack, PV and PQ buses.")
        slack = next((unit for unit in everyone if unit.online and is_stiff(unit)), None)
        if not slack:
            raise InputError(f'{cls.kind} needs a slack; give one unit control = "slack".')
        frequency = network.frequency if network.system(slack) == System.AC else 0.0
        common: dict[str, float] = {"weight": len(attachments), "enforce_limits": network.enforce_limits}
        common |= {"drift_gain": _DRIFT_GAIN * max(len(attachments), 4) ** 2}
        common["settling"] = max(cls.fields["settling"].default, group.plant_period_s * group.values["feedback"])
        common["shunts"] = padded_size(max(map(len, shunts)))
        tables = zip(
            units, group_by_member(group, network.loads), group_by_member(group, network.lines), shunts, strict=True
        )
        for bus, attachment, (here, loads, lines, earthed) in zip(group.members, attachments, tables, strict=True):
            attachment.values |= common | {"v_nominal": bus.voltage, "angle_start": slack.angle}
            per_unit = bus.voltage / attachment.values["power_scale"]
            for row, unit in enumerate(here):
                regulating = unit.control == Control.VOLTAGE and frequency > 0
                set_row(cls, attachment, row, regulating=regulating, v_set=f"{unit.name}.v_set")
            for row, load in enumerate(loads):
                set_row(cls, attachment, row, exponents=(load.p_exponent, load.q_exponent))
            for row, line in enumerate(lines):
                far, starts_here = network.buses[sum(line.buses) - bus.bus], line.bus == bus.bus
                own, mutual, far_mutual, far_own = network.two_port(line)[:: 1 if starts_here else -1]
                near_y = (own * bus.voltage * per_unit, mutual * far.voltage * per_unit)
                far_y = (far_own * far.voltage**2 * per_unit / bus.voltage, far_mutual * far.voltage * per_unit)
                set_row(cls, attachment, row, line_y=_parts(near_y), far_y=_parts(far_y), starts_here=starts_here)
                set_row(cls, attachment, row, line_p=f"{line.name}.p", line_q=f"{line.name}.q" if frequency else None)
            for row, shunt in enumerate(earthed):
                y = per_unit * bus.voltage * shunt.admittance(frequency)
                set_row(cls, attachment, row, shunt_y=(y.real, y.imag), shunt_closed=f"{shunt.name}.closed")
        return attachments
