"""What every primary controller knows of its converter."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from controller.group import Attachment, Group, UnitController
from gridstep_core.errors import InputError
from gridstep_core.fields import added, inlet, param, state
from gridstep_core.units import format_quantity
from plant.network.element import System
from plant.network.model import Network
from plant.network.units import Control, Unit


class Primary(UnitController):
    """A converter's controller, which starts from what it measures and so takes over without a bump."""

    serves_ac: ClassVar[bool]
    controls: ClassVar[tuple[Control, ...]]

    rating: float = param("W", "Rated power of the unit", gt=0, shared=True, fixed=True)
    v_nominal: float = param("V", "Nominal voltage; by default that of the unit's bus", gt=0, fixed=True)
    current_limit: float = param("A", "Highest current reference for the bridge; rms on AC", gt=0, shared=True)
    filter_inductance: float = param("H", "Inductance of the output filter", gt=0, shared=True, fixed=True)
    filter_resistance: float = param("ohm", "Resistance of the filter's inductor", default=0.0, ge=0, shared=True)
    filter_capacitance: float = param("F", "Capacitance of the output filter", gt=0, shared=True, fixed=True)
    current_bandwidth: float = param(
        "Hz",
        "Bandwidth of the current loop; 0 chooses it from the period and the filter",
        default=0.0,
        ge=0,
        fixed=True,
    )

    connected: bool = inlet("", "The unit is connected to a live bus", default=True)
    blocked: bool = added(inlet("", "The bridge's gates are off, so the controller waits", default=False))
    p_set: float = inlet("W", "Active power set-point", default=0.0)
    p_floor: float = inlet("W", "Lowest active power that the unit can give now")
    p_available: float = inlet("W", "Highest active power that the unit can give now")

    running: bool = state("", "The controller has taken over the converter")
    current_gain: float = state("ohm", "Proportional gain of the current loop")
    voltage_gain: float = state("S", "Proportional gain of the voltage loop")

    def setup(self) -> None:
        lag_s = self.dt + 2 * self.delay
        longest_s = math.sqrt(self.filter_inductance * self.filter_capacitance)
        if lag_s > longest_s:
            raise InputError(
                f"its period plus twice its delay is {format_quantity(lag_s, 's')}, too slow for its filter, which "
                f"allows {format_quantity(longest_s, 's')}. Shorten it, enlarge the filter, "
                'or use plant = "quasi_static".'
            )
        # No faster than the filter needs, so that the response hardly depends on a short step.
        speed = math.tau * self.current_bandwidth or min(0.5 / lag_s, 3 / longest_s)
        self.current_gain = speed * self.filter_inductance
        self.voltage_gain = 0.3 * speed * self.filter_capacitance

    def take_over(self) -> bool:
        """Tell whether to start afresh from the measurements: at first, and while the bridge cannot act."""
        was_running, self.running = self.running, self.connected and not self.blocked
        return not (was_running and self.running)

    @classmethod
    def suits(cls, network: Network, element: Any) -> bool:
        is_unit = isinstance(element, Unit) and element.control in cls.controls
        return is_unit and (network.system(element) == System.AC) == cls.serves_ac

    @classmethod
    def default_members(cls, network: Network) -> list[Any]:
        return [unit for unit in network.units if cls.suits(network, unit)]

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        network = group.network
        if unfit := [member.name for member in group.members if not cls.suits(network, member)]:
            controls = " or ".join(control.name.lower() for control in cls.controls)
            raise InputError(f"units: {unfit[0]} is not {'an AC' if cls.serves_ac else 'a DC'} unit under {controls}.")
        return [Attachment({"v_nominal": network.nominal_voltage(u)} | cls.derived(network, u)) for u in group.members]

    @classmethod
    def derived(cls, network: Network, unit: Any) -> dict[str, Any]:
        """Defaults of parameters that follow from the network and the unit."""
        return {}
