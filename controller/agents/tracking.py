"""What the closed-loop schemes share: filtering measurements, and judging an iteration whose problem keeps moving."""

from __future__ import annotations

from controller.agents.bus import LinesAgent, group_by_member, set_row
from controller.agents.convergence import SMALL_LIMIT, limit_size, violation
from controller.agents.noise import NOISE_WIDTH, noise_band
from controller.agents.scales import rated_power
from controller.group import Attachment, Group
from gridstep_core.fields import Floats, param, state
from plant.network.limits import is_limited

USABLE_HOPS, ALLOWANCE = -2, -1  # the end of a message
TRACKING_WIDTH = 2
_FILTER_ROUNDS = 20
_MIN_FILTER_S = 0.1  # loads and primary controllers settle well within this
_SPREAD = 0.98  # of a neighbour's allowance; below 1, so that an echo dies out
_GROWTH, _DECAY = 2.0, 0.995  # of the allowance in a round: a lasting change earns one, and a single step does not
_RAW_MARGIN, _NOISE_SEED = 0.008, 2e-4  # of a limit
_NEAR = 0.1  # of a limit: the noise of a reading that is further inside does not matter
_MAX_NOISE_GAIN = 0.02  # however short the filter, the noise is a mean over 50 readings


class TrackingAgent(LinesAgent):
    """A bus agent that corrects its model by measurements, and acts while the iteration follows a moving solution.

    Two tests run over the whole group. The result is *usable* while every residual is below `tracking_tolerance`. It
    has *converged* while every residual is below `tolerance`, plus an allowance for inputs that keep changing, and
    no measured limit is broken.
    """

    feedback: bool = param(
        "", "Measurements correct the model; if false, the agents rely on the model alone", default=True, fixed=True
    )
    filter_time: float = param(
        "s", "Time constant of the measurements' filter; by default 20 rounds, two plant periods or 0.1 s", gt=0
    )
    tracking_tolerance: float = param(
        "", "Largest residual at which the set-points follow the result, in pu", default=0.01, gt=0, lt=1
    )
    drift_tolerance: float = param(
        "", "Most that is added to `tolerance` while loads drift or sensors are noisy, in pu", default=0.002, ge=0, lt=1
    )
    drift_gain: float = param(
        "", "Residual that is allowed for each pu by which the inputs change in a round", default=30.0, ge=0
    )
    rated_power: float = param(
        "W",
        "Demand that the grid is built for, the base of gains and residuals; by default from the ratings",
        gt=0,
        fixed=True,
    )
    unit_rating: Floats = param(
        "W", "Base of each unit's limit violation; by default its rating", default=1.0, gt=0, shape="room"
    )

    usable_hops: int = state("", "Hops within which all agents have been within `tracking_tolerance`")
    own_allowance: float = state("", "Residual that the change of this bus's inputs explains, in pu")
    allowance: float = state("", "Largest such residual in the group, in pu")
    input_change: float = state("W", "Change of the bus's inputs in this round")
    last_settings: float = state("W", "Sum of the bus's demands and unit limits in the last round")
    last_reading: float = state("W", "Unfiltered consumption that the bus measured in the last round")
    p_filtered: Floats = state("W", "Filtered power of each unit", shape="room")
    largest_excess: float = state("", "Largest share by which a reading of this round is beyond its limits")
    excess_sum: float = state("", "Sum of those shares over the readings that are near their limits")
    excess_noise: Floats = state("", "Estimate of the noise in that sum", shape=NOISE_WIDTH)

    def filter_gain(self) -> float:
        """Return the share of a new measurement that a filter takes in. A filter starts at its first measurement."""
        return 1.0 if self.rounds == 0 else min(self.dt / self.filter_time, 1.0)

    def noise_gain(self) -> float:
        return min(self.dt / self.filter_time, _MAX_NOISE_GAIN)

    def watch(self, reading: float, low: float, high: float, min_size: float) -> None:
        """Note an unfiltered reading and its limits, for `judge_readings`."""
        size = limit_size(low, high, min_size)
        above, below = (reading - high) / size, (low - reading) / size
        self.largest_excess = max(self.largest_excess, above, below)
        self.excess_sum += max(above + _NEAR, 0.0) - max(below + _NEAR, 0.0)  # signed, so that no noise is folded

    def judge_readings(self) -> None:
        """End a round. A reading that noise cannot explain ends convergence at once, where a filter would lag."""
        band = noise_band(self.excess_noise, self.excess_sum, self.noise_gain(), _NOISE_SEED)
        if self.largest_excess > _RAW_MARGIN + band:
            self.judge_limits(self.largest_excess)
        self.largest_excess = self.excess_sum = 0.0

    def watch_units(self) -> None:
        for k in range(self.unit_count):
            if self.steered[k] and self.unit_online[k]:
                self.watch(self.p[k], self.p_floor[k], self.p_available[k], SMALL_LIMIT * self.rated_power)

    def note_reading(self, reading: float, filtered_change: float) -> None:
        """Note this round's measured consumption, and how far it moved the filtered one, both in W."""
        self.input_change = min(abs(reading - self.last_reading), abs(filtered_change))
        self.last_reading = reading

    def unit_violation(self) -> float:
        """Return the share by which a dispatched unit's filtered power is beyond its limits, or 0."""
        worst, gain = 0.0, self.filter_gain()
        for k in range(self.unit_count):
            self.p_filtered[k] += gain * (self.p[k] - self.p_filtered[k])
            if self.steered[k] and self.unit_online[k]:
                # The filter lags a limit that falls with the sun, so the reading itself must be beyond it too.
                low, high, rating = self.p_floor[k], self.p_available[k], self.unit_rating[k]
                filtered = violation(self.p_filtered[k], low, high, rating)
                worst = max(worst, min(filtered, violation(self.p[k], low, high, rating)))
        return worst

    def threshold(self) -> float:
        return self.tolerance + self.allowance

    def is_usable(self) -> bool:
        return self.usable_hops >= self.horizon

    def track(self, residual: float, tariff: float) -> None:
        """Update the allowance and the test of a usable result.

        `residual` is in pu of `rated_power`. A change of `tariff`, in pu, counts as a change of the inputs.
        """
        self._update_own_allowance(self._settings_sum() + tariff * self.rated_power)
        lowest, self.allowance = self.horizon, self.own_allowance
        for slot in range(self.degree):
            if self.is_present(slot):
                lowest = min(lowest, int(self.inbox[slot, USABLE_HOPS]))
                self.allowance = max(self.allowance, _SPREAD * self.inbox[slot, ALLOWANCE])
        if self.alone or not residual <= max(self.tracking_tolerance, self.threshold()):
            self.usable_hops = 0
        else:
            self.usable_hops = min(self.usable_hops + 1, lowest + 1, self.horizon)
        for slot in range(self.degree):
            self.outbox[slot, USABLE_HOPS], self.outbox[slot, ALLOWANCE] = self.usable_hops, self.allowance

    def _settings_sum(self) -> float:
        """Return a sum in W that changes whenever one of the bus's announced inputs does."""
        total = 0.0
        for k in range(self.load_count):
            total += self.demand[k]
        for k in range(self.unit_count):
            total -= self.p_available[k] if is_limited(self.p_available[k]) else 0.0
        return total

    def _update_own_allowance(self, settings: float) -> None:
        change = (self.input_change + abs(settings - self.last_settings)) / self.rated_power
        explained = min(self.drift_gain * change, self.drift_tolerance)
        highest = max(_GROWTH * self.own_allowance, 0.1 * self.tolerance)
        self.own_allowance = max(min(explained, highest), _DECAY * self.own_allowance)
        self.own_allowance = self.own_allowance if self.own_allowance > 1e-3 * self.tolerance else 0.0
        self.last_settings = settings

    @classmethod
    def default_power_scale(cls, group: Group) -> float:
        return rated_power(group)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        attachments = super().configure(group)
        filter_time = max(_FILTER_ROUNDS * group.period_s, 2.0 * group.plant_period_s, _MIN_FILTER_S)
        common = {"filter_time": filter_time, "rated_power": rated_power(group)}
        for attachment, units in zip(attachments, group_by_member(group, group.network.units), strict=True):
            attachment.values |= common
            for row, unit in enumerate(units):
                rating = unit.rating if is_limited(unit.rating) else SMALL_LIMIT * common["rated_power"]
                set_row(cls, attachment, row, unit_rating=rating)
        return attachments
