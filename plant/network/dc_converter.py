"""The half bridge between two DC buses."""

from __future__ import annotations

from typing import TYPE_CHECKING

from gridstep_core.errors import InputError
from gridstep_core.fields import outlet, param
from plant.network.availability import Energy
from plant.network.element import AUTO, System, setting
from plant.network.units import DC_CAPACITOR_S, Unit

if TYPE_CHECKING:
    from plant.network.model import Network


class DcConverter(Unit):
    """A half bridge that feeds `bus` from `source_bus`: a buck if `bus` has the lower voltage, else a boost.

    The inductor is on the lower side, and each side has a capacitor. Power may flow either way. Its control,
    limits and `p`, `v` and `i` are those at `bus`, and `i_bridge` is positive towards `bus`.
    """

    kind, section, terminals = "dc_converter", "dc_converters", ("bus", "source_bus")
    energy = Energy.DC_BUS
    ac_controls = ()
    lacks = ("dc_voltage",)
    model_fields = (*Unit.model_fields, "synchronous")
    is_boost = False  # set when the network is completed

    rating: float = param("W", "Rated power", gt=0)
    dc_capacitance: float = param("F", "Capacitor at the source bus; by default by the rating", default=AUTO, gt=0)
    synchronous: bool = param(
        "", "Both switches are gated; false leaves one a diode, so conduction may be discontinuous", default=True
    )
    duty: float = setting(
        "", "Duty ratio of a buck's upper switch or a boost's lower one, in place of e", default=0.5, ge=0, le=1
    )

    v_dc: float = outlet("V", "Voltage of the source bus")
    p_dc: float = outlet("W", "Power taken from the source bus")
    loss: float = outlet("W", "Power lost in the inductor")

    @property
    def has_modulator(self) -> bool:
        return True

    @property
    def own_controller(self) -> str:
        return "dc_converter"

    def prepare(self, network: Network) -> None:
        own, source = (network.buses[bus] for bus in self.buses)
        if own.type != System.DC or source.type != System.DC:
            raise InputError('`bus` and `source_bus` must both have type = "dc".')
        if own.voltage == source.voltage:
            raise InputError("a half bridge needs a higher nominal voltage on one side; correct a bus's `voltage`.")
        self.is_boost = own.voltage > source.voltage
        self.default("dc_capacitance", DC_CAPACITOR_S * self.rating / source.voltage**2)
        if not self.synchronous:
            self.default("p_min", 0.0)
            if self.p_min < 0:
                raise InputError("p_min: with synchronous = false no power can flow back; make it 0 W or more.")
