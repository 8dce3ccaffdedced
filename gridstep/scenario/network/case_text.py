"""Mends what editors and spreadsheets do to a MATPOWER case, before it is evaluated. Lines keep their numbers."""

from __future__ import annotations

import re
from pathlib import Path

from gridstep.files.text_files import read_text
from gridstep_core.errors import InputError
from plant.network.model import MAX_BUSES

MAX_MEBIBYTES = 64
_MATRICES = ("bus", "gen", "branch", "gencost", "dcline", "dclinecost")
_FIELDS = {name.lower(): name for name in ("version", "baseMVA", *_MATRICES)}
_FIRST_STATEMENT = re.compile(r"^[ \t]*(?:function\b|[%#]\{|define_constants\b|[\w.()\[\],:~]+[ \t]*=|\[)", re.I | re.M)
_FIELD = re.compile(rf"\bmpc\b(?:\.({'|'.join(_FIELDS)})\b)?", re.IGNORECASE)
_MATRIX = re.compile(rf"^([ \t]*\w+\.(?:{'|'.join(_MATRICES)})\s*=\s*\[)((?:[^\]%]++|%.*+)*+)", re.MULTILINE)
_ROW_START = re.compile(r"^[ \t]*[0-9]", re.MULTILINE)
_BASE = re.compile(r"(\.baseMVA\s*=\s*[0-9]+),(?![0-9]{3}\b)(?=[0-9])")
_CELL = r"[+-]?(?:(?:[0-9]*+[.,])?[0-9]++(?:[eE][+-]?[0-9]+)?|Inf)"
_SEMICOLON_ROW = re.compile(rf"\s*{_CELL}(?:\s*;\s*{_CELL}){{3,}}[\s;]*")
_TIGHT_COMMA = re.compile(r"[0-9],[0-9]")
_BLANK_BETWEEN = re.compile(r"[0-9][ \t]+[+-]?[0-9]")


def read_case_text(path: Path) -> str:
    text = read_text(path, MAX_MEBIBYTES).replace("\xa0", " ").replace("\u2212", "-")
    if first := _FIRST_STATEMENT.search(text):  # above it is a title
        text = "\n" * text.count("\n", 0, first.start()) + text[first.start() :]
    text = re.sub(r"\A(\s*)function\b", r"\1function", text, flags=re.IGNORECASE)
    text = _FIELD.sub(lambda match: f"mpc.{_FIELDS[match[1].lower()]}" if match[1] else "mpc", text)
    text = _BASE.sub(r"\1.", text)
    for matrix in _MATRIX.finditer(text):
        if re.search(r"\.bus\b", matrix[1]) and (count := len(_ROW_START.findall(matrix[2]))) > MAX_BUSES:
            raise InputError(f"mpc.bus: it has {count:,} buses, and the limit is {MAX_BUSES:,}.")
    has_points = any("." in re.sub(r"%.*|\.\.\..*", "", match[2]) for match in _MATRIX.finditer(text))

    def mended(matrix: re.Match[str]) -> str:
        rows = enumerate(
            (row.partition("%") for row in matrix[2].split("\n")), text.count("\n", 0, matrix.start(2)) + 1
        )
        return matrix[1] + "\n".join(_row(row, line, has_points) + sign + remark for line, (row, sign, remark) in rows)

    return _MATRIX.sub(mended, text)


def _row(row: str, line: int, has_points: bool) -> str:
    """To MATLAB a comma parts two values. It is decimal where something else parts them and no value has a point."""
    if _SEMICOLON_ROW.fullmatch(row):
        row = row.replace(";", " ")
    if not (_TIGHT_COMMA.search(row) and _BLANK_BETWEEN.search(row)):
        return row
    doubtful = [cell for cell in row.replace(";", " ").split() if _TIGHT_COMMA.search(cell)]
    if has_points or any(cell.count(",") > 1 for cell in doubtful):
        raise InputError(
            f"line {line}: the comma in '{doubtful[0][:40]}' could be decimal or part two values; "
            "write a decimal point, or put a space after it."
        )
    return re.sub(r"(?<=[0-9]),(?=[0-9])", ".", row)
