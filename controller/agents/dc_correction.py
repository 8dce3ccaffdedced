"""How `dc_opf` corrects wrong resistances and sensors, without taking its own unfinished iteration for such an error.

A plan solves the model only once the ADMM has converged. Until then the grid must differ from it even if the model is
exact, so no integrator may insist on removing that difference. docs/validation/agents.md has the argument.
"""

from __future__ import annotations

from controller.agents.bus import group_by_member, set_row
from controller.agents.dc_bus import AGREED, CURRENT, DcBusAgent
from controller.agents.tracking import TRACKING_WIDTH
from controller.group import Attachment, Group
from gridstep_core.control.limits import clamp
from gridstep_core.fields import Floats, param, state
from plant.network.control_modes import Control, is_stiff, regulates_voltage
from plant.network.limits import is_limited
from plant.network.model import Network
from plant.network.units import Unit

PLAN_ERROR = AGREED  # of a message
WIDTH = PLAN_ERROR + 1 + TRACKING_WIDTH
_TRIM_GAIN = 0.5  # of the measurement filter's
_STIFFNESS = 1.5  # of the negative conductance that loads of constant power can show a unit; stable above 1
_TRIM_LEAK = 0.01  # of the voltage's weight: nothing shows the trim of a unit at its limit, so it must die away
_MAX_TRIM = 0.05  # pu
_ADAPTATION = 20.0  # filter times
_FIRST_STAGE = 3.0  # of the biases' gain. With one stage only, their filter would undamp the ADMM's oscillations
_FORGETTING = 0.2  # of the biases' gain
_VOLTAGE_ZONE, _CURRENT_ZONE = 5.0, 5.0  # distance of the grid from a plan, in pu, that a residual of 1 pu explains
_EXPECTED = 0.5  # of the allowance: this much of the residual comes from drift and noise, and averages out
_SPREAD = 0.98  # of a neighbour's `plan_error`; below 1, so that an echo dies out
_HOLD = 2.0  # of the biases' gain: the decay of `plan_error`, which bridges the zeros of an oscillating residual


def beyond(error: float, dead_zone: float) -> float:
    return error - clamp(error, -dead_zone, dead_zone)


def _rating(unit: Unit, rated_power: float) -> float:
    return unit.rating if is_limited(unit.rating) else rated_power


def _steady_power(network: Network, unit: Unit, rated_power: float) -> float:
    """Return the most power in W that a unit can give at a constant current."""
    rating, lowest = _rating(unit, rated_power), network.buses[unit.bus].v_min * network.poles(unit)
    return rating if unit.control == Control.CURRENT or unit.current_limit * lowest < rating else 0.0


class CorrectingAgent(DcBusAgent):
    """A bus agent that trims its droop curves until the grid meets the plan, and learns the biases of its model."""

    adaptation_time: float = param(
        "s", "Time constant of the correction for wrong resistances; by default from `filter_time` and the delay", gt=0
    )
    trim_resistance: Floats = param(
        "ohm", "Weight of each unit's error of current in its trim; from its droop and lines", default=0.0, shape="room"
    )
    trim_weight: Floats = param(
        "", "Weight of each unit's error of voltage in its trim; from its rating", default=0.0, ge=0, shape="room"
    )

    trim: Floats = state("V", "Integral shift of each droop curve, which makes the unit meet its plan", shape="room")
    voltage_error: Floats = state("", "First stage of the filter of `voltage_bias`, in pu", shape=2)
    current_error: Floats = state("", "First stage of the filter of `current_bias`, in pu", shape=("ways", 3))
    plan_error: float = state("", "Largest recent residual in the group that drift and noise do not explain, in pu")

    def _bias_gain(self) -> float:
        return min(self.dt / self.adaptation_time, 0.1)

    def spread_plan_error(self, residual: float) -> None:
        """Update the measure of how far the applied plan may be from a solution of the model."""
        own = min(residual, self.tracking_tolerance) - _EXPECTED * self.allowance
        self.plan_error = max(own, (1.0 - _HOLD * self._bias_gain()) * self.plan_error)
        for slot in range(self.degree):
            if self.is_present(slot):
                self.plan_error = max(self.plan_error, _SPREAD * self.inbox[slot, PLAN_ERROR])
        self.plan_error = self.plan_error if self.plan_error > 1e-3 * self.tolerance else 0.0
        for slot in range(self.degree):
            self.outbox[slot, PLAN_ERROR] = self.plan_error

    def trim_curves(self) -> None:
        """Shift each curve until the unit is at its planned current and voltage.

        The current alone would not do: if all curves rise, loads of constant power take less, and all would rise more.
        """
        gain, most = _TRIM_GAIN * self.filter_gain(), _MAX_TRIM * self.v_nominal
        for k in range(self.unit_count):
            error = -self.trim_weight[k] * _TRIM_LEAK * self.trim[k]
            if self.unit_online[k]:
                plus, minus = self.ends(k)
                too_low = self.voltage_between(plus, minus) * self.v_nominal - self.measured_voltage(plus, minus)
                error += self.trim_resistance[k] * (self.i_set[k] - self.i[k]) + self.trim_weight[k] * too_low
            self.trim[k] = clamp(self.trim[k] + gain * error, -most, most)

    def adapt_biases(self) -> None:
        """Filter the differences between the grid and the plan, as far as the plan's own error cannot explain them."""
        gain, amperes = self._bias_gain(), self.power_scale / self.v_nominal
        for pole in range(self.pole_count()):
            error = self.v_pole[pole] / self.v_nominal - (1.0 + self.potentials[pole] - self.potentials[pole + 1])
            self.voltage_error[pole] += _FIRST_STAGE * gain * (error - self.voltage_error[pole])
            unexplained = beyond(self.voltage_error[pole] - self.voltage_bias[pole], _VOLTAGE_ZONE * self.plan_error)
            self.voltage_bias[pole] += gain * unexplained
        dead_zone = _CURRENT_ZONE * self.plan_error * self.rated_power / self.power_scale
        for k in range(self.line_count):
            slot = self.line_slot[k]
            for conductor in range(self.conductors if self.line_closed[k] and slot >= 0 else 0):
                share = 2.0 * self.half_resistance[slot, conductor] * self.line_g[k, conductor]  # of parallel lines
                measured = -self.direction[k] * self.line_i[k, conductor] / amperes
                # Both ends must compare with the same plan. With each its own, a disagreement about a line at its limit
                # would enter the biases, and so the two ends' limits, and then keep itself up.
                agreed = 0.5 * (self.inbox[slot, CURRENT + conductor] - self.outbox[slot, CURRENT + conductor])
                error, errors, biases = measured - share * agreed, self.current_error[k], self.current_bias[k]
                errors[conductor] += _FIRST_STAGE * gain * (error - errors[conductor])
                biases[conductor] += gain * beyond(errors[conductor] - biases[conductor], dead_zone)

    def forget_biases(self) -> None:
        """Let the biases fade while the plan is not applied, so that wrong ones cannot keep the problem unsolvable."""
        keep = 1.0 - _FORGETTING * self._bias_gain()
        for pole in range(self.pole_count()):
            self.voltage_error[pole] *= keep
            self.voltage_bias[pole] *= keep
        for k in range(self.line_count):
            for conductor in range(self.conductors):
                self.current_error[k, conductor] *= keep
                self.current_bias[k, conductor] *= keep

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments, network = super().configure(group), group.network
        units, lines = group_by_member(group, network.units), group_by_member(group, network.lines)
        reference = next((unit for here in units for unit in here if unit.online and is_stiff(unit)), None)
        rated = attachments[0].values["rated_power"]
        filter_time = group.values.get("filter_time", attachments[0].values["filter_time"])
        # A unit that is held at a power cancels the negative conductance of the load that it feeds; at a current, not.
        steady = sum(_steady_power(network, unit, rated) for here in units for unit in here)
        for bus, attachment, here, around in zip(group.members, attachments, units, lines, strict=True):
            attachment.values["adaptation_time"] = _ADAPTATION * filter_time * (1 + group.lag_rounds)
            conductance = sum(1.0 / line.resistance for line in around)
            for row, unit in enumerate(here):
                if regulates_voltage(unit):
                    volts = network.nominal_voltage(unit)
                    ohms = unit.droop + unit.p_droop * volts + (network.poles(unit) / conductance if around else 0.0)
                    power = _rating(unit, rated) + steady - _steady_power(network, unit, rated)
                    lowest = max(bus.v_min * network.poles(unit), 0.5 * volts)
                    set_row(cls, attachment, row, trim_weight=min(_STIFFNESS * ohms * power / lowest**2, 1.0) or 1.0)
                    set_row(cls, attachment, row, trim_resistance=0.0 if unit is reference else ohms)
        return attachments
