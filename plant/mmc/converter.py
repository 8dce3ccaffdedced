"""The MMC block: its fields, and the order in which one step updates them."""

from __future__ import annotations

import enum
import math
from typing import ClassVar

import numpy as np

from gridstep_core.block import Plant, unchecked
from gridstep_core.errors import InputError
from gridstep_core.fields import Bools, Floats, added, inlet, outlet, param, scratch, state
from gridstep_core.reductions import greater, range_of, total_of
from plant.mmc import MAX_SUBMODULES as MAX_SUBMODULES
from plant.mmc.blocked import NO_DIODE_SOLUTION, advance_blocked
from plant.mmc.grid import grid_voltages
from plant.mmc.switching import advance_switching

_MAX_SUBSTEP_ANGLE_RAD = 0.1  # of the fastest mode; Runge-Kutta then errs by 1e-7 of it a substep
_MAX_SUBSTEPS = 1000


class Neutral(enum.IntEnum):
    GROUNDED = 0  # each phase returns to the DC midpoint
    FLOATING = 1


class Mmc(Plant):
    """Three-phase half-bridge MMC between a stiff DC source and a grid, with every capacitor a state.

    For each phase, with i = i_up - i_low and i_leg = (i_up + i_low) / 2 [Disfani 2015, eq. 6.28-6.34]:

        (L + l/2) di/dt = (v_low - v_up) / 2 - (R + r/2) i - v_grid - v_neutral
        2 l di_leg/dt   = v_dc - v_up - v_low - 2 r i_leg
        C_j dv_j/dt     = i_arm, while submodule j is inserted

    It starts with no current, and with every capacitor at `precharge * v_dc / n`.
    """

    kind = "mmc"
    faults: ClassVar = {NO_DIODE_SOLUTION: "the currents through its diodes did not converge."}

    n: int = param("", "Submodules in each arm", ge=1, le=MAX_SUBMODULES)
    v_dc: float = param("V", "DC voltage, pole to pole", gt=0)
    capacitance: float = param("F", "Nominal capacitance of a submodule", gt=0, fixed=True)
    tolerance: float = param("", "Capacitances are drawn evenly from ± this share", default=0.0, ge=0, lt=1)
    precharge: float = param("", "Initial capacitor voltage, as a share of v_dc / n", default=1.0, ge=0)
    arm_inductance: float = param("H", "Inductance l of each arm", gt=0, fixed=True)
    arm_resistance: float = param("ohm", "Resistance r of each arm", default=0.0, ge=0, fixed=True)
    ac_inductance: float = param("H", "Inductance L between each phase and the grid", ge=0, fixed=True)
    ac_resistance: float = param("ohm", "Resistance R between each phase and the grid", default=0.0, ge=0, fixed=True)
    grid_voltage: float = param("V", "Grid voltage, line to line, peak", ge=0)
    grid_scale: Floats = param("", "Each phase's share of grid_voltage; below 1 is a sag", default=1.0, shape=3, ge=0)
    frequency: float = param("Hz", "Grid frequency", gt=0, le=1000)
    grid_phase: float = param("rad", "Angle of phase a at t = 0; a change is a phase jump", default=0.0)
    neutral: Neutral = param(
        "", "Whether the grid's star point is joined to the DC midpoint", default="grounded", fixed=True
    )
    bypassed: Bools = param("", "Submodules shorted out by their bypass switch", default=False, shape=(6, "n"))

    gates: Bools = inlet("", "True inserts a submodule", shape=(6, "n"))
    blocked: bool = inlet("", "All transistors off: only the diodes conduct", default=False)

    i_ac: Floats = outlet("A", "Phase currents, into the grid", shape=3)
    i_circ: Floats = outlet("A", "Circulating currents, i_leg - i_dc / 3", shape=3)
    i_arm: Floats = outlet("A", "Arm currents, from the positive pole to the negative", shape=6)
    i_dc: float = outlet("A", "Current from the DC source, the mean of both poles")
    v_grid: Floats = outlet("V", "Grid voltages, phase to star point", shape=3)
    p: float = outlet("W", "Active power into the grid")
    q: float = outlet("var", "Reactive power into the grid")
    v_cap_min: float = outlet("V", "Lowest capacitor voltage of the submodules in service")
    v_cap_max: float = outlet("V", "Highest capacitor voltage of the submodules in service")
    v_cap: Floats = outlet("V", "Capacitor voltages", shape=(6, "n"))
    submodule_switching_frequency: float = added(
        outlet("Hz", "Insertions of a submodule per second, over the last cycle")
    )

    angle: float = state("rad", "Grid angle, without grid_phase")
    floating: bool = state("", "Whether the neutral floats")
    substeps: int = state("", "Integration steps in one step")
    insertions: int = state("", "Submodules that were inserted so far in this grid cycle")
    counted_for: float = state("s", "Time over which `insertions` were counted")
    last_gates: Bools = scratch("", "The gates of the last step", shape=(6, "n"))
    elastance: Floats = scratch("1/F", "1 / C of each submodule", shape=(6, "n"))
    path_elastance: Floats = scratch("1/F", "1 / C of each inserted submodule, else 0", shape=(6, "n"))
    terms: Floats = scratch("V", "One arm's terms of a sum or a range", shape="n")
    lanes: Floats = scratch("", "Working memory of the sums", shape=8)
    arm_voltage: Floats = scratch("V", "Sum of the inserted capacitors at the start of the step", shape=6)
    arm_elastance: Floats = scratch("1/F", "Sum of 1 / C of the inserted capacitors", shape=6)
    arm_charge: Floats = scratch("C", "Charge through the inserted capacitors in this step", shape=6)
    diode_voltage: Floats = scratch("V", "Voltage across each blocked arm", shape=6)
    stages: Floats = scratch("", "Working memory of the integrators", shape=(4, 12))
    v_stage: Floats = scratch("V", "Grid voltages within a substep", shape=3)

    def setup(self) -> None:
        spread = np.random.default_rng(self.seed).uniform(-self.tolerance, self.tolerance, (6, self.n))
        self.elastance = 1.0 / (self.capacitance * (1.0 + spread))
        self.v_cap[:] = self.precharge * self.v_dc / self.n
        self.floating = self.neutral == Neutral.FLOATING
        fastest_rad_s = max(
            math.sqrt(self.elastance.sum(axis=1).max() / self.arm_inductance),
            self.arm_resistance / self.arm_inductance,
            (self.ac_resistance + self.arm_resistance / 2) / (self.ac_inductance + self.arm_inductance / 2),
            2 * math.pi * self.frequency,
        )
        self.substeps = max(2, math.ceil(min(fastest_rad_s * self.dt / _MAX_SUBSTEP_ANGLE_RAD, 1e9)))
        if self.substeps > _MAX_SUBSTEPS:
            raise InputError(
                f"the circuit's fastest mode, {fastest_rad_s:.3g} rad/s, is far too fast for the step; "
                "check the inductances and the capacitance, or shorten run.step."
            )
        self.move_charge()
        self.publish()

    def step(self) -> None:
        self.count_insertions()
        self.sum_arms()
        if self.blocked:
            advance_blocked(self)
        else:
            advance_switching(self)
        self.angle = (self.angle + 2.0 * math.pi * self.frequency * self.dt) % (2.0 * math.pi)
        self.move_charge()
        self.publish()

    @unchecked
    def count_insertions(self) -> None:
        count, switching = 0, not self.blocked
        for arm in range(6):
            for j in range(self.v_cap.shape[1]):
                is_on = self.gates[arm, j] & switching & (not self.bypassed[arm, j])
                count += is_on & (not self.last_gates[arm, j])
                self.last_gates[arm, j] = is_on
        self.insertions += count
        self.counted_for += self.dt
        if self.counted_for * self.frequency >= 1.0 - 1e-9:
            self.submodule_switching_frequency = self.insertions / (6 * self.v_cap.shape[1] * self.counted_for)
            self.insertions, self.counted_for = 0, 0.0

    @unchecked
    def sum_arms(self) -> None:
        """Inserted capacitors carry one current, so an arm acts as a single capacitor until it switches."""
        blocked, n = self.blocked, self.v_cap.shape[1]
        for arm in range(6):
            for j in range(n):
                inserted = (self.gates[arm, j] | blocked) & (not self.bypassed[arm, j])
                self.terms[j] = inserted * self.v_cap[arm, j]
                self.path_elastance[arm, j] = inserted * self.elastance[arm, j]
            self.arm_voltage[arm] = total_of(self.terms, n, self.lanes)
            self.arm_elastance[arm] = total_of(self.path_elastance[arm], n, self.lanes)

    @unchecked
    def move_charge(self) -> None:
        lowest, highest, n = math.inf, 0.0, self.v_cap.shape[1]
        for arm in range(6):
            charge = self.arm_charge[arm]
            for j in range(n):
                # The lower diode takes over from an empty capacitor. NaN passes, and stops the run.
                v = greater(0.0, self.v_cap[arm, j] + charge * self.path_elastance[arm, j])
                self.v_cap[arm, j] = v
                self.terms[j] = math.nan if self.bypassed[arm, j] else v
            arm_lowest, arm_highest = range_of(self.terms, n, self.lanes)
            lowest, highest = min(lowest, arm_lowest), max(highest, arm_highest)
        self.v_cap_min, self.v_cap_max = min(lowest, highest), highest

    @unchecked
    def publish(self) -> None:
        angle = self.angle + self.grid_phase
        grid_voltages(self, math.sin(angle), math.cos(angle), self.v_grid)
        self.i_dc = 0.0
        for arm in range(6):
            self.i_dc += 0.5 * self.i_arm[arm]
        self.p, self.q = 0.0, 0.0
        for phase in range(3):
            i_up, i_low = self.i_arm[phase], self.i_arm[phase + 3]
            self.i_ac[phase] = i_up - i_low
            self.i_circ[phase] = 0.5 * (i_up + i_low) - self.i_dc / 3.0
            v_lagging = (self.v_grid[(phase + 1) % 3] - self.v_grid[(phase + 2) % 3]) / math.sqrt(3.0)
            self.p += self.v_grid[phase] * self.i_ac[phase]
            self.q += v_lagging * self.i_ac[phase]
