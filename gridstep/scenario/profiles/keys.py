"""The keys of a `[profiles.NAME]` table. Most are needed only for what a file cannot say itself."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from gridstep.files.timestamps import DateOrder
from gridstep.scenario.validation import Duration, Model, in_unit

Column = str | int  # a heading, or a number that counts from 1


def _column(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, Column) or (isinstance(value, int) and value < 1):
        raise ValueError(f"{value!r} is no column; give its heading in quotes, or its number, counting from 1.")
    return value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_text(value: Any) -> str:
    """TOML has dates and numbers of its own, which are read as if they stood in the file."""
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


_Column = Annotated[Column, BeforeValidator(_column)]
_Text = Annotated[str, BeforeValidator(_as_text)]


class ProfileKeys(Model):
    signal: str
    file: str
    column: _Column
    last_column: _Column | None = None
    hold: bool | None = None
    unit: str | None = None
    scale: Annotated[float, in_unit("")] = 1.0
    energy: Literal["interval", "cumulative"] | None = None
    missing: Annotated[list[_Text], BeforeValidator(_as_list)] = Field(default_factory=list)
    where: dict[str, Annotated[list[_Text], BeforeValidator(_as_list), Field(min_length=1)]] = Field(
        default_factory=dict
    )
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None

    time_column: Annotated[list[_Column], BeforeValidator(_as_list), Field(max_length=6)] = Field(default_factory=list)
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    date_order: DateOrder | None = None
    typical_year: bool | None = None
    stamp: Literal["start", "end"] | None = None
    interval: Duration | None = None
    start: _Text | None = None
