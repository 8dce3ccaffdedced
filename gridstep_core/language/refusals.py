"""Why the front end does not take a line."""

from __future__ import annotations

import linecache
from collections.abc import Sequence

from gridstep_core.errors import InputError
from gridstep_core.language.ir import Difference, Where


class Unsupported(Exception):
    """Something outside the language. Without a reason, it follows from a refusal that has one."""

    where: Where | None = None


class Mistake(Unsupported):
    """Something that is wrong, or that cannot have Python's meaning. No way of compiling may accept it."""


class NotConstant(Unsupported):
    """A number that decides a shape is only known as the step runs."""


class NeedsInterpreter(Mistake):
    """A line for debugging. It does not keep the rest from being understood."""


class Unassigned(Unsupported):
    """A name has no value here, unless an earlier round of a loop turns out to give it one."""


class StepRefused(InputError):
    """All the lines of a step that are outside the language. Unless `is_final`, Numba may still take the step."""

    is_final = False
    is_understood = False  # nothing but lines for debugging stands in the way
    differences: Sequence[Difference] = ()  # in the lines that are in the language


def describe_refusal(where: Where, reason: str, verb: str) -> str:
    return describe_line(where, f"cannot be {verb}: {reason}")


def describe_line(where: Where, remark: str) -> str:
    shown = linecache.getline(*where).strip()
    return f"{where.file}:{where.line}: {remark}" + (f"\n    {shown}" if shown else "")
