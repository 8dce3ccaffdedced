"""The modular multilevel converter as an element of a network."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from gridstep_core.errors import located
from gridstep_core.fields import Bools, Floats, fit, outlet, param
from plant.mmc import MAX_SUBMODULES
from plant.network.control_modes import Control
from plant.network.element import AUTO, setting
from plant.network.units import MODULATOR_KEYS, MODULATOR_SIGNALS, Converter

if TYPE_CHECKING:
    from plant.network.model import Network

ARM_KEYS = (
    *("n", "capacitance", "tolerance", "precharge"),
    *("arm_inductance", "arm_resistance", "ac_inductance", "ac_resistance", "damping_resistance"),
)
LOSS_KEYS = ("arm_resistance", "ac_resistance", "damping_resistance", "filter_capacitance")  # the power flow's too
_ARM_SIGNALS = (
    *("p_ref", "q_ref", "gates", "bypassed", "blocked_by_control", "i_arm", "i_circ", "i_dc", "v_grid"),
    *("v_cap", "v_cap_min", "v_cap_max", "submodule_switching_frequency"),
)
_STORED_ENERGY_S = 0.04  # of all capacitors, over the rating
_ARM_PU, _AC_PU, _FILTER_PU = 0.1, 0.1, 0.03


class MmcStation(Converter):
    """A half-bridge MMC between a DC bus and an AC bus, with every submodule's capacitor a state.

    Its equations are those of the block `mmc`, with the buses' voltages in place of stiff sources. The two sides
    share no earth, as behind a transformer. A damped capacitor at the AC bus takes up the staircase's edges.
    """

    kind, section = "mmc_station", "mmcs"
    ac_controls = (Control.POWER, Control.DC_SLACK)
    lacks = (
        *(*Converter.lacks, *MODULATOR_KEYS, *(key for key in MODULATOR_SIGNALS if key != "blocked")),
        *("e_abc", "filter_inductance", "filter_resistance", "q_droop"),
    )
    model_fields = (*Converter.model_fields, *ARM_KEYS, *_ARM_SIGNALS)

    control: Control = param("", "Mode of its primary control", default=Control.POWER)
    wires: int = param("", "4 joins the DC midpoint to the AC neutral; 3 lets it float", default=3, ge=3, le=4)
    n: int = param("", "Submodules in each arm", ge=1, le=MAX_SUBMODULES)
    capacitance: float = param("F", "Capacitance of a submodule; by default all store 40 kJ/MVA", default=AUTO, gt=0)
    tolerance: float = param("", "Capacitances are drawn evenly from ± this share", default=0.0, ge=0, lt=1)
    precharge: float = param("", "Initial capacitor voltage, as a share of v_dc / n", default=1.0, ge=0)
    arm_inductance: float = param("H", "Inductance of each arm; by default 0.1 pu", default=AUTO, gt=0)
    arm_resistance: float = param("ohm", "Resistance of each arm", default=0.0, ge=0)
    ac_inductance: float = param(
        "H", "Inductance between each leg and the AC bus; by default 0.1 pu", default=AUTO, ge=0
    )
    ac_resistance: float = param("ohm", "Resistance between each leg and the AC bus", default=0.0, ge=0)
    damping_resistance: float = param(
        "ohm", "Resistance in series with `filter_capacitance`; by default 1 pu", default=AUTO, gt=0
    )
    p_ref: float = setting("W", "Active power that the outer loop asks of the current controller", default=0.0)
    q_ref: float = setting("var", "Reactive power that the outer loop asks of the current controller", default=0.0)
    gates: Bools = setting("", "True inserts a submodule", default=False, shape=(6, "n"))
    bypassed: Bools = setting("", "Submodules shorted out by their bypass switch", default=False, shape=(6, "n"))
    blocked_by_control: bool = setting(
        "", "Blocks it too; a controller's `blocked` goes here if the scenario sets `blocked`", default=False
    )

    loss: float = outlet("W", "Power lost by the loss_ coefficients and in its resistors")
    i_arm: Floats = outlet("A", "Arm currents, from the positive pole to the negative", shape=6)
    i_circ: Floats = outlet("A", "Circulating currents: each leg's current less a third of i_dc", shape=3)
    i_dc: float = outlet("A", "Current from the DC bus into the legs")
    v_grid: Floats = outlet("V", "Phase voltages of the AC bus", shape=3)
    v_cap: Floats = outlet("V", "Capacitor voltages", shape=(6, "n"))
    v_cap_min: float = outlet("V", "Lowest capacitor voltage of the submodules in service")
    v_cap_max: float = outlet("V", "Highest capacitor voltage of the submodules in service")
    submodule_switching_frequency: float = outlet("Hz", "Insertions of a submodule per second, over the last cycle")

    @property
    def has_bridge(self) -> bool:
        return False

    @property
    def circuit_models(self) -> tuple[str, ...]:
        return ("mmc",)

    @property
    def own_controller(self) -> str:
        return "mmc_mpc"

    def damper_admittance(self, frequency_hz: float) -> complex:
        """The admittance in S of one phase's filter capacitor, with its resistor."""
        return 1 / complex(self.damping_resistance, -1 / (math.tau * frequency_hz * self.filter_capacitance))

    def prepare(self, network: Network) -> None:
        super().prepare(network)
        impedance, omega = network.nominal_voltage(self) ** 2 / self.rating, math.tau * network.frequency
        self.default(
            "capacitance", _STORED_ENERGY_S * self.rating * self.n / (3 * network.nominal_voltage(self, 1) ** 2)
        )
        self.default("arm_inductance", _ARM_PU * impedance / omega)
        self.default("ac_inductance", _AC_PU * impedance / omega)
        self.default("filter_capacitance", _FILTER_PU / (impedance * omega))
        self.default("damping_resistance", impedance)
        self.filter_inductance = self.ac_inductance + self.arm_inductance / 2
        self.filter_resistance = self.ac_resistance + self.arm_resistance / 2
        for key in ("gates", "bypassed"):
            with located(key):
                setattr(self, key, fit(getattr(self, key), (6, self.n)).copy())
