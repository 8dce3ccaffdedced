"""A multifunction protective relay."""

from __future__ import annotations

import enum
import math

from controller.protection.phasors import samples_in_a_cycle, slide
from gridstep_core.block import Block
from gridstep_core.control.frames import wrap_angle
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, inlet, outlet, param, scratch, state

_LEAST_FOR_FREQUENCY_PU = 0.4
_DEAD_PU = 0.2
_HIGHEST_MULTIPLE = 30.0  # of the pickup; above it the curves are flat
_SETTLING_CYCLES = 3  # one to fill the window, one for the angle to turn, and one for a disturbance to leave
_SYNC_TIMER, _DEAD_TIMER = 0, 5


class Curve(enum.IntEnum):
    STANDARD_INVERSE = 0
    VERY_INVERSE = 1
    EXTREMELY_INVERSE = 2
    LONG_TIME_INVERSE = 3
    DEFINITE_TIME = 4


# k in seconds, and alpha, of t = time_multiplier k / ((i / i_pickup)^alpha - 1).
_CURVES = {
    Curve.STANDARD_INVERSE: (0.14, 0.02),
    Curve.VERY_INVERSE: (13.5, 1.0),
    Curve.EXTREMELY_INVERSE: (80.0, 2.0),
    Curve.LONG_TIME_INVERSE: (120.0, 1.0),
    Curve.DEFINITE_TIME: (1.0, 0.0),
}


class Cause(enum.IntEnum):
    NONE = 0
    UNDER_VOLTAGE = 1
    OVER_VOLTAGE = 2
    UNDER_FREQUENCY = 3
    OVER_FREQUENCY = 4
    OVERCURRENT = 5
    INSTANTANEOUS = 6
    COMMAND = 7


class Relay(Block):
    """Opens a breaker on voltage, frequency or current, and closes it on request when both sides are in step.

    It measures each phase's fundamental over the last cycle, and the frequency from the turning of the positive
    sequence. A function whose threshold is 0 is off. Overcurrent follows the IEC inverse-time curves,
    t = time_multiplier k / ((i / i_pickup)^alpha - 1), and resets at once below the pickup. A trip holds until
    `close` rises again.
    """

    kind = "relay"

    v_nominal: float = param("V", "Nominal voltage, line to line", gt=0, fixed=True)
    f_nominal: float = param("Hz", "Nominal frequency", default=50.0, gt=0, fixed=True)
    starts_closed: bool = param("", "The breaker is closed at the start", default=True, fixed=True)
    under_voltage: float = param("", "Trips if a phase is below this share of nominal", default=0.0, ge=0, le=1)
    under_voltage_delay: float = param("s", "Time for which the voltage must be too low", default=0.1, ge=0)
    over_voltage: float = param("", "Trips if a phase is above this share of nominal", default=0.0, ge=0)
    over_voltage_delay: float = param("s", "Time for which the voltage must be too high", default=0.1, ge=0)
    under_frequency: float = param("Hz", "Trips below this frequency", default=0.0, ge=0)
    under_frequency_delay: float = param("s", "Time for which the frequency must be too low", default=0.1, ge=0)
    over_frequency: float = param("Hz", "Trips above this frequency", default=0.0, ge=0)
    over_frequency_delay: float = param("s", "Time for which the frequency must be too high", default=0.1, ge=0)
    i_pickup: float = param("A", "Rms current above which the inverse-time element runs", default=0.0, ge=0)
    curve: Curve = param("", "Shape of the inverse-time curve", default="standard_inverse", fixed=True)
    time_multiplier: float = param("", "Scales the curve; for definite_time, the delay in seconds", default=0.1, gt=0)
    i_instantaneous: float = param("A", "Rms current above which it trips without delay", default=0.0, ge=0)
    sync_voltage: float = param("", "Largest difference of a phase's voltage, of nominal", default=0.05, gt=0)
    sync_slip: float = param("Hz", "Largest difference of frequency for closing", default=0.1, gt=0)
    sync_angle: float = param(
        "rad", "Largest difference of angle for closing", default=math.radians(10), gt=0, le=math.pi
    )
    sync_delay: float = param("s", "Time for which both sides must be in step before it closes", default=0.1, ge=0)
    closes_onto_dead: bool = param(
        "", "It also closes once all phases of one side have been below 20 % for sync_delay", default=False
    )

    v_abc: Floats = inlet("V", "Phase voltages that it protects", shape=3)
    i_abc: Floats = inlet("A", "Phase currents through the breaker", default=0.0, shape=3)
    v_other_abc: Floats = inlet(
        "V", "Phase voltages across the breaker, for the synchronism check", default=0.0, shape=3
    )
    close: bool = inlet("", "A rise asks it to close, which it does when it may, while this stays true", default=False)
    open: bool = inlet("", "Opens the breaker, and keeps it open", default=False)

    closed: bool = outlet("", "Command to the breaker", safe=False)
    cause: int = outlet(
        "", "Why it is open: 1 and 2 low and high voltage, 3 and 4 frequency, 5 inverse time, 6 instantaneous, 7 `open`"
    )
    v: float = outlet("V", "Positive-sequence voltage, line to line")
    i: float = outlet("A", "Rms current of the most loaded phase")
    frequency: float = outlet("Hz", "Frequency; it holds below 40 % of the voltage")
    v_difference: float = outlet("V", "Voltage of the other side, less its own")
    slip: float = outlet("Hz", "Frequency of the other side, less its own")
    angle_difference: float = outlet("rad", "Angle by which the other side leads")
    both_live: bool = outlet("", "Both sides have enough voltage for the differences to hold")
    in_sync: bool = outlet("", "Both sides have been in step for sync_delay")

    length: int = state("", "Whole samples in a cycle")
    room: int = state("", "Samples that the window can hold; rounded up, so that most relays share a compiled step")
    fraction: float = state("", "The rest of a cycle, in samples")
    slot: int = state("", "Place of the next sample in the window")
    theta: float = state("rad", "Angle of the frame that turns at the nominal frequency")
    curve_time: float = state("s", "k of the curve")
    curve_exponent: float = state("", "alpha of the curve")
    progress: float = state("", "Share of the inverse-time delay that has passed")
    is_asked: bool = state("", "A request to close is waiting")
    was_close: bool = state("", "`close` in the last step")
    timers: Floats = state("s", "Time for which each condition has held: in step, by cause, then dead", shape=6)
    angles: Floats = state("rad", "Angle of each side's positive sequence", shape=2)
    live_for: Floats = state("s", "Time for which each side has had enough voltage to show its frequency", shape=2)
    frequencies: Floats = state("Hz", "Frequency of each side", shape=2)
    sides: Floats = state("V", "Positive-sequence voltage of each side, line to line", shape=2)
    rms: Floats = scratch("", "Fundamental of each of the nine inputs", shape=9)
    phasors: Floats = scratch("", "The two components of each of those, as half its amplitude", shape=(9, 2))
    window: Floats = scratch("", "A cycle of each input's two components, and of each side's speed", shape=("room", 20))
    sums: Floats = scratch("", "Running and fresh sums of the window", shape=(2, 20))

    def setup(self) -> None:
        samples = samples_in_a_cycle(self.f_nominal, self.dt)
        self.length, self.fraction = math.floor(samples), samples % 1
        self.room = max(256, 1 << self.length.bit_length())
        self.curve_time, self.curve_exponent = _CURVES[Curve(self.curve)]
        self.closed, self.frequency = self.starts_closed, self.f_nominal
        self.frequencies[:] = self.f_nominal
        if 0 < self.over_voltage <= 1:
            raise InputError("over_voltage: it is a share of nominal, so it must be above 100 %.")
        if self.under_frequency >= self.f_nominal or 0 < self.over_frequency <= self.f_nominal:
            raise InputError("under_frequency must be below f_nominal, and over_frequency above it; correct one.")

    def step(self) -> None:
        self.measure()
        cause = self.find_cause() if self.t * self.f_nominal >= 1.0 else 0  # the window is full after a cycle
        self.check_synchronism()
        self.is_asked = self.close and not self.closed and (self.is_asked or not self.was_close)
        self.was_close = self.close
        if self.open:
            cause = Cause.COMMAND.value
        is_dead = self.has_dead_side() and self.closes_onto_dead
        if self.closed and cause != 0:
            self.closed, self.cause = False, cause
        elif self.is_asked and not self.open and (self.in_sync or is_dead):
            self.closed, self.cause, self.is_asked, self.progress = True, 0, False, 0.0
            for k in range(1, 5):  # each delay counts from the closing
                self.timers[k] = 0.0

    def measure(self) -> None:
        cosine, sine = math.cos(self.theta), math.sin(self.theta)
        for side in range(3):
            sequence_x = sequence_y = 0.0
            for phase in range(3):
                k = 3 * side + phase
                sample = self.v_abc[phase] if side == 0 else self.v_other_abc[phase] if side == 1 else self.i_abc[phase]
                x = slide(self.window, self.sums, self.slot, self.length, self.fraction, 2 * k, sample * cosine)
                y = slide(self.window, self.sums, self.slot, self.length, self.fraction, 2 * k + 1, -sample * sine)
                self.phasors[k, 0], self.phasors[k, 1] = x, y
                self.rms[k] = math.sqrt(2.0 * (x * x + y * y))
                # Turning the sum back by 120° before each phase leaves the positive sequence, 240° ahead.
                turned_x = -0.5 * sequence_x + 0.5 * math.sqrt(3.0) * sequence_y
                sequence_x, sequence_y = turned_x + x, -0.5 * math.sqrt(3.0) * sequence_x - 0.5 * sequence_y + y
            if side < 2:
                self.track_side(side, sequence_x, sequence_y)
        self.slot = self.slot + 1 if self.slot + 1 < self.length else 0
        self.theta = wrap_angle(self.theta + math.tau * self.f_nominal * self.dt)
        self.v, self.frequency, self.i = self.sides[0], self.frequencies[0], max(self.rms[6], self.rms[7], self.rms[8])

    def track_side(self, side: int, x: float, y: float) -> None:
        self.sides[side], angle = math.sqrt((x * x + y * y) * (2.0 / 3.0)), math.atan2(y, x)
        speed = wrap_angle(angle - self.angles[side]) / (math.tau * self.dt)
        deviation = slide(self.window, self.sums, self.slot, self.length, self.fraction, 18 + side, speed)
        self.angles[side] = angle
        is_live = self.sides[side] > _LEAST_FOR_FREQUENCY_PU * self.v_nominal
        self.live_for[side] = self.live_for[side] + self.dt if is_live else 0.0
        if self.live_for[side] * self.f_nominal > _SETTLING_CYCLES:
            self.frequencies[side] = self.f_nominal + deviation

    def find_cause(self) -> int:
        per_volt, has_frequency = math.sqrt(3.0) / self.v_nominal, self.live_for[0] * self.f_nominal > _SETTLING_CYCLES
        lowest, highest = min(self.rms[0], self.rms[1], self.rms[2]), max(self.rms[0], self.rms[1], self.rms[2])
        cause = 0
        if self.has_held(1, lowest * per_volt < self.under_voltage, self.under_voltage_delay):
            cause = Cause.UNDER_VOLTAGE.value
        if self.has_held(2, 0.0 < self.over_voltage < highest * per_volt, self.over_voltage_delay):
            cause = Cause.OVER_VOLTAGE.value
        if self.has_held(3, has_frequency and self.frequency < self.under_frequency, self.under_frequency_delay):
            cause = Cause.UNDER_FREQUENCY.value
        if self.has_held(4, has_frequency and 0.0 < self.over_frequency < self.frequency, self.over_frequency_delay):
            cause = Cause.OVER_FREQUENCY.value
        if 0.0 < self.i_pickup < self.i:
            multiple = min(self.i / self.i_pickup, _HIGHEST_MULTIPLE)
            rate = multiple**self.curve_exponent - 1.0 if self.curve_exponent > 0.0 else 1.0
            self.progress += rate * self.dt / (self.time_multiplier * self.curve_time)
        else:
            self.progress = 0.0
        if self.progress >= 1.0:
            cause = Cause.OVERCURRENT.value
        return Cause.INSTANTANEOUS.value if 0.0 < self.i_instantaneous < self.i else cause

    def check_synchronism(self) -> None:
        self.both_live = min(self.live_for[0], self.live_for[1]) * self.f_nominal > _SETTLING_CYCLES
        self.v_difference, self.slip = self.sides[1] - self.sides[0], self.frequencies[1] - self.frequencies[0]
        since_measured = math.pi * self.slip / self.f_nominal  # the angles are those of half a cycle ago
        self.angle_difference = wrap_angle(self.angles[1] - self.angles[0] + since_measured)
        is_near = abs(self.v_difference) <= self.sync_voltage * self.v_nominal and abs(self.slip) <= self.sync_slip
        is_in_step = self.both_live and is_near and abs(self.angle_difference) <= self.sync_angle
        self.in_sync = self.has_held(_SYNC_TIMER, is_in_step and self.phases_match(), self.sync_delay)

    def phases_match(self) -> bool:
        """Compare the phases with the angle between the sides taken out, since unbalance hides in a sequence."""
        cosine, sine = math.cos(self.angles[1] - self.angles[0]), math.sin(self.angles[1] - self.angles[0])
        largest = 0.0
        for k in range(3):
            x = self.phasors[k, 0] * cosine - self.phasors[k, 1] * sine - self.phasors[k + 3, 0]
            y = self.phasors[k, 0] * sine + self.phasors[k, 1] * cosine - self.phasors[k + 3, 1]
            largest = max(largest, x * x + y * y)
        return math.sqrt(6.0 * largest) <= self.sync_voltage * self.v_nominal

    def has_dead_side(self) -> bool:
        """By phase, because a side with two phases swapped has no positive sequence and is live all the same."""
        own, other = max(self.rms[0], self.rms[1], self.rms[2]), max(self.rms[3], self.rms[4], self.rms[5])
        is_low = math.sqrt(3.0) * min(own, other) < _DEAD_PU * self.v_nominal
        return self.has_held(_DEAD_TIMER, is_low and self.t * self.f_nominal >= 1.0, self.sync_delay)

    def has_held(self, timer: int, condition: bool, delay: float) -> bool:
        self.timers[timer] = self.timers[timer] + self.dt if condition else 0.0
        return bool(condition and self.timers[timer] >= delay)
