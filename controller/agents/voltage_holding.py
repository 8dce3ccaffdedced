"""Nodal prices on an AC grid in which several units hold their voltage.

Between two such units, r p + x q summed over the lines is fixed. So a dispatch of active power moves reactive power
too, and that changes the losses. The multiplier of this constraint on each line, times r, is a toll on the line's
active power. The multipliers obey the laws of a circuit: each line is its reactance in series with a source, the
marginal cost of its reactive flow, and each unit that holds a voltage earths its bus. A radial circuit is solved
exactly if each agent tells each neighbour the Thévenin equivalent of all that lies behind their line.

The plan is damped by the vars that a watt moves. That is R / X of the whole path between the held voltages: by a
resistive line's own ratio, the line would be so stiff that the iteration lagged the measurements, and swung.
"""

from __future__ import annotations

from controller.agents.admm import OFFSET, SLOPE
from controller.agents.bus import NO_SLOT, group_by_member, set_row
from controller.agents.prices import FLOW, NodalPrices
from controller.agents.tracking import TRACKING_WIDTH
from controller.group import Attachment, Group
from gridstep_core.control.limits import clamp
from gridstep_core.fields import Bools, Floats, inlet, outlet, param, state
from plant.network.control_modes import Control, is_stiff
from plant.network.limits import LARGE

SUSCEPTANCE, SOURCE, R_OVER_X = range(FLOW + 1, FLOW + 4)  # of a message: the Thévenin equivalent, with the line
WIDTH = R_OVER_X + 1 + TRACKING_WIDTH
_EARTH = 1e9  # pu of susceptance
_OPEN = 1e-9  # pu of susceptance; without a firm hold it dies away, and its square would underflow
_MIN_REACTANCE = 1e-6  # pu
_MAX_R_OVER_X = 30.0  # of a path; without reactance, its toll and its damping would be infinite
_FADE = 0.2  # of half a unit's reactive range
_NEGLIGIBLE = 1e-3  # of a firm hold
_DAMPING = 3.0  # of the curvature that the reactive flow adds to a line's loss
_GAIN = 0.25  # of the measurement filter's, so that the toll moves more slowly than the flows that it acts on


class VoltageHoldingPrices(NodalPrices):
    """Finds nodal prices that include the losses of the reactive power which a dispatch moves."""

    reactance: Floats = param("", "Reactance of each line, in pu", default=0.0, shape="ways")
    regulating: Bools = param("", "This unit holds its voltage set-point", default=False, shape="room", fixed=True)
    q_min: Floats = param("var", "Lowest reactive power of each unit", default=-LARGE, shape="room")
    q_max: Floats = param("var", "Highest reactive power of each unit", default=LARGE, shape="room")

    q: Floats = inlet("var", "Measured reactive power of each unit", default=0.0, shape="room")
    inbox: Floats = inlet("", "Latest message from each neighbour", default=0.0, shape=("slots", WIDTH))
    outbox: Floats = outlet("", "Message to each neighbour", shape=("slots", WIDTH))

    reactive_cost: Floats = state("", "Filtered marginal cost of each line's reactive outflow, in pu", shape="ways")
    hold: float = state("", "Filtered firmness with which the bus's units hold its voltage, from 0 to 1")
    reactive_price: float = state("", "Price of reactive power at the bus, in pu")

    def iterate(self) -> float:
        self._measure_hold()
        self._solve_circuit()
        return super().iterate()

    def _slow_gain(self) -> float:
        """Return the gain of the toll's filters. They start at a reading, so that the first plan has its toll."""
        return 1.0 if self.rounds == 0 else _GAIN * self.filter_gain()

    def _measure_hold(self) -> None:
        """A unit at a reactive limit holds nothing. Its hold fades near that limit, or the dispatch would chatter."""
        hold = 0.0
        for k in range(self.unit_count):
            if self.regulating[k] and self.unit_online[k] and self.q_max[k] > self.q_min[k]:
                margin = min(self.q_max[k] - self.q[k], self.q[k] - self.q_min[k])
                zone = _FADE * min(0.5 * (self.q_max[k] - self.q_min[k]), self.rated_power)
                hold = max(hold, clamp(margin / zone, 0.0, 1.0))
        self.hold += self._slow_gain() * (hold - self.hold)
        self.hold = self.hold if max(hold, self.hold) > _NEGLIGIBLE else 0.0

    def _line_reactance(self, k: int) -> float:
        return float(max(self.reactance[k], _MIN_REACTANCE))

    def _behind(self, left_out: int) -> tuple[float, float, float]:
        """Return the sums of B, of the Norton current and of B R / X over the bus's lines, but for row `left_out`."""
        susceptance = current = weighted = 0.0
        for k in range(self.line_count):
            if k != left_out and self.is_negotiated(k):
                message = self.inbox[self.line_slot[k]]
                susceptance += message[SUSCEPTANCE]
                current += message[SUSCEPTANCE] * message[SOURCE]
                weighted += message[SUSCEPTANCE] * message[R_OVER_X]
        return susceptance, current, weighted

    def _solve_circuit(self) -> None:
        susceptance, current, _ = self._behind(-1)
        earth = _EARTH if self.hold > 1.0 - _NEGLIGIBLE else susceptance * self.hold / (1.0 - self.hold)
        self.reactive_price = current / (susceptance + earth) if susceptance > 0.0 else 0.0
        price = max(self.price, 0.0) / self.price_scale
        for k in range(self.line_count):
            slot, r, x = self.line_slot[k], self.loss_coefficient(k), self._line_reactance(k)
            q = self.direction[k] * (self.line_q[k] / self.power_scale - 0.5 * self.reactance[k] * self.flow_square[k])
            self.reactive_cost[k] += self._slow_gain() * (2.0 * price * r * q - self.reactive_cost[k])
            if slot != NO_SLOT:
                susceptance, current, weighted = self._behind(k)
                susceptance = susceptance + earth if susceptance + earth > _OPEN else 0.0
                message = self.outbox[slot]
                message[SUSCEPTANCE] = susceptance / (1.0 + x * susceptance)
                message[SOURCE], message[R_OVER_X] = self.reactive_cost[k], 0.0
                if susceptance > 0.0:
                    message[SOURCE] += current / susceptance
                    # Parallel branches share a flow by their B, and lose as much as this one resistance would.
                    message[R_OVER_X] = message[SUSCEPTANCE] * (r + weighted / susceptance**2)

    def _path_r_over_x(self, k: int) -> float:
        """Return R / X of the path through line `k` between held voltages: the vars that a watt on it moves."""
        near, far = self.outbox[self.line_slot[k]], self.inbox[self.line_slot[k]]
        r = near[R_OVER_X] / near[SUSCEPTANCE] + far[R_OVER_X] / far[SUSCEPTANCE] - self.loss_coefficient(k)
        x = 1.0 / near[SUSCEPTANCE] + 1.0 / far[SUSCEPTANCE] - self._line_reactance(k)
        return float(max(r, self.loss_coefficient(k)) / max(x, self._line_reactance(k)))

    def _offer_line(self, k: int, curve: Floats) -> float:
        """Add this end's half of the toll, and hold the plan near the measured flow, for which the toll is true."""
        disagreement, slot = super()._offer_line(k, curve), self.line_slot[k]
        if self.is_negotiated(k) and self.inbox[slot, SUSCEPTANCE] > 0.0 and self.outbox[slot, SUSCEPTANCE] > 0.0:
            r, ratio = self.loss_coefficient(k), self._path_r_over_x(k)
            toll = r * self.inbox[slot, SUSCEPTANCE] * (self.inbox[slot, SOURCE] - self.reactive_price)
            if ratio > _MAX_R_OVER_X:
                toll, ratio = toll * _MAX_R_OVER_X / ratio, _MAX_R_OVER_X
            proximal = _DAMPING * max(self.price, 0.0) / self.price_scale * r * ratio**2
            slope = curve[SLOPE] / (1.0 + proximal * curve[SLOPE])
            drive = curve[OFFSET] / curve[SLOPE] + 0.5 * toll - proximal * self.outflow[k] / self.power_scale
            curve[OFFSET], curve[SLOPE] = drive * slope, slope
        return disagreement

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments, network = super().configure(group), group.network
        tables = (group_by_member(group, elements) for elements in (network.units, network.lines))
        for attachment, units, lines in zip(attachments, *tables, strict=True):
            for row, unit in enumerate(units):
                set_row(cls, attachment, row, regulating=unit.control == Control.VOLTAGE or is_stiff(unit))
                if unit.control == Control.VOLTAGE and network.enforce_limits:
                    set_row(cls, attachment, row, q=f"{unit.name}.q", q_min=unit.q_min, q_max=unit.q_max)
            for row, line in enumerate(lines):
                ohms = (1 / line.admittances(network.frequency)[0]).imag
                base = network.buses[line.buses[1]].voltage ** 2 / attachment.values["power_scale"]
                set_row(cls, attachment, row, reactance=ohms / base)
        return attachments
