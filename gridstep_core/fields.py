"""How a block declares its fields, and how a value is checked against a declaration."""

from __future__ import annotations

import enum
import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridstep_core.errors import InputError, suggest
from gridstep_core.units import format_quantity, parse_quantity

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Complexes: TypeAlias = NDArray[np.complex128]

# A size is a number, the name of an int field, or None for "as long as the value it is given".
Shape: TypeAlias = tuple[int | str | None, ...]
ShapeArgument: TypeAlias = Shape | int | str

_DIGITS = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_COMPLEX = re.compile(rf"(?:([+-]?{_DIGITS})\s*(?=[+-]))?([+-]?\s*{_DIGITS})j\s*(.*)")
_COMPARISONS = {
    "gt": (operator.gt, "above"),
    "ge": (operator.ge, "at least"),
    "lt": (operator.lt, "below"),
    "le": (operator.le, "at most"),
}


class Role(enum.Enum):
    BUILT_IN = "built-in"
    PARAM = "parameter"
    INLET = "inlet"
    OUTLET = "outlet"
    STATE = "state"
    SCRATCH = "scratch"


@dataclass(eq=False)
class Field:
    """One declared field. On a block it is a descriptor that reads and writes the block's values."""

    role: Role
    unit: str
    description: str
    shape: Shape = ()
    default: Any = None
    gt: float | None = None
    ge: float | None = None
    lt: float | None = None
    le: float | None = None
    safe: float | None = None
    fixed: bool = False
    shared: bool = False
    is_added: bool = False  # boards were flashed before the block had it; see `added`
    name: str = ""
    element: type = float  # float, int, bool or an IntEnum; set from the annotation
    choices: type[enum.Enum] | None = None  # the enum as its author wrote it, which need not be an IntEnum
    is_complex: bool = False  # as a signal, each number is then two floats: its real and its imaginary part

    def set_element(self, annotation: type) -> None:
        """Take the type of one value: float, complex, int, bool or an Enum."""
        self.is_complex = annotation is complex
        self.element = float if self.is_complex else annotation
        if issubclass(annotation, enum.Enum):
            self.choices = annotation
            if not issubclass(annotation, enum.IntEnum):
                self.element = enum.IntEnum(annotation.__name__, {m.name: enum_code(m) for m in annotation})  # type: ignore[misc]
            self.default, self.safe = (self._plain(value) for value in (self.default, self.safe))

    def _plain(self, value: Any) -> Any:
        is_foreign = isinstance(value, enum.Enum) and not isinstance(value, int)
        if is_foreign and isinstance(value, enum.Flag):
            return value.value
        return self.element(enum_code(value)) if is_foreign else value

    @cached_property
    def _python_values(self) -> dict[int, Any]:
        """Members and Python's own truth values, so that `is` and `match` work on them."""
        if self.shape or not (self.choices or self.element is bool):
            return {}
        return {enum_code(member): member for member in self.choices} if self.choices else {0: False, 1: True}

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, block: Any, owner: type | None = None) -> Any:
        if block is None:
            return self
        try:
            value = block._values[self.name]
        except KeyError:
            raise AttributeError(f"'{self.name}' has no value yet") from None
        if self.element is float or not self._python_values:
            return value
        if self.choices and issubclass(self.choices, enum.Flag):
            return self.choices(int(value))
        return self._python_values.get(value, value)

    def __set__(self, block: Any, value: Any) -> None:
        block._values[self.name] = self._plain(value) if self.choices else value

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(complex if self.is_complex else self.element if self.element in (float, bool) else np.int64)

    @property
    def valid_range(self) -> str:
        """The bounds in words, such as "above 0 V"; empty when there are none."""
        if issubclass(self.element, enum.Enum):
            return ", ".join(member.name.lower() for member in self.element)
        bounds = ((words, getattr(self, key)) for key, (_, words) in _COMPARISONS.items())
        return " and ".join(f"{words} {format_quantity(b, self.unit, 6)}" for words, b in bounds if b is not None)

    def parse(self, value: Any) -> Any:
        """The user's value in SI units, range checked. Lists give arrays; `fit` checks their shape."""
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if not isinstance(value, list | tuple):
            return self._parse_element(value)
        if not self.shape:
            raise InputError("give one value here, not a list.")
        items = [self.parse(item) for item in value]
        if len({np.shape(item) for item in items}) > 1:
            raise InputError("the rows of this list differ in length; make them equal.")
        return np.array(items, dtype=self.dtype)

    def _parse_element(self, value: Any) -> Any:
        if issubclass(self.element, enum.IntEnum):
            return _parse_choice(self.element, self._plain(value))
        if self.is_complex:
            return _parse_complex(value, self.unit)
        if self.element is bool:
            if value not in (True, False):
                raise InputError(f"{value!r} is not a switch; write true or false, without quotes.")
            return bool(value)
        number = parse_quantity(value, self.unit)
        for key, (holds, _) in _COMPARISONS.items():
            if getattr(self, key) is not None and not holds(number, getattr(self, key)):
                raise InputError(f"{value!r} is out of range; it must be {self.valid_range}.")
        if self.element is int:
            if not number.is_integer() or abs(number) >= 2**63:
                raise InputError(f"{value!r} must be a whole number that fits 64 bits.")
            return value if isinstance(value, int) else int(number)
        return number


class OptionalField(Field):
    """State that may be None. The field NAME.is_set says whether it has a value."""

    def __get__(self, block: Any, owner: type | None = None) -> Any:
        return None if block is not None and not block._values[f"{self.name}.is_set"] else super().__get__(block)

    def __set__(self, block: Any, value: Any) -> None:
        block._values[f"{self.name}.is_set"] = value is not None
        if value is not None:
            super().__set__(block, value)


def aliases_of(owner: type) -> dict[str, tuple[str, str | None]]:
    """For each other name of a block's signal, its target and its unit, if it has one of its own."""
    found: dict[str, tuple[str, str | None]] = {}
    for declared in (vars(base).get("aliases") for base in reversed(owner.__mro__)):
        for name, to in declared.items() if isinstance(declared, Mapping) else ():
            match to:
                case str(target):
                    found[name] = target, None
                case (str(target), str(unit)):
                    found[name] = target, unit
    return found


def enum_code(member: enum.Enum) -> int:
    """The number that stands for a member in memory: its value, or its place if the values are not integers."""
    members = list(type(member))
    return int(member.value) if all(isinstance(each.value, int) for each in members) else members.index(member)


def _parse_choice(choices: type[enum.IntEnum], value: Any) -> enum.IntEnum:
    for member in choices:
        if str(value).lower() in (member.name.lower(), str(member.value)):
            return member
    names = [member.name.lower() for member in choices]
    raise InputError(f"{value!r} is not one of the choices. {suggest(str(value), names)}")


def _parse_complex(value: Any, unit: str) -> complex:
    """From a number, or from text such as "3+4j ohm"."""
    if isinstance(value, complex):
        value = f"{value.real}{value.imag:+}j"
    if not isinstance(value, str) or not (match := _COMPLEX.fullmatch(value.strip())):
        return complex(parse_quantity(value, unit))
    real, imag = (parse_quantity(f"{(part or '0').replace(' ', '')} {match[3]}", unit) for part in match.groups()[:2])
    return complex(real, imag)


def fit(value: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    """`value` as an array of `shape`. A single value fills every element."""
    if np.shape(value) not in ((), shape):
        raise InputError(f"the value has shape {np.shape(value)}; give one value, or a list of shape {shape}.")
    return np.broadcast_to(value, shape)


def _shape(shape: ShapeArgument) -> Shape:
    return shape if isinstance(shape, tuple) else (shape,)


def param(
    unit: str,
    description: str,
    *,
    default: Any = None,
    shape: ShapeArgument = (),
    gt: float | None = None,
    ge: float | None = None,
    lt: float | None = None,
    le: float | None = None,
    fixed: bool = False,
    shared: bool = False,
) -> Any:
    """A value from the scenario, required unless it has a default.

    `fixed` forbids events on it: use it when `setup` derives something from the value.
    `shared` takes it from the connected block's parameter of the same name when the scenario omits it.
    """
    return Field(Role.PARAM, unit, description, _shape(shape), default, gt, ge, lt, le, fixed=fixed, shared=shared)


def inlet(unit: str, description: str, *, default: Any = None, shape: ShapeArgument = ()) -> Any:
    """An input: wired to a signal, or given a constant. Required unless it has a default."""
    return Field(Role.INLET, unit, description, _shape(shape), default)


def outlet(
    unit: str,
    description: str,
    *,
    safe: Any = None,
    initial: Any = None,
    default: Any = None,
    shape: ShapeArgument = (),
    ge: float | None = None,
    le: float | None = None,
) -> Any:
    """An output. `safe` is the value that harms no equipment.

    It starts at `initial`, or else at `safe`, or else at zero. `default` is another name for `initial`.
    """
    if initial is not None and default is not None:
        raise InputError(f"the outlet '{description}' has both `initial` and `default`, which mean the same; keep one.")
    first = next(value for value in (initial, default, safe, 0) if value is not None)
    return Field(Role.OUTLET, unit, description, _shape(shape), first, ge=ge, le=le, safe=safe)


def added(field: Field) -> Any:
    """Return a copy of a field that a released block gains, which leaves the block's flashed boards valid.

    It is no part of a link's setup hash, and as an outlet it crosses a link only where the scenario names it.
    """
    return replace(field, is_added=True)


def state(unit: str, description: str, *, default: Any = 0, shape: ShapeArgument = ()) -> Any:
    """A value that the block keeps between steps, or that `setup` derives."""
    return Field(Role.STATE, unit, description, _shape(shape), default)


def scratch(unit: str, description: str, *, shape: ShapeArgument = ()) -> Any:
    """Working memory or a constant table: like `state`, but the loop spends no time checking it for NaN."""
    return Field(Role.SCRATCH, unit, description, _shape(shape), 0)
