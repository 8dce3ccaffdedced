"""What the controllers of this package share: each serves one kind of unit."""

from __future__ import annotations

import abc
import math
from typing import Any, ClassVar

from controller.group import Attachment, Group, UnitController
from gridstep_core.errors import InputError
from gridstep_core.fields import inlet, param, state
from gridstep_core.units import format_quantity
from plant.network.model import Network


class ConverterControl(UnitController, abc.ABC):
    serves: ClassVar[str]  # for messages

    v_nominal: float = param("V", "Nominal voltage; by default the bus's", gt=0, fixed=True)

    connected: bool = inlet("", "The unit is connected to a live bus", default=True)
    blocked: bool = inlet("", "The unit's gates are off, so the controller waits", default=False)
    p_set: float = inlet("W", "Power set-point", default=0.0)
    p_floor: float = inlet("W", "Least power that the unit can give now")
    p_available: float = inlet("W", "Most power that the unit can give now")

    running: bool = state("", "The controller has taken over from what it measured")

    def take_over(self) -> bool:
        """Tell whether to start afresh from the measurements: at first, and while the bridge cannot act."""
        was_running, self.running = self.running, self.connected and not self.blocked
        return not (was_running and self.running)

    @classmethod
    @abc.abstractmethod
    def suits(cls, element: Any) -> bool:
        """Whether it can control this element."""

    @classmethod
    @abc.abstractmethod
    def derived(cls, network: Network, unit: Any) -> dict[str, Any]:
        """The parameters that follow from the network, unless the table gives them."""

    @classmethod
    def default_members(cls, network: Network) -> list[Any]:
        return [unit for unit in network.units if cls.suits(unit)]

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        if unfit := [member.name for member in group.members if not cls.suits(member)]:
            raise InputError(f"units: {unfit[0]} is not {cls.serves}.")
        network = group.network
        return [Attachment({"v_nominal": network.nominal_voltage(u)} | cls.derived(network, u)) for u in group.members]


def current_loop_speed(block: UnitController, bandwidth_hz: float, inductance: float, capacitance: float) -> float:
    """The bandwidth in rad/s: as given, or else what the period allows and the filter needs."""
    lag_s, longest_s = block.dt + 2 * block.delay, math.sqrt(inductance * capacitance)
    if lag_s > longest_s:
        raise InputError(
            f"its period plus twice its delay is {format_quantity(lag_s, 's')}, too slow for its filter, which "
            f"allows {format_quantity(longest_s, 's')}. Shorten it, or enlarge the filter."
        )
    return math.tau * bandwidth_hz or min(0.5 / lag_s, 3 / longest_s)
