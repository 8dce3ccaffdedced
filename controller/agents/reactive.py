"""The root's search for the least shedding that cures a reactive shortfall."""

from __future__ import annotations

from abc import ABC, abstractmethod

from controller.agents.bus import BusAgent
from gridstep_core.control.limits import clamp
from gridstep_core.fields import state

_TRIAL = 0.25  # of the sheddable reactive demand: the largest first step, and more than is needed to judge the relief
_SETTLED = 0.1  # of the shortfall: a smaller active mismatch does not distort it
_WORTHWHILE = 0.9  # var of relief for each var shed
_VAR_PER_WATT = 0.25  # of a load: a low first guess, so that shedding nears the units' lower limits from above
_LEAST_VAR_PER_WATT = 0.05  # of a load, at a power factor of 0.999; the root does not know the loads that it sheds
_LEAST_ROOM = 0.05  # W for each sheddable var: a slice may go this far past the lower limits, so that a step ends
_DEAD_ZONE = 0.1  # of the tolerance
_PATIENCE = 8  # cycles of waiting for the active power, which under drift or noise never rests
_TRADE_PATIENCE = 40  # the same for trades between the units
_NOTHING = 1e-6  # of the sheddable demand
_MAX_RELIEF = 1e3  # var for each var shed; a larger change has another cause
_CHANGED = 0.25  # of the shortfall or the sheddable demand: a change that is worth a new trial
_SMALL = 0.05  # of the sheddable demand: a rise of the shortfall that is not
_FORGET = 200  # cycles with less than half of the shortfall; far longer than a trial disturbs the dispatch


class ReactiveShedder(BusAgent, ABC):
    """A bus agent that, as the root, sheds load for reactive power only if that clearly helps.

    Beside units that hold their voltage, a shed var can relieve the slack by much more or less than a var, and the
    active power that is shed with it moves reactive power too, until the units have followed. So the root steps
    only from a settled grid, and learns the relief from its steps.
    """

    reactive_step: float = state("var", "Reactive demand that the root shed in its last step; negative if restored")
    step_left: float = state("var", "Part of that step which is still to be shed, in slices")
    reactive_wait: int = state("", "Cycles since that step")
    last_lack: float = state("var", "Reactive shortfall before that step")
    trial_lack: float = state("var", "Reactive shortfall when the present shedding began; 0 if there is none")
    trial_sheddable: float = state("var", "Reactive demand that could then still be shed")
    incurable_lack: float = state("var", "Reactive shortfall that shedding did not cure; 0 if there is none")
    cycles_eased: int = state("", "Cycles in a row with less than half of that shortfall")
    demand_moved: float = state("var", "Change of the reactive demand since the present or the failed shedding began")

    def dispatch_rests(self) -> bool:
        """Whether the units have stopped passing active power among themselves."""
        return True

    @abstractmethod
    def reactive_violation(self) -> float:
        """Return the share by which a dispatched unit's measured reactive power is beyond its limits, or 0."""

    def reactive_shedding(
        self, lack: float, shed: float, sheddable: float, active: float, change: float, footroom: float
    ) -> float:
        """Return how much more reactive demand to shed in this cycle, or if negative, to restore.

        `lack` is what the grid lacks with every unit at its limit. `active` is the active power that this cycle
        still moves, and `change` that of the announced reactive demand since the last cycle. `footroom` is the
        active power that may still be shed before all units are at their lower limits.
        """
        self.demand_moved += change
        self.reactive_wait = min(self.reactive_wait + 1, _TRADE_PATIENCE)
        if self.step_left > 0.0:
            return self._next_slice(lack, shed + sheddable, footroom)
        if self.incurable_lack > 0.0:
            if shed > _NOTHING * (shed + sheddable):
                return -shed
            self.cycles_eased = self.cycles_eased + 1 if lack < 0.5 * self.incurable_lack else 0
            if self.cycles_eased >= _FORGET:
                self.incurable_lack = self.reactive_step = 0.0
        dead_zone, error = _DEAD_ZONE * self.tolerance * self.power_scale, min(lack, _VAR_PER_WATT * footroom)
        if max(error, min(-error, shed)) <= dead_zone and self._may_rest(lack, shed, sheddable, footroom):
            if self.reactive_wait == _TRADE_PATIENCE:  # sooner, the last step may not have had its whole effect
                self.reactive_step = self.last_lack = 0.0
                self.trial_lack = self.trial_lack if lack > dead_zone else 0.0
            return -shed if error < -dead_zone else 0.0
        if not self._has_settled(error, active):
            return 0.0
        self.reactive_wait = 0
        if self.incurable_lack > 0.0:
            self.reactive_step = 0.0
            if not self._has_changed(lack, sheddable):
                return 0.0
            self.incurable_lack = 0.0
        if lack < 0.0:
            self.trial_lack = 0.0
        elif self.trial_lack == 0.0 or shed == 0.0:
            self.trial_lack, self.trial_sheddable, self.demand_moved = lack, sheddable, 0.0
        if lack > 0.0 and self._is_futile(lack, shed, sheddable, footroom):
            self.incurable_lack, self.cycles_eased = self.trial_lack, 0
            self.reactive_step, self.trial_lack = -shed, 0.0
        else:
            self.reactive_step = clamp(self._next_step(error, shed + sheddable), -shed, sheddable)
        if self.reactive_step <= 0.0:
            return self.reactive_step
        self.step_left = self.reactive_step
        return self._next_slice(lack, shed + sheddable, footroom)

    def _next_slice(self, lack: float, total: float, footroom: float) -> float:
        """Return as much of the step as the units can follow down. The next cycle measures what room that has left."""
        if min(lack, footroom) <= 0.0:
            self.end_step()
        part = min(self.step_left, _LEAST_VAR_PER_WATT * max(footroom, _LEAST_ROOM * total))
        self.step_left -= part
        self.reactive_wait = 0
        return part

    def end_step(self) -> None:
        """Give up the slices that are left of the present step."""
        self.reactive_step -= self.step_left
        self.step_left = 0.0

    def _may_rest(self, lack: float, shed: float, sheddable: float, footroom: float) -> bool:
        """Whether a small error may stay. A wide tolerance must not hide a broken limit, nor futile shedding last."""
        if lack <= _VAR_PER_WATT * footroom:
            return lack <= 0.0 or self.reactive_violation() == 0.0
        return min(lack, shed, self.trial_lack) <= 0.0 or not self._is_futile(lack, shed, sheddable, footroom)

    def _has_settled(self, lack: float, active: float) -> bool:
        if self.reactive_step != 0.0 and self.reactive_wait < _TRADE_PATIENCE and not self.dispatch_rests():
            return False
        if self.last_lack == 0.0:  # a new shortfall, from which the wait counts
            self.last_lack, self.reactive_wait = lack, 0
        return active <= _SETTLED * abs(lack) or self.reactive_wait >= _PATIENCE

    def _has_changed(self, lack: float, sheddable: float) -> bool:
        """Whether the grid differs enough from that of the failed trial to switch customers off for another."""
        has_grown = lack - self.incurable_lack > max(_CHANGED * self.incurable_lack, _SMALL * sheddable)
        return has_grown or abs(self.demand_moved) > _CHANGED * max(self.incurable_lack, sheddable)

    def _is_futile(self, lack: float, shed: float, sheddable: float, footroom: float) -> bool:
        """Whether shedding relieves little, and no more can be shed or the rest would not do at twice that relief."""
        tried, relief = self.trial_sheddable - sheddable, self.trial_lack + max(self.demand_moved, 0.0) - lack
        if tried > 0.0 and relief >= _WORTHWHILE * tried:  # it protects the slack, even if it does not cure
            return False
        if sheddable <= _NOTHING * shed or (tried > 0.0 and footroom < _SETTLED * lack):
            return True
        return tried > 0.8 * _TRIAL * (shed + sheddable) and 2.0 * relief * sheddable < lack * tried

    def _next_step(self, lack: float, total: float) -> float:
        """Return a step of the secant method, or of var for var if the last step tells nothing."""
        gain = 1.0
        if abs(lack - self.last_lack) < _MAX_RELIEF * abs(self.reactive_step):
            gain = self.reactive_step / self.last_lack / max(1.0 - lack / self.last_lack, 0.5)  # it at most doubles
        self.last_lack = lack
        largest = max(min(abs(lack), _TRIAL * total), 2.0 * abs(self.reactive_step))
        return clamp(gain * lack, -largest, largest)
