"""Checks one table of a scenario against its model, in Gridstep's words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from gridstep_core.errors import InputError, Problems, suggest
from gridstep_core.units import parse_quantity


class Model(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


def in_unit(unit: str) -> BeforeValidator:
    """For `Annotated[float, ...]`: a number in `unit`, or text with a unit."""

    def parse(value: object) -> float:
        try:
            return parse_quantity(value, unit)
        except InputError as error:
            raise ValueError(str(error)) from None

    return BeforeValidator(parse)


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Time = Annotated[float, in_unit("s"), Field(ge=0, le=1e12)]
Duration = Annotated[float, in_unit("s"), Field(gt=0, le=1e12)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=0, lt=2**62)]
Names = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]

_Model = TypeVar("_Model", bound=Model)


def keys_of(model: type[Model]) -> list[str]:
    return [field.alias or name for name, field in model.model_fields.items()]


def validate(model: type[_Model], table: object, where: str, problems: Problems) -> _Model | None:
    """Notes every mistake. An unknown key alone does not lose the table, so later checks still run."""
    if not isinstance(table, dict):
        problems.add(where, f"this must be a table; write [{where}] with its keys below.")
        return None
    known = keys_of(model)
    for key in table:
        if key not in known:
            problems.add(f"{where}: {key}", f"unknown key. {suggest(key, known)}")
    try:
        return model.model_validate({key: value for key, value in table.items() if key in known})
    except ValidationError as error:
        for detail in error.errors():
            problems.add(": ".join([where, *map(str, detail["loc"][:1])]), _message(detail))
        return None


def _message(detail: Mapping[str, Any]) -> str:
    if detail["type"] == "missing":
        return "missing; add this key."
    if detail["type"] == "value_error":
        return str(detail["ctx"]["error"])
    return f"{detail['input']!r} does not fit: {detail['msg'].replace('Input should', 'it should')}."
