"""The limits of a grid that are broken at the end of a run, whether its scheme keeps them or not."""

from __future__ import annotations

import math
from collections.abc import Iterator

from controller.agents.reactive import ReactiveShedder
from gridstep_core.assembly import Assembly
from plant.network.control_modes import forms_grid
from plant.network.element import System
from plant.network.passive import Bus, Line
from plant.nodal.block import NetworkPlant

_MARGIN = 0.01  # of a limit
_DEAD = 0.1  # of a bus's nominal voltage; the plant reports such a bus itself


class GridLimits:
    """The limits of the lines, the voltages and the apparent powers on the grid of one element.

    The plant holds units to their other limits, and reports a slack that is beyond them.
    """

    def __init__(self, assembly: Assembly, element: str) -> None:
        plant = assembly.tasks["network"].record.block
        assert isinstance(plant, NetworkPlant)
        self._assembly, self._network, self._element = assembly, plant.network, element

    def broken(self) -> list[tuple[str, float]]:
        """Return the name of each limit that is broken now, and the share by which, the largest first."""
        shares: dict[str, float] = {}
        for label, excess, limit in self._excesses():
            if limit > 0.0 and excess > _MARGIN * limit:
                shares[label] = max(excess / limit, shares.get(label, 0.0))
        return sorted(shares.items(), key=lambda item: -item[1])

    def reactive_shortfalls(self) -> list[tuple[str, float]]:
        """Return each grid-forming unit that is beyond its `q_max` and by how many var, if agents shed for that."""
        if not any(isinstance(task.record.block, ReactiveShedder) for task in self._assembly.tasks.values()):
            return []
        buses, found = self._buses(), []
        for unit in self._network.units:
            if unit.bus in buses and unit.is_ac and forms_grid(unit):
                limit = self._value(unit.name, "q_max")
                if (excess := self._value(unit.name, "q") - limit) > _MARGIN * abs(limit):
                    found.append((unit.name, excess))
        return found

    def _buses(self) -> set[int]:
        return set(self._network.subgrid_of(self._network.elements[self._element].bus))

    def _value(self, element: str, key: str) -> float:
        """Return the true value, or NaN if the plant is on a device that does not send it."""
        name = f"{element}.{key}"
        return math.nan if name in self._assembly.unseen else float(self._assembly.signal(name).data)

    def _excesses(self) -> Iterator[tuple[str, float, float]]:
        network, buses = self._network, self._buses()
        for unit in network.units:
            if unit.bus in buses and unit.is_ac and "rating" in unit.given:
                apparent = math.hypot(self._value(unit.name, "p"), self._value(unit.name, "q"))
                yield f"the rating of {unit.name}", apparent - unit.rating, unit.rating
        for line in network.lines:
            if line.bus in buses:
                yield from self._of_line(line)
        for bus in network.buses:
            if bus.bus in buses:
                yield from self._of_bus(bus)

    def _of_line(self, line: Line) -> Iterator[tuple[str, float, float]]:
        name, system = line.name, self._network.system(line)
        p, q = self._value(name, "p"), self._value(name, "q") if system == System.AC else 0.0
        active, limit = max(p, self._value(name, "loss") - p), self._value(name, "limit")
        if active > (1.0 + _MARGIN) * limit or system != System.AC:
            yield f"the limit of {name}", active - limit, limit
        else:
            yield f"the limit of {name} as apparent power", math.hypot(p, q) - limit, limit
        limit = self._value(name, "current_limit")
        for key in ("i", "i_neutral", "i_negative") if system == System.BIPOLAR else ("i",):
            yield f"the current_limit of {name}", abs(self._value(name, key)) - limit, limit

    def _of_bus(self, bus: Bus) -> Iterator[tuple[str, float, float]]:
        for key in ("v_positive", "v_negative") if bus.type == System.BIPOLAR else ("v",):
            if (v := self._value(bus.name, key)) > _DEAD * bus.voltage:
                yield f"the v_min of {bus.name}", bus.v_min - v, bus.v_min
                yield f"the v_max of {bus.name}", v - bus.v_max, bus.v_max
