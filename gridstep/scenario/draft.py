"""A scenario while it is being built: what each section's reader works on."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from gridstep.scenario.document import Document
from gridstep.scenario.extensions import MODULES
from gridstep.scenario.validation import Model, validate
from gridstep_core.assembly import Assembly
from gridstep_core.errors import InputError, Problems, located, suggest
from gridstep_core.signals import NAME, Signal, split_reference

SETTINGS = ("run", "timing", "host", "record", "report", "study", "network")
SECTIONS = (
    "blocks",
    "sensors",
    "profiles",
    "events",
    "trips",
    "checks",
    *(name for name in MODULES if name not in SETTINGS),
)

_Model = TypeVar("_Model", bound=Model)


class AlreadyReported(InputError):
    """Skips an element whose trouble follows from a mistake that has its own message."""


@dataclass
class Draft:
    document: Document
    assembly: Assembly
    problems: Problems
    has_step: bool = True  # without a valid step, nothing can be set up
    warnings: list[str] = field(default_factory=list)
    broken: dict[str, list[str] | None] = field(default_factory=dict)  # failed elements, with their fields
    unrecorded: set[str] = field(default_factory=set)  # outlets that are recorded only on request
    tunable: list[str] = field(default_factory=list)  # what a script or the scope may change
    substeps: int = 1  # steps of the loop in each of the scenario's; only the network takes them all
    why_no_signal: Callable[[str], str] | None = None  # a reason for a missing NAME.FIELD, if it is no misspelling

    def tables(self, section: str) -> Iterator[tuple[str, dict[str, Any]]]:
        """The named tables of a section."""
        elements = self.document.tables.get(section, {})
        if not isinstance(elements, dict):
            self.problems.add(section, f"give each one a table with a name: [{section}.NAME].")
            return
        for name, table in elements.items():
            if not isinstance(table, dict):
                self.problems.add(f"{section}.{name}", f"this belongs in a table with a name: [{section}.NAME].")
            elif not re.fullmatch(NAME, name) or name in SETTINGS:
                self.problems.add(
                    f"{section}.{name}",
                    f"choose a name of letters, digits and _, with a letter first, and not {', '.join(SETTINGS)}.",
                )
                self.broken[name] = None
            else:
                yield name, table

    def elements(self, section: str, model: type[_Model]) -> Iterator[tuple[str, _Model]]:
        """Yield the named tables of a section that pass their model."""
        for name, table in self.tables(section):
            if (valid := validate(model, table, f"{section}.{name}", self.problems)) is not None:
                yield name, valid

    def signal(self, reference: str) -> Signal:
        name, _ = split_reference(reference)
        owner, _, field_name = name.partition(".")
        if owner not in self.broken:
            if name not in self.assembly.signals and self.why_no_signal and (reason := self.why_no_signal(name)):
                raise InputError(f"there is no signal '{name}': {reason}")
            return self.assembly.signal(reference)
        fields = self.broken[owner]
        if fields is None or field_name in fields:
            raise AlreadyReported
        raise InputError(f"there is no signal '{name}'. {suggest(name, (f'{owner}.{known}' for known in fields))}")

    def changeable(self, reference: str) -> Signal:
        self.signal(reference)
        return self.assembly.changeable(reference)

    def whole_steps(self, time_s: float) -> int:
        if not self.has_step:
            raise AlreadyReported
        return self.assembly.timebase.whole_steps(time_s)

    def rate_and_delay(self, period_s: float | None, delay_s: float) -> tuple[int, int]:
        """Convert a block's period and delay to steps."""
        with located("period"):
            every_steps = self.whole_steps(period_s or self.assembly.timebase.step_s)
            every_steps = self.substeps * max(1, round(every_steps / self.substeps))
        with located("delay"):
            return every_steps, self.whole_steps(delay_s)
