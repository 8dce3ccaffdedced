"""The diesel genset."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

from gridstep_core.errors import InputError
from gridstep_core.fields import outlet, param
from plant.network.control_modes import Control
from plant.network.element import AUTO, System
from plant.network.units import FILTER_KEYS, MODULATOR_KEYS, MODULATOR_SIGNALS, Unit

if TYPE_CHECKING:
    from plant.network.model import Network

MACHINE_KEYS = (
    *("x_d", "x_q", "x_d_transient", "x_q_transient", "x_subtransient", "x_leakage", "x_zero", "r_stator"),
    *("t_d_transient", "t_q_transient", "t_d_subtransient", "t_q_subtransient", "inertia"),
    *("engine_lag", "engine_braking", "governor_gain", "governor_integral"),
    *("exciter_lag", "exciter_gain", "exciter_integral", "field_ceiling"),
)


class Genset(Unit):
    """A diesel engine with a governor, and a synchronous machine with damper windings and an exciter.

    `control` is `droop`, or `isochronous`, which is also called `master`. Per-unit values are on its rating and
    its bus's nominal voltage. The machine has no saturation, and one subtransient reactance for both axes.
    """

    kind, section = "genset", "gensets"
    ac_controls = (Control.DROOP, Control.MASTER)
    dc_controls = ()
    control_aliases: ClassVar[Mapping[str, Control]] = {"isochronous": Control.MASTER}
    lacks = (
        *(*FILTER_KEYS, *MODULATOR_KEYS, *MODULATOR_SIGNALS, "e_abc", "i_bridge_abc"),
        *("phases", "current_limit", "virtual_resistance", "virtual_inductance"),
    )
    model_fields = (*Unit.model_fields, *MACHINE_KEYS, "speed", "p_mechanical", "field_voltage", "load_angle")

    control: Control = param("", "Mode of its governor", default=Control.DROOP)
    rating: float = param("W", "Rated apparent power", gt=0)
    x_d: float = param("", "Synchronous reactance of the d axis, in pu", default=2.2, gt=0)
    x_q: float = param("", "Synchronous reactance of the q axis, in pu", default=1.2, gt=0)
    x_d_transient: float = param("", "Transient reactance of the d axis, in pu", default=0.22, gt=0)
    x_q_transient: float = param("", "Transient reactance of the q axis, in pu; by default x_q", default=AUTO, gt=0)
    x_subtransient: float = param("", "Subtransient reactance of both axes, in pu", default=0.14, gt=0)
    x_leakage: float = param(
        "", "Stator leakage reactance, in pu; by default half the subtransient", default=AUTO, ge=0
    )
    x_zero: float = param("", "Zero-sequence reactance, in pu; by default the leakage reactance", default=AUTO, gt=0)
    r_stator: float = param("", "Stator resistance, in pu", default=0.015, ge=0)
    t_d_transient: float = param("s", "Open-circuit transient time constant of the d axis", default=1.5, gt=0)
    t_q_transient: float = param("s", "Open-circuit transient time constant of the q axis", default=0.5, gt=0)
    t_d_subtransient: float = param("s", "Open-circuit subtransient time constant of the d axis", default=0.025, gt=0)
    t_q_subtransient: float = param("s", "Open-circuit subtransient time constant of the q axis", default=0.1, gt=0)
    inertia: float = param("s", "Inertia constant H of engine and machine together", default=1.0, gt=0)

    engine_lag: float = param("s", "Time constant from the fuel command to the shaft's power", default=0.1, gt=0)
    engine_braking: float = param("", "Power that the engine absorbs without fuel, in pu", default=0.1, ge=0, le=1)
    governor_gain: float = param(
        "", "Proportional gain of the governor, in pu; by default 1.4 inertia / engine_lag", default=AUTO, ge=0
    )
    governor_integral: float = param(
        "1/s", "Integral gain of the governor, in pu; by default governor_gain / (4 engine_lag)", default=AUTO, ge=0
    )
    exciter_lag: float = param("s", "Time constant of the exciter", default=0.03, gt=0)
    exciter_gain: float = param(
        "", "Proportional gain of the voltage regulator, in pu; by default by the time constants", default=AUTO, ge=0
    )
    exciter_integral: float = param(
        "1/s", "Integral gain of the voltage regulator, in pu; by default by the time constants", default=AUTO, ge=0
    )
    field_ceiling: float = param("", "Highest field voltage; 1 gives nominal voltage at no load", default=6.0, gt=1)

    speed: float = outlet("Hz", "Rotor speed, as an electrical frequency")
    p_mechanical: float = outlet("W", "Power of the engine's shaft")
    field_voltage: float = outlet("", "Field voltage; 1 gives nominal voltage at no load")
    load_angle: float = outlet("rad", "Angle by which the q axis leads the terminal voltage")

    @property
    def has_bridge(self) -> bool:
        return False

    @property
    def circuit_models(self) -> tuple[str, ...]:
        return ("machine",)

    def prepare(self, network: Network) -> None:
        if network.system(self) != System.AC:
            raise InputError("a genset needs an AC bus; on a DC bus, use a generator.")
        self.default("x_q_transient", self.x_q)
        self.default("x_leakage", self.x_subtransient / 2)
        self.default("x_zero", self.x_leakage or self.x_subtransient)
        self.require_order("x_leakage", "x_subtransient", strictly=True)
        for axis in "dq":
            self.require_order("x_subtransient", f"x_{axis}_transient")
            self.require_order(f"x_{axis}_transient", f"x_{axis}")
        self.default("governor_gain", 1.4 * self.inertia / self.engine_lag)
        self.default("governor_integral", self.governor_gain / (4 * self.engine_lag))
        self.default("exciter_gain", 0.4 * self.t_d_transient / self.exciter_lag)
        self.default("exciter_integral", self.exciter_gain / (12 * self.exciter_lag))
