"""Tells a decimal mark from a thousands separator, by what the other cells of a table prove."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gridstep_core.errors import InputError

_SIGN = "[+\u2212-]?"
_EITHER = re.compile(rf"{_SIGN}[1-9][0-9]{{0,2}}([.,])[0-9]{{3}}(?![0-9eE.,])")
_DECIMAL = re.compile(rf"{_SIGN}[0-9]*([.,])[0-9]+(?![0-9.,:/-])")
_GROUPED = re.compile(
    rf"{_SIGN}[1-9][0-9]{{0,2}}([.,'\u2019 \xa0\u202f])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:(?!\1)[.,][0-9]+)?(?![0-9.,eE])"
)
_OTHER = {".": ",", ",": "."}


class AmbiguousNumber(InputError):
    """A number such as 1,500, whose mark no other cell explains."""


@dataclass(frozen=True)
class Marks:
    """The marks that some cell proves to be decimal, as in 0,25, and to group thousands, as in 1.250,5."""

    decimal: frozenset[str]
    grouping: frozenset[str]

    @staticmethod
    def given(decimal: str) -> Marks:
        return Marks(frozenset(decimal), frozenset(_OTHER[decimal]))

    @staticmethod
    def proved_by(cells: Iterable[str]) -> Marks:
        decimal, grouping = set(), set()
        for cell in cells:
            if _EITHER.match(cell):
                continue
            if match := _DECIMAL.match(cell):
                decimal.add(match[1])
            elif (match := _GROUPED.match(cell)) and match[1] in _OTHER:
                grouping.add(match[1])
                decimal.add(_OTHER[match[1]])
        return Marks(frozenset(decimal), frozenset(grouping))


def is_in_doubt(cell: str) -> bool:
    """Whether the cell's one mark could be decimal or group thousands, as in 1,500 and 1.500."""
    return bool(_EITHER.match(cell))


def with_point(cell: str, marks: Marks | None) -> str:
    """The cell with a decimal point and no separators. `marks` is needed for a cell that is in doubt."""
    if marks and (either := _EITHER.match(cell)):
        if marks.decimal == {either[1]}:
            return cell.replace(",", ".", 1)
        if marks.decimal == {_OTHER[either[1]]} and either[1] in marks.grouping:
            return cell.replace(either[1], "", 1)
        pointed, as_whole = either[0].replace(either[1], "."), either[0].replace(either[1], "")
        as_decimal = pointed[:-1] if pointed.endswith("0") else f"{pointed}0"
        raise AmbiguousNumber(
            f"'{cell}' is ambiguous: it has a decimal or a thousands separator; write {as_decimal} or {as_whole}."
        )
    if grouped := _GROUPED.match(cell):
        return grouped[0].replace(grouped[1], "").replace(",", ".") + cell[grouped.end() :]
    return cell.replace(",", ".", 1) if _DECIMAL.match(cell) else cell


def could_group_thousands(cells: Sequence[str]) -> tuple[str, str] | None:
    """A cell such as 1.200 and one such as 850, as whole numbers have if points group their thousands."""
    pointed = next((cell for cell in cells if re.fullmatch(r"-?[1-9][0-9]{0,2}\.[0-9]{3}", cell)), None)
    whole = pointed and next((cell for cell in cells if re.fullmatch("-?[1-9][0-9]{1,2}", cell)), None)
    return (pointed, whole) if pointed and whole else None
