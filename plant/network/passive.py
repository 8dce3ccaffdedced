"""Buses, and the elements that only carry or consume power."""

from __future__ import annotations

import enum
import math
from typing import Any, ClassVar

from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, outlet, param
from plant.network.element import AUTO, Element, Pole, System, setting
from plant.network.limits import UNLIMITED
from plant.network.vector_groups import VectorGroup, Windings, windings_of

_POLE = "Its place on a bipolar bus: between that pole and the neutral, or across both poles"
NEUTRAL_KEYS = ("neutral_resistance", "neutral_inductance", "neutral_reactance")
ZERO_SEQUENCE_KEYS = ("zero_sequence_resistance", "zero_sequence_inductance", "zero_sequence_reactance")


class Bus(Element):
    """A point of connection: three phases, one DC conductor, or two poles and a neutral."""

    kind, section, terminals = "bus", "buses", ()
    ac_only = ("v_start", "angle_start", "angle", "frequency", "v_abc")
    bipolar_only = ("grounded", "v_positive", "v_negative", "v_neutral")
    circuit_only = ("v_abc", "i_injected")

    type: System = param("", "Kind of bus; by default the network's", default=System.AC)
    voltage: float = param("V", "Nominal voltage, of one pole if bipolar; by default the network's", ge=1e-3, le=1e8)
    v_min: float = param("V", "Lowest permitted voltage; by default 95 % of nominal", default=AUTO, ge=0)
    v_max: float = param("V", "Highest permitted voltage; by default 105 % of nominal", default=AUTO, gt=0)
    grounded: bool = param("", "The neutral is earthed here; by default at a subgrid's first bus", default=False)
    v_start: float = param("V", "Voltage from which the power flow iterates", default=AUTO, gt=0)
    angle_start: float = param("rad", "Angle from which the power flow iterates", default=AUTO)
    i_injected: Floats = setting(
        "A",
        "Current fed into each conductor, reached by a ramp over the step; a DC bus uses the first",
        default=0.0,
        shape=3,
    )

    v: float = outlet("V", "Bus voltage; if bipolar, the mean of both poles")
    angle: float = outlet("rad", "Voltage angle, from the island's slack or else its first bus")
    frequency: float = outlet("Hz", "Frequency of the bus voltage")
    v_abc: Floats = outlet("V", "Phase voltages, to the neutral at this bus", shape=3)
    v_positive: float = outlet("V", "Voltage from the positive pole to the neutral")
    v_negative: float = outlet("V", "Voltage from the neutral to the negative pole")
    v_neutral: float = outlet("V", "Voltage from the neutral to earth")


class Line(Element):
    """A series resistance and inductance in each conductor; with a capacitance, a pi section.

    An AC line's return path has no impedance unless it is given a neutral or a zero-sequence one.
    """

    kind, section, terminals = "line", "lines", ("from", "to")
    ac_only = ("reactance", "neutral_reactance", *ZERO_SEQUENCE_KEYS, "angle_min", "angle_max", "q", "i_abc")
    bipolar_only = ("i_negative",)
    not_unipolar = ("neutral_resistance", "neutral_inductance", "i_neutral")
    added_on_ac = ("i_neutral",)
    circuit_only = ("i_abc",)

    resistance: float = param("ohm", "Resistance of one conductor; on a unipolar DC line, of the loop", default=0.0)
    inductance: float = param("H", "Inductance of one conductor; on a unipolar DC line, of the loop", default=0.0)
    reactance: float = param("ohm", "Reactance at the nominal frequency, in place of `inductance`", default=AUTO)
    capacitance: float = param("F", "Capacitance of the whole line to earth; half is at each end", default=0.0)
    neutral_resistance: float = param(
        "ohm", "Resistance of the neutral; if the line has one, by default that of a phase or pole", default=AUTO, ge=0
    )
    neutral_inductance: float = param(
        "H", "Inductance of the neutral; if the line has one, by default that of a phase or pole", default=AUTO, ge=0
    )
    neutral_reactance: float = param("ohm", "Reactance in place of `neutral_inductance`", default=AUTO, ge=0)
    zero_sequence_resistance: float = param(
        "ohm", "R0, in place of a neutral's resistance; by default `resistance`", default=AUTO, ge=0
    )
    zero_sequence_inductance: float = param(
        "H", "L0, in place of a neutral's inductance; by default `inductance`", default=AUTO, ge=0
    )
    zero_sequence_reactance: float = param("ohm", "X0, in place of `zero_sequence_inductance`", default=AUTO, ge=0)
    limit: float = setting("W", "For dispatch: largest power, apparent on AC", default=UNLIMITED, ge=0)
    current_limit: float = setting("A", "For dispatch: largest current", default=UNLIMITED, ge=0)
    angle_min: float = param("rad", "For dispatch: least angle by which `from` leads `to`", default=-UNLIMITED)
    angle_max: float = param("rad", "For dispatch: largest angle by which `from` leads `to`", default=UNLIMITED)
    closed: bool = setting("", "The line's breaker is closed", default=True)

    p: float = outlet("W", "Power into the line at `from`")
    q: float = outlet("var", "Reactive power into the line at `from`")
    loss: float = outlet("W", "Power into the line at both ends together")
    i: float = outlet("A", "Line current at `from`: rms on AC, of the positive pole if bipolar")
    i_abc: Floats = outlet("A", "Phase currents at `from`", shape=3)
    i_neutral: float = outlet("A", "Current into the neutral at `from`")
    i_negative: float = outlet("A", "Current in the negative pole")

    def admittances(self, frequency_hz: float) -> tuple[complex, complex]:
        """The series admittance, and that to earth at each end, in S."""
        omega = 2 * math.pi * frequency_hz
        return 1 / complex(self.resistance, omega * self.inductance), 0.5j * omega * self.capacitance

    @property
    def has_return_impedance(self) -> bool:
        return bool(self.given & {*NEUTRAL_KEYS, *ZERO_SEQUENCE_KEYS})


class Breaker(Line):
    """A switch between two buses. Unless it is given one, its resistance is 1e-6 pu."""

    kind, section = "breaker", "breakers"


class Transformer(Line):
    """An ideal transformer at `from`, then a line. So its impedances are those seen from the `to` side.

    `neutral_resistance` and `neutral_inductance` lie between its star point and earth, and are zero by default.
    """

    kind, section = "transformer", "transformers"

    tap: float = param("", "Turns ratio, as a multiple of the ratio of the nominal voltages", default=1.0, gt=0)
    vector_group: VectorGroup = param("", "Such as Dyn11 or YNd1; the capitals are the `from` side", default=0)
    shift: float = param(
        "rad", "Angle by which `to` lags, in place of a vector group: Dyn if not zero, else YNyn0", default=0.0
    )

    @property
    def windings(self) -> Windings:
        if self.vector_group:
            return windings_of(self.vector_group, bool(self.given & set(ZERO_SEQUENCE_KEYS)))
        return Windings(self.shift, int(not self.shift), False, bool(self.shift))

    def _parse(self, key: str, value: Any) -> Any:
        if key == "vector_group" and str(value).lower() not in map(str.lower, VectorGroup.__members__):
            raise InputError(
                f"{value!r} is no vector group. Write Y, YN, D, Z or ZN for `from`, the same in small letters for "
                "`to`, then the clock number, which is odd if just one side is a star: Dyn11, YNd1, YNyn0."
            )
        return super()._parse(key, value)


class Shunt(Element):
    """A resistance, an inductance and a capacitance in parallel, from each phase to neutral or across a DC bus."""

    kind, section = "shunt", "shunts"
    ac_only: ClassVar[tuple[str, ...]] = ("inductance",)

    pole: Pole = param("", _POLE, default=Pole.POSITIVE)
    resistance: float = param("ohm", "Parallel resistance", default=UNLIMITED)
    inductance: float = param("H", "Parallel inductance", default=UNLIMITED, gt=0)
    capacitance: float = param("F", "Parallel capacitance", default=0.0, ge=0)
    closed: bool = setting("", "The shunt is connected", default=True)

    def admittance(self, frequency_hz: float) -> complex:
        """The admittance in S. Zero frequency is DC."""
        omega = 2 * math.pi * frequency_hz
        return complex(1 / self.resistance, omega * self.capacitance - (1 / (omega * self.inductance) if omega else 0))


class Phases(enum.IntEnum):
    """Bits 0 to 2 are the phases, and bit 3 is earth."""

    ABCG = 15
    AG = 9
    BG = 10
    CG = 12
    ABG = 11
    BCG = 14
    CAG = 13
    AB = 3
    BC = 6
    CA = 5

    @property
    def is_earthed(self) -> bool:
        return bool(self & 8)


class Short(Shunt):
    """A short circuit through a resistance. An event applies it by setting `closed`."""

    kind, section = "short", "shorts"
    ac_only = ("inductance", "phases")

    resistance: float = param("ohm", "Fault resistance, from each phase to earth or between the two phases", gt=0)
    phases: Phases = param("", "The phases that it joins; g is the earthed neutral", default=Phases.ABCG)
    closed: bool = setting("", "The short circuit is applied", default=False)


class LoadModel(enum.IntEnum):
    """Each value is the exponent of the voltage."""

    POWER = 0
    CURRENT = 1
    IMPEDANCE = 2


class Load(Element):
    """p = served * power * (v / v_nominal)^p_exponent * (1 + p_frequency * df / f_nominal), and q likewise."""

    kind, section = "load", "loads"
    ac_only = ("reactive_power", "q_exponent", "p_frequency", "q_frequency", "shares", "q", "i_abc")
    circuit_only = ("i_abc",)

    pole: Pole = param("", _POLE, default=Pole.POSITIVE)
    power: float = setting("W", "Demand at the nominal voltage and frequency; negative exports")
    reactive_power: float = setting("var", "Reactive demand; positive is inductive", default=0.0)
    served: float = setting("", "The share of the demand that is not shed", default=1.0, ge=0)
    online: bool = setting("", "The load is connected", default=True)
    model: LoadModel = param("", "What stays constant; it gives both exponents", default=LoadModel.POWER)
    p_exponent: float = param("", "Exponent of the voltage in p", default=AUTO, ge=0, le=10)
    q_exponent: float = param("", "Exponent of the voltage in q", default=AUTO, ge=0, le=10)
    p_frequency: float = param("", "Change of p with frequency, both in pu", default=0.0)
    q_frequency: float = param("", "Change of q with frequency, both in pu", default=0.0)
    shares: Floats = param("", "Relative demand of each phase, for the circuit", default=1.0, shape=3, ge=0)
    response: float = param(
        "s", "Time constant with which it restores its power on the circuit; 0 is an ideal load", default=0.02, ge=0
    )
    vital: bool = param("", "For dispatch: the load may not be shed", default=False)
    power_min: float = param("W", "For dispatch: the least it may be given; by default all", default=AUTO, ge=0)
    value_linear: float = param("$/J", "For dispatch: a in its benefit a p - b p^2", default=0.0)
    value_quadratic: float = param("$/J/W", "For dispatch: b in its benefit a p - b p^2", default=0.0, ge=0)

    p: float = outlet("W", "Power consumed")
    q: float = outlet("var", "Reactive power consumed")
    v: float = outlet("V", "Load voltage")
    i: float = outlet("A", "Load current, rms on AC")
    i_abc: Floats = outlet("A", "Phase currents", shape=3)
