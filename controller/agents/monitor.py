"""The observer that sums up a group of agents for checks and plots. No agent reads it."""

from __future__ import annotations

import math

from controller.agents.convergence import BROKEN_LIMIT, UNSOLVED
from controller.agents.limits import GridLimits
from gridstep_core.block import Block
from gridstep_core.fields import Bools, Floats, added, inlet, outlet, param, state
from gridstep_core.units import format_quantity

_MIN_RESIDUAL = 1e-16
_LONG_S, _LONG_ROUNDS = 10.0, 100  # a stretch that exceeds both is reported
_START_FACTOR = 5  # the first convergence, from a cold start, may take this much longer
_LARGE_SHARE, _MANY = 0.1, 5  # short stretches are reported from this share of the time and this number on
_MIN_SHED = 1e-6  # of the units' power; less is rounding
_NAMED = 3  # limits in a note


class GroupMonitor(Block):
    """Sums up the convergence, the cost and the power of a group of agents."""

    kind = "watch"
    _limits: GridLimits | None = None

    count: int = param("", "Number of agents", ge=1, fixed=True)
    room: int = param("", "Rows of the tables of agents", ge=1)
    each_converged: Bools = inlet("", "Each agent has converged", default=False, shape="room")
    each_alone: Bools = inlet("", "Each agent hears none of its neighbours", default=False, shape="room")
    each_residual: Floats = inlet("", "Residual of each agent, in pu", default=0.0, shape="room")
    each_cost: Floats = inlet("$/s", "Running cost at each agent", default=0.0, shape="room")
    each_revenue: Floats = inlet("$/s", "Revenue at each agent", default=0.0, shape="room")
    each_power: Floats = inlet("W", "Power of each agent's units", default=0.0, shape="room")
    each_shed: Floats = inlet("W", "Load that each agent has shed", default=0.0, shape="room")

    converged: bool = outlet("", "All agents that hear a neighbour have converged, and none measures a broken limit")
    alone: int = outlet("", "Number of agents that hear no neighbour")
    log_residual: float = outlet("", "Common logarithm of the largest residual")
    cost: float = outlet("$/s", "Total running cost")
    revenue: float = outlet("$/s", "Total revenue")
    power: float = outlet("W", "Total power of the units")
    shed: float = outlet("W", "Total load that is shed")
    unconverged_time: float = added(outlet("s", "Time since the group was last converged, or since the start"))

    last_converged: float = state("s", "Time of the last round in which the group was converged")
    long_count: int = state("", "Number of long unconverged stretches")
    longest: float = state("s", "Length of the longest such stretch")
    longest_start: float = state("s", "Time at which that stretch began")
    short_count: int = state("", "Number of short unconverged stretches that have ended, after the first convergence")
    short_time: float = state("s", "Total length of those")

    def connect(self, limits: GridLimits) -> None:
        """Give the limits that `notes` looks at."""
        self._limits = limits

    def step(self) -> None:
        self.cost = self.revenue = self.power = self.shed = 0.0
        self.alone, unconverged, residual = 0, False, _MIN_RESIDUAL
        for k in range(self.count):
            self.cost += self.each_cost[k]
            self.revenue += self.each_revenue[k]
            self.power += self.each_power[k]
            self.shed += self.each_shed[k]
            if self.each_alone[k]:
                self.alone += 1
                if self.each_residual[k] >= BROKEN_LIMIT:
                    unconverged, residual = True, max(residual, UNSOLVED)
            else:
                unconverged = unconverged or not self.each_converged[k]
                residual = max(residual, self.each_residual[k])
        self.converged = self.alone < self.count and not unconverged
        self.log_residual = math.log10(residual) if self.alone < self.count else 0.0
        self._time_the_stretch()

    def _time_the_stretch(self) -> None:
        long = max(_LONG_S, _LONG_ROUNDS * self.dt) * (_START_FACTOR if self.last_converged == 0.0 else 1)
        if self.converged:
            if self.last_converged > 0.0 and 0.0 < self.unconverged_time <= long:
                self.short_count, self.short_time = self.short_count + 1, self.short_time + self.unconverged_time
            self.last_converged = self.t
        before, self.unconverged_time = self.unconverged_time, self.t - self.last_converged
        if self.unconverged_time > long:
            self.long_count += 1 if before <= long else 0
            if self.unconverged_time > self.longest:
                self.longest, self.longest_start = self.unconverged_time, self.last_converged

    def notes(self) -> list[str]:
        """Return what the user should be told after a run."""
        return self._on_stretches() + self._on_short_stretches() + self._on_the_end() + self._on_reactive_power()

    def _on_reactive_power(self) -> list[str]:
        advice = (
            f"That is with {format_quantity(self.shed, 'W')} of load shed. Add reactive supply."
            if self.shed > _MIN_SHED * abs(self.power)
            else "The agents leave the loads on where shedding relieves little, or would take the units below their "
            "p_min. Check the v_set of the units that hold a voltage, or add reactive supply."
        )
        return [
            f"At the end {unit} gives {format_quantity(excess, 'var')} more than its q_max. {advice}"
            for unit, excess in (self._limits.reactive_shortfalls() if self._limits and not self.converged else [])
        ]

    def _on_the_end(self) -> list[str]:
        broken = self._limits.broken() if self._limits else []
        named = ", ".join(f"{label} by {100 * share:.1f} %" for label, share in broken[:_NAMED])
        named += f", and {len(broken) - _NAMED} more" if len(broken) > _NAMED else ""
        if self.converged:
            note = f"At the end the agents are converged, but limits that they do not watch are broken: {named}. "
            return [note + "To fail the run on that, add a check."] if broken else []
        if not broken and self.unconverged_time <= _LONG_ROUNDS * self.dt:
            return []
        if self.alone:
            cause = f"Of the {self.count} agents, {self.alone} cannot hear a neighbour."
        else:
            cause = (
                "Unless they only need more time or lack a link, the demand may be infeasible: "
                "then no dispatch keeps every limit, and set-points can stay where they were. "
                "If the limits hold and the sensors are noisy, raise `drift_tolerance` or `tolerance`."
            )
        return [
            f"At the end the agents are not converged{f', and limits are broken: {named}' if broken else ''}. {cause}"
        ]

    def _on_short_stretches(self) -> list[str]:
        if self.short_count < _MANY or self.short_time < _LARGE_SHARE * self.t:
            return []
        return [
            f"The agents were not converged for {100 * self.short_time / self.t:.0f} % of the run, in "
            f"{self.short_count} short stretches, so the verdict at its end is a matter of chance. "
            "If sensors are noisy or loads keep changing, raise `drift_tolerance` where there is one, or `tolerance`."
        ]

    def _on_stretches(self) -> list[str]:
        if not self.long_count:
            return []
        others = f", the longest of {self.long_count} long stretches" if self.long_count > 1 else ""
        return [
            f"The agents were not converged for {self.longest:.4g} s from t = {self.longest_start:.6g} s{others}. "
            "In that time their set-points may have been out of date, and limits broken. "
            "Possible causes are an infeasible demand, a failed agent or link, a fast change, noisy sensors, "
            "and the correction of wrong line data."
        ]
