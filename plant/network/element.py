"""What all elements of a network share. They declare their fields as blocks do, but have no step."""

from __future__ import annotations

import dataclasses
import enum
import math
import re
from typing import TYPE_CHECKING, Any, ClassVar

from gridstep_core.block import Block
from gridstep_core.errors import InputError, Problems, suggest
from gridstep_core.fields import Field, Role, fit, param
from gridstep_core.units import format_quantity

if TYPE_CHECKING:
    from plant.network.model import Network

AUTO = math.nan  # a default that the network works out


class System(enum.IntEnum):
    AC = 0
    DC = 1
    BIPOLAR = 2


class Pole(enum.IntEnum):
    """Where an element sits on a bipolar bus: between one pole and the neutral, or across both poles."""

    POSITIVE = 0
    NEGATIVE = 1
    BOTH = 2


def setting(unit: str, description: str, **options: Any) -> Any:
    """A value that events, profiles and controllers may change during a run."""
    return dataclasses.replace(param(unit, description, **options), role=Role.INLET)


class Element(Block):
    """`buses` holds an index into the network's buses for each of `terminals`."""

    section: ClassVar[str]
    terminals: ClassVar[tuple[str, ...]] = ("bus",)
    # Fields that mean something on one kind of bus only, and signals that only the circuit has.
    ac_only: ClassVar[tuple[str, ...]] = ()
    dc_only: ClassVar[tuple[str, ...]] = ()
    bipolar_only: ClassVar[tuple[str, ...]] = ("pole",)
    not_unipolar: ClassVar[tuple[str, ...]] = ()
    added_on_ac: ClassVar[tuple[str, ...]] = ()  # outlets that only DC elements had in the first release
    circuit_only: ClassVar[tuple[str, ...]] = ()
    lacks: ClassVar[tuple[str, ...]] = ()  # inherited fields that this kind does not have
    model_fields: ClassVar[tuple[str, ...]] = ()  # fields that only a model of the circuit holds, in its own rows

    def __init__(self, name: str, *buses: int, **values: Any) -> None:
        self.name, self.buses = name, buses
        self.given = set(values)
        self._values = {key: field.default for key, field in self.fields.items()}
        problems = Problems()
        for key, value in values.items():
            with problems.at(key):
                self._values[key] = self._parse(key, value)
        for key, field in self.fields.items():
            if field.default is None and key not in values:
                problems.add(key, f"missing; give it a value ({field.description}, in {field.unit}).")
        problems.raise_any()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    @property
    def bus(self) -> int:
        return self.buses[0]

    @property
    def where(self) -> str:
        return f"{self.section}.{self.name}"

    @classmethod
    def keys(cls) -> list[str]:
        """The fields that a user may give."""
        return [
            key for key, field in cls.fields.items() if field.role in (Role.PARAM, Role.INLET) and key not in cls.lacks
        ]

    @classmethod
    def applies(cls, key: str, system: System) -> bool:
        if key in cls.lacks or (key in cls.not_unipolar and system == System.DC):
            return False
        if key in cls.bipolar_only:
            return system == System.BIPOLAR
        return key not in (cls.dc_only if system == System.AC else cls.ac_only)

    def why_foreign(self, key: str, system: System) -> str:
        """What to say of a field that does not apply."""
        return f"this has no meaning on a bus of type {system.name.lower()}."

    def prepare(self, network: Network) -> None:
        """Check and fill in what this kind needs before its family's defaults. May raise `InputError`."""

    def complete(self, network: Network) -> None:
        """Check and fill in what this kind derives from its family's defaults. May raise `InputError`."""

    def require_order(self, low: str, high: str, strictly: bool = False) -> None:
        least, most = getattr(self, low), getattr(self, high)
        if least > most or (strictly and least == most):
            values = (format_quantity(value, self.fields[low].unit) for value in (least, most))
            raise InputError(f"{low} ({next(values)}) must be below {high} ({next(values)}); correct one.")

    def default(self, key: str, value: float) -> None:
        if math.isnan(self._values[key]):
            self._values[key] = value

    def _parse(self, key: str, value: Any) -> Any:
        field: Field | None = self.fields.get(key)
        if field is None or field.role not in (Role.PARAM, Role.INLET) or key in self.lacks:
            raise InputError(f"unknown key. {suggest(key, [*self.keys(), *self.terminals])}")
        if isinstance(value, float) and math.isinf(value) and value == field.default:
            return value
        if field.unit == "W" and isinstance(value, str):  # a rating or a limit is as often written in VA
            value = re.sub(r"VA\s*$", "W", value)
        parsed = field.parse(value)
        sizes = tuple(size for size in field.shape if isinstance(size, int))
        return fit(parsed, sizes).copy() if field.shape and sizes == field.shape else parsed
