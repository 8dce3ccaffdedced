"""The block contract: fields declared once, a `setup` in plain Python and a compiled `step`."""

from __future__ import annotations

import enum
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

from gridstep_core.errors import InputError, Problems, suggest
from gridstep_core.fields import Bools, Complexes, Field, Floats, Ints, Role
from gridstep_core.units import is_si, si_unit

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Keys of a block's table in a scenario, which a field of the same name would shadow.
_RESERVED = {"kind", "file", "connect", "period", "budget"}
_ARRAY_ELEMENTS: dict[Any, type] = {Floats: float, Ints: int, Bools: bool, Complexes: complex}


def built_in(unit: str, description: str, element: type) -> Any:
    return Field(Role.BUILT_IN, unit, description, default=0, element=element)


def unchecked(function: _Function) -> _Function:
    """Compile this function without bounds checks. A wrong index then corrupts memory."""
    function.__dict__["_unchecked"] = True
    return function


class Block:
    """A controller, a plant or a link end. Subclasses set `kind`, declare fields and define `step`.

    A step that cannot go on sets `self.fault` to a key of `faults`, and the loop stops with that message.
    """

    kind: ClassVar[str] = ""
    faults: ClassVar[dict[int, str]] = {}
    fields: ClassVar[dict[str, Field]] = {}
    # More names for signals, such as {"theta": "pll.angle"}, or with a unit {"v_d": ("v_dq.real", "V")}.
    # It has no value here, so that a block may use the name for something else.
    aliases: ClassVar[Mapping[str, str | tuple[str, str]]]

    t: float = built_in("s", "Time of this step", float)
    fault: int = built_in("", "Non-zero stops the run", int)
    dt: float = built_in("s", "Time between two steps of this block", float)
    delay: float = built_in("s", "Time its outputs take to reach other blocks", float)
    seed: int = built_in("", "Seed for its random numbers", int)

    def __init_subclass__(cls) -> None:
        problems = Problems()
        for name, value in vars(cls).items():
            with problems.at(f"{cls.__name__}.{name}"):
                _declare(cls, name, value)
        cls.fields = {
            name: value
            for base in reversed(cls.__mro__)
            for name, value in vars(base).items()
            if isinstance(value, Field)
        }
        for field in cls.fields.values():
            for size in field.shape:
                if isinstance(size, str) and getattr(cls.fields.get(size), "element", None) is not int:
                    problems.add(f"{cls.__name__}.{field.name}", f"its size '{size}' must name an int field.")
        problems.raise_any()

    def __init__(self, **values: Any) -> None:
        """Take parameters and constant inlets, as numbers in SI units or as text with a unit."""
        self._values: Any = {}  # becomes the block's record when it is laid out
        settable = [name for name, field in self.fields.items() if field.role in (Role.PARAM, Role.INLET)]
        problems = Problems()
        for name in values:
            if name not in settable:
                problems.add(name, f"{self.kind} has no such parameter or inlet. {suggest(name, settable)}")
        for name, field in self.fields.items():
            value = values.get(name, field.default)
            with problems.at(name):
                if (name in settable and value is not None) or isinstance(value, str):
                    value = field.parse(value)
                elif value is None and field.role is Role.PARAM:
                    unit = f", in {field.unit}" if field.unit else ""
                    raise InputError(f"missing; give it a value ({field.description}{unit}).")
                self._values[name] = 0 if value is None else value
        problems.raise_any()

    def setup(self) -> None:
        """Derive constants and set the initial state. Plain Python, run once; may raise `InputError`."""

    def step(self) -> None:
        """Compute the outlets at time `self.t`. It is compiled, so its types and shapes are fixed."""
        raise NotImplementedError


def _declare(cls: type, name: str, field: object) -> None:
    """Complete a field from its annotation, and refuse a declaration that cannot work."""
    annotation: Any = inspect.get_annotations(cls).get(name)
    if not isinstance(field, Field):
        if any(isinstance(vars(base).get(name), Field) for base in cls.__mro__[1:]):
            raise InputError("this hides an inherited field; choose another name, or declare it again in full.")
        return
    if name in _RESERVED or name.startswith("_") or hasattr(Block, name):
        raise InputError("this name is taken by Gridstep; choose another.")
    if isinstance(annotation, str):
        annotation = eval(annotation, vars(sys.modules[cls.__module__]))
    is_choice = isinstance(annotation, type) and issubclass(annotation, enum.Enum)
    if field.shape and annotation in _ARRAY_ELEMENTS:
        field.set_element(_ARRAY_ELEMENTS[annotation])
    elif not field.shape and (annotation in (float, complex, int, bool) or is_choice):
        field.set_element(annotation)
    else:
        raise InputError(
            "annotate it as float, complex, int, bool or an Enum; with a shape, as Floats, Complexes, Ints or Bools."
        )
    if not is_si(field.unit):
        raise InputError(f"declare it in '{si_unit(field.unit)}', not '{field.unit}': fields hold SI values.")


class Plant(Block):
    """A block whose step advances its state from `t - dt` to `t`, under the inputs of that interval.

    Plants run before events and other blocks, and not at t = 0: `setup` gives the first outlets.
    """
