"""The errors that Gridstep shows to its user, each with the exit status it ends in."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class GridstepError(Exception):
    """Base of every error whose message is complete without a traceback."""

    exit_status = 3


class InputError(GridstepError):
    """Something the user wrote is wrong. `problems` holds one message for each mistake."""

    exit_status = 2

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class Fault(GridstepError):
    """A run could not go on. `result` holds what was recorded, if it had started."""

    result: Any = None


class Problems:
    """Collects input errors, so that all of them are reported at once."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, where: str, message: str) -> None:
        located = f"{where}: {message}" if where else message
        if located not in self.messages:
            self.messages.append(located)

    @contextmanager
    def at(self, where: str) -> Iterator[None]:
        """Note an `InputError` from the body under `where`, and go on after the body."""
        try:
            yield
        except InputError as error:
            for message in error.problems:
                self.add(where, message)

    def raise_any(self) -> None:
        if self.messages:
            raise InputError(*self.messages)


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put `where` in front of each message of an `InputError` from the body."""
    try:
        yield
    except InputError as error:
        raise InputError(*(f"{where}: {message}" for message in error.problems)) from None


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """A sentence that offers the closest of `known`, or when none is close, `otherwise` or a list of them."""
    names = sorted(set(known))
    by_lower_case = {name.lower(): name for name in names}
    if close := difflib.get_close_matches(word.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[close[0]]}'?"
    if otherwise or not names:
        return otherwise or "There are none."
    return f"Choose from: {', '.join(names[:24])}{', ...' if len(names) > 24 else ''}."
