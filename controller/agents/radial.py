"""What both schemes of nodal prices share: a radial network, its measurements and the set-points."""

from __future__ import annotations

from abc import ABC, abstractmethod

from controller.agents.bus import NO_SLOT, group_by_member, set_row
from controller.agents.convergence import SMALL_LIMIT, UNSOLVED, violation
from controller.agents.dispatchable import require_dispatchable
from controller.agents.market import MarketAgent
from controller.agents.noise import NOISE_WIDTH, noise_band
from controller.agents.tracking import TrackingAgent
from controller.group import Attachment, Group
from gridstep_core.control.limits import clamp
from gridstep_core.errors import InputError
from gridstep_core.fields import Bools, Floats, inlet, outlet, param, state
from plant.network.control_modes import forms_grid
from plant.network.limits import LARGE, is_limited
from plant.network.model import Network

_NOISE_SEED = 2e-4  # of a unit's rating
_OFFSET_GAIN = 0.02  # of the filter's gain
_DEADBAND = 0.001  # of a limit: an excess below this lets the back-off die away
_BACK_OFF_GAIN, _RELEASE_GAIN = 0.2, 0.02  # of the filter's gain
_MAX_BACK_OFF, _MAX_ALLOWANCES = 0.03, 30.0  # of the limit, and of the allowance for changing inputs


class RadialAgent(TrackingAgent, MarketAgent, ABC):
    """A bus agent that prices active power on a radial network. A line's flow is that at its middle."""

    direction: Floats = param(
        "", "1 for each line that starts at this bus, else -1", default=1.0, shape="ways", fixed=True
    )
    forming: Bools = param(
        "", "This unit forms the grid, and so supplies the mismatch", default=False, shape="room", fixed=True
    )
    shunt_power: float = param("W", "Power of the bus's shunts at the nominal voltage, without `feedback`", default=0.0)

    limit: Floats = inlet("W", "Power limit of each line", default=LARGE, shape="ways")
    line_p: Floats = inlet("W", "Measured power into each line at its `from` end", default=0.0, shape="ways")
    line_loss: Floats = inlet("W", "Measured loss of each line, of which the bus buys half", default=0.0, shape="ways")
    load_p: Floats = inlet("W", "Measured power of each load, read only without `feedback`", default=0.0, shape="room")

    price: float = outlet("$/J", "Price at the bus; valid only while `converged`")
    power: float = outlet("W", "Total power of the bus's units in the present plan")

    fixed_demand: float = state("W", "Filtered consumption of the bus, less that of its flexible loads")
    first_stage: float = state("W", "First stage of the filter of `fixed_demand`")
    outflow: Floats = state("W", "Filtered flow out through each line", shape="ways")
    half_loss: Floats = state("W", "Half the filtered loss of each line", shape="ways")
    unit_noise: Floats = state("W", "Estimate of the noise in each unit's power", shape=("room", NOISE_WIDTH))
    unit_offset: Floats = state("W", "Slowly filtered power of each unit, less its set-point", shape="room")
    line_back_off: Floats = state("W", "Distance that the plan keeps from each line's limit", shape="ways")
    unit_back_off: Floats = state("W", "The same for a unit's lower and upper limit", shape=("room", 2))
    held_flow: Floats = state("", "Flow out through each line when its far agent was last heard, in pu", shape="ways")

    @abstractmethod
    def iterate(self) -> float:
        """Update the price, the plan and the messages, and return the residual in pu of `power_scale`."""

    def step(self) -> None:
        self.read_initial_settings()
        self._measure()
        if self.feedback:
            self._back_off()
        residual = UNSOLVED if self.has_unmodelled_line() else 0.0
        residual = max(residual, self.iterate() * self.power_scale / self.rated_power)
        self.track(residual, self.cost_sum())
        beyond = max(self.unit_violation(), self._line_violation())
        self.update_convergence(max(residual, beyond), 0.0)
        self.judge_limits(beyond)
        self.watch_units()
        for k in range(self.line_count):
            self.watch(self._sent_power(k), -LARGE, self.limit[k], SMALL_LIMIT * self.rated_power)
        self.judge_readings()
        self._apply_plan()

    def _measure(self) -> None:
        """Take the bus's consumption from the balance of its units and lines, so that it includes unknown loads."""
        gain, measured, announced = self.filter_gain(), 0.0, self.shunt_power
        for k in range(self.unit_count):
            measured += self.p[k] if self.forming[k] or not self.feedback else self._denoised_power(k, gain)
        for k in range(self.line_count):
            outflow = self.direction[k] * (self.line_p[k] - 0.5 * self.line_loss[k])
            measured, announced = measured - outflow, announced + 0.5 * self.line_loss[k]
            self.outflow[k] += gain * (outflow - self.outflow[k])
            self.half_loss[k] += gain * (0.5 * self.line_loss[k] - self.half_loss[k])
            if self.line_slot[k] != NO_SLOT and self.is_present(self.line_slot[k]):
                self.held_flow[k] = self.outflow[k] / self.power_scale
        for k in range(self.load_count):
            if not self.yielding[k]:
                announced += self.load_p[k]
            elif self.load_online[k]:
                measured -= self.share[k] * self.demand[k]
        reading = measured if self.feedback else announced
        # Two short stages lag as much as one long one, and pass less of the noise that is too fast for the iteration.
        gain = min(2.0 * gain, 1.0)
        self.first_stage += gain * (reading - self.first_stage)
        change = gain * (self.first_stage - self.fixed_demand)
        self.fixed_demand += change
        self.note_reading(reading, change)

    def _denoised_power(self, k: int, gain: float) -> float:
        """Return the power of a unit that follows its set-point. With a clean sensor, that is the reading itself.

        The noise of a large unit would else be dispatched through a small line. A longer filter would lag the loads, so
        only what lies within the noise of the set-point is averaged for longer.
        """
        band = noise_band(self.unit_noise[k], self.p[k], self.noise_gain(), _NOISE_SEED * self.unit_rating[k])
        expected = clamp(self.p_planned[k], self.p_floor[k], self.p_available[k]) if self.unit_online[k] else 0.0
        offset = self.p[k] - expected
        self.unit_offset[k] += _OFFSET_GAIN * gain * clamp(offset - self.unit_offset[k], -band, band)
        return float(expected + clamp(self.unit_offset[k], offset - band, offset + band))

    def _sent_power(self, k: int) -> float:
        return float(max(self.line_p[k], self.line_loss[k] - self.line_p[k]))

    def _back_off(self) -> None:
        """Plan inside a limit by as much as lag and noise take the grid beyond the plan."""
        for k in range(self.line_count):
            excess = self._sent_power(k) - self.limit[k]
            self.line_back_off[k] = self._next_back_off(self.line_back_off[k], excess, self.limit[k])
        for k in range(self.unit_count):
            if self.forming[k]:
                low, high, back_off = self.p_floor[k], self.p_available[k], self.unit_back_off[k]
                size = min(high - low, self.unit_rating[k]) if self.unit_online[k] else 0.0
                back_off[0] = self._next_back_off(back_off[0], low - self.p[k], size)
                back_off[1] = self._next_back_off(back_off[1], self.p[k] - high, size)

    def _next_back_off(self, back_off: float, excess: float, size: float) -> float:
        """Integrate an excess over a limit. Inputs at rest earn no allowance, so the plan then uses the whole limit."""
        most = min(_MAX_BACK_OFF * size, _MAX_ALLOWANCES * self.allowance * self.rated_power)
        error = clamp(excess - _DEADBAND * size, -most, most if self.is_usable() else 0.0)
        gain = self.filter_gain() * (_BACK_OFF_GAIN if error > 0.0 else _RELEASE_GAIN)
        return clamp(back_off + gain * error, 0.0, most)

    def offer(self, k: int) -> tuple[float, float, float, float]:
        """Return `offer_terms`, with no power for a load that is part of `fixed_demand`."""
        if k >= self.unit_count and not self.yielding[k - self.unit_count]:
            return 0.0, 0.0, 0.0, 0.0
        linear, curvature, low, high = self.offer_terms(k)
        if k < self.unit_count:
            low += self.unit_back_off[k, 0] / self.power_scale
            high -= self.unit_back_off[k, 1] / self.power_scale
        return linear, curvature, low, high

    def flow_limit(self, k: int) -> float:
        """Return the limit of line `k`'s flow in pu, such that the sending end keeps the line's limit."""
        return float(max(min(self.limit[k], LARGE) - self.half_loss[k] - self.line_back_off[k], 0.0) / self.power_scale)

    def is_negotiated(self, k: int) -> bool:
        """Whether line `k` is closed and its far agent is alive."""
        return bool(self.line_closed[k] and self.line_slot[k] != NO_SLOT and self.is_present(self.line_slot[k]))

    def fixed_outflow(self, k: int) -> float:
        """Return the flow in pu of a line that is not negotiated. Both sides of a failed agent keep it as it was."""
        return float(self.held_flow[k]) if self.line_closed[k] and self.line_slot[k] != NO_SLOT else 0.0

    def _line_violation(self) -> float:
        worst = 0.0
        for k in range(self.line_count):
            sent = abs(self.outflow[k]) + self.half_loss[k]
            worst = max(worst, violation(sent, -self.limit[k], self.limit[k], SMALL_LIMIT * self.rated_power))
        return worst

    def _apply_plan(self) -> None:
        self.report_cost()
        self.power = 0.0
        for k in range(self.unit_count):
            self.power += self.plan[k] * self.power_scale
            if self.is_usable():
                self.p_set[k] = self.plan[k] * self.power_scale
        for k in range(self.load_count):
            if self.is_usable() and self.yielding[k] and self.load_online[k] and self.demand[k] > 0.0:
                self.served[k] = max(-self.plan[self.unit_count + k] * self.power_scale / self.demand[k], 0.0)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        network = group.network
        cls.check_members(group)
        _refuse_loops(network, {member.bus for member in group.members})
        attachments = super().configure(group)
        require_dispatchable(network, [unit for here in group_by_member(group, network.units) for unit in here])
        tables = [group_by_member(group, elements) for elements in (network.lines, network.loads, network.shunts)]
        if rated := [line.name for here in tables[0] for line in here if is_limited(line.current_limit)]:
            group.warnings.append(f"{cls.kind} does not keep the current_limit of {rated[0]}; give it a `limit` in W.")
        members = {member.bus for member in group.members}
        if drooping := [unit.name for unit in network.units if unit.bus in members and unit.p_droop]:
            group.warnings.append(
                f"the voltage drops of the lines make {drooping[0]}, under p_droop, miss its planned power, "
                f"which {cls.kind} does not correct; use dc_opf."
            )
        for attachment, units in zip(attachments, group_by_member(group, network.units), strict=True):
            for row, unit in enumerate(units):
                set_row(cls, attachment, row, forming=forms_grid(unit))
        for bus, attachment, lines, loads, shunts in zip(group.members, attachments, *tables, strict=True):
            attachment.values["shunt_power"] = sum(bus.voltage**2 / each.resistance for each in shunts if each.closed)
            for row, line in enumerate(lines):
                set_row(cls, attachment, row, direction=1.0 if line.bus == bus.bus else -1.0)
                set_row(cls, attachment, row, line_p=f"{line.name}.p", line_loss=f"{line.name}.loss")
                set_row(cls, attachment, row, limit=f"{line.name}.limit", line_slot=None if line.closed else NO_SLOT)
            for row, load in enumerate(loads):
                set_row(cls, attachment, row, load_p=f"{load.name}.p")
        return attachments


def _refuse_loops(network: Network, buses: set[int]) -> None:
    parts = {bus.bus: {bus.bus} for bus in network.buses}
    for line in network.lines:
        if line.closed and line.bus in buses:
            small, large = sorted((parts[bus] for bus in line.buses), key=len)
            if small is large:
                raise InputError(
                    f"the network is meshed: {line.name} closes a loop. These prices hold on a radial network only, "
                    "because they choose each line's flow freely, and around a loop the impedances decide it. "
                    "Open a line of each loop, or solve a central optimal power flow."
                )
            large |= small
            parts |= dict.fromkeys(small, large)
