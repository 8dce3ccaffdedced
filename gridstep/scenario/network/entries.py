"""An element as it was written, before it is checked. Several sources may each give some of its keys."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from plant.network.element import Element

# Two ways to say one thing: a later source's key replaces the other.
_ALTERNATIVES = (
    *((f"{part}reactance", f"{part}inductance") for part in ("", "neutral_", "zero_sequence_")),
    ("shift", "vector_group"),
)


@dataclass
class Entry:
    element_class: type[Element]
    table: dict[str, Any]
    origin: str = ""  # a file and a line, unless it is the scenario
    cost_points: tuple[tuple[float, float], ...] = ()

    def where(self, name: str) -> str:
        return f"{self.origin}: " * bool(self.origin) + f"{self.element_class.section}.{name}"

    def update(self, table: dict[str, Any]) -> None:
        for first, second in _ALTERNATIVES:
            for key, rival in ((first, second), (second, first)):
                if key in table:
                    self.table.pop(rival, None)
        if any(key.startswith("cost_") for key in table):
            self.cost_points = ()
        self.table |= table


def table_at(table: Any, *path: str) -> dict[str, Any]:
    """The table at a path of keys, or an empty one. Anything that is no table is left for its reader to report."""
    for key in path:
        table = table.get(key) if isinstance(table, dict) else None
    return table if isinstance(table, dict) else {}
