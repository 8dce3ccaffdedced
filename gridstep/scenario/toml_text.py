"""Parses the text of a scenario, and names the cause where it is not TOML."""

from __future__ import annotations

import datetime
import re
import tomllib
from typing import Any

from gridstep_core.errors import InputError

MAX_NESTING = 16
_TOO_DEEP = f"its values nest deeper than the limit of {MAX_NESTING} levels."
# The parser's work grows with the square of a key's parts.
_LONG_KEY = re.compile(r"(?:^|[{,])[ \t\[]*+(?:[\w\"' -]++\.){200}", re.MULTILINE)
_CAUSES = (
    ("[\u201c\u201d\u201e\u2018\u2019]", 'Use plain quotes, ", not the curly ones of a word processor.'),
    ("[\xa0\u202f\u3000]", "It has a no-break space; type a plain one."),
    (r'"[^"]*\\', "A backslash in double quotes starts an escape; write / in a path, or use single quotes."),
    (r"=\s*[+-]?[0-9]+,[0-9]", 'A decimal comma needs quotes, "0,5"; or write a decimal point.'),
    (r"=\s*\[.*;", "Put commas between the values of a list, and write decimal points."),
    (r"^\s*;|;\s*$", "A semicolon neither ends a line nor starts a remark; a remark starts with #."),
    (r"=\s*(True|TRUE|False|FALSE)\b", "Write true and false in small letters."),
    (r"^[^=\[\]]*$", "A title or a remark needs # in front, and a setting is written key = value."),
    ("", 'Text, and a value with a unit, go in quotes: "5 ms".'),
)


def parse_toml(text: str) -> dict[str, Any]:
    """Dates and times come back as text, as they would in quotes."""
    if _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        tables: dict[str, Any] = _plain(tomllib.loads(text), 0)
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}. {_cause(str(error), text)}".strip()) from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    return tables


def _plain(value: Any, depth: int) -> Any:
    if not isinstance(value, dict | list):
        return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value
    if depth >= MAX_NESTING:
        raise InputError(_TOO_DEEP)
    if isinstance(value, list):
        return [_plain(item, depth + 1) for item in value]
    return {key: _plain(item, depth + 1) for key, item in value.items()}


def _cause(error: str, text: str) -> str:
    if error.startswith(("Cannot", "Duplicate")):
        return "Give each key and each table once."
    place = re.search(r"at line ([0-9]+)", error)
    line = text.split("\n")[int(place[1]) - 1 if place else -1][:1000]
    return next(advice for pattern, advice in _CAUSES if re.search(pattern, line))


def with_plain_headers(tables: dict[str, Any]) -> dict[str, Any]:
    """[Run] is [run]. Only the first word of a header is Gridstep's; the names after it keep their letter case."""
    plain: dict[str, Any] = {}
    for key, value in tables.items():
        known = plain.get(key.lower())
        if known is None:
            plain[key.lower()] = value
        elif isinstance(known, dict) and isinstance(value, dict) and not known.keys() & value.keys():
            known |= value
        else:
            raise InputError(f"{key}: it is also given in another letter case; keep one.")
    return plain
