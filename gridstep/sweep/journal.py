"""The cases that have ended, one line each, so that a sweep can be killed at any moment and go on later."""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from gridstep.files.output_files import write_error
from gridstep.sweep.outcomes import STATUSES, Outcome
from gridstep_core.errors import InputError

FORMAT = 1
JOURNAL_FILE, TABLE_FILE, PLOT_FILE = "sweep.jsonl", "sweep.csv", "sweep.html"


class Journal:
    def __init__(self, file: BinaryIO, path: Path, version: str) -> None:
        self._file, self._path, self._version = file, path, version
        self.outcomes: dict[int, Outcome] = {}
        self._inherited: set[int] = set()

    @property
    def warning(self) -> str | None:
        """A later version may have corrected a model, so its user should know which cases it did not run."""
        if not self._inherited:
            return None
        return (
            f"{self._path.parent}: another version of Gridstep ran {len(self._inherited)} of these cases. "
            "They are kept; add --overwrite to run all with this one."
        )

    def add(self, number: int, outcome: Outcome) -> None:
        self._append({"case": number, **outcome, "version": self._version})
        self.outcomes[number] = outcome

    def _append(self, entry: dict[str, Any]) -> None:
        try:
            remaining = memoryview(f"{json.dumps(entry, allow_nan=False)}\n".encode())
            while remaining:
                remaining = remaining[self._file.write(remaining) :]
        except OSError as error:
            raise write_error(self._path, error) from None

    def _take_up(self, fingerprint: str, overwrite: bool) -> None:
        header = {"format": FORMAT, "fingerprint": fingerprint}
        self._file.seek(0)
        *lines, unfinished = self._file.read().split(b"\n")
        if overwrite or not (lines or unfinished):
            self._file.truncate(0)
            self._append(header)
            return
        if not lines or _parse(lines[0]) != header:
            raise InputError(
                f"{self._path.parent} holds a sweep with other files or options, or in a later format; "
                "choose another folder, or add --overwrite to start afresh."
            )
        self._file.truncate(self._file.tell() - len(unfinished))
        # A damaged line, or a case that the machine kept from ending, is run again.
        for entry in map(_parse, lines[1:]):
            version = entry.pop("version", None) if isinstance(entry, dict) else None  # the first release wrote none
            if _is_outcome(entry) and entry["status"] != "error":
                self.outcomes[number := entry.pop("case")] = entry
                if version != self._version:
                    self._inherited.add(number)


def _parse(line: bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _is_outcome(entry: Any) -> bool:
    types = {"case": int, "status": str, "message": str, "figures": dict}
    return isinstance(entry, dict) and {k: type(v) for k, v in entry.items()} == types and entry["status"] in STATUSES


@contextlib.contextmanager
def open_journal(directory: Path, fingerprint: str, version: str, overwrite: bool) -> Iterator[Journal]:
    path = directory / JOURNAL_FILE
    if not (overwrite or os.path.lexists(path)) and any(
        os.path.lexists(directory / n) for n in (TABLE_FILE, PLOT_FILE)
    ):
        raise InputError(f"{directory} holds {TABLE_FILE} or {PLOT_FILE}; choose another folder, or add --overwrite.")
    with contextlib.ExitStack() as stack:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(path.open("a+b", buffering=0))
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            journal = Journal(file, path, version)
            journal._take_up(fingerprint, overwrite)
            for name in (TABLE_FILE, PLOT_FILE) if overwrite else ():
                (directory / name).unlink(missing_ok=True)
        except BlockingIOError:
            raise InputError(f"{directory}: another sweep is running here; wait for it, or change --out.") from None
        except OSError as error:
            raise write_error(directory, error) from None
        yield journal
