"""The one place where a user's text file is read and decoded."""

from __future__ import annotations

import codecs
import re
import warnings
from pathlib import Path

from gridstep_core.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_mebibytes: int) -> str:
    """The file's text, with plain line ends. The caller names the file in front of any error."""
    try:
        with path.open("rb") as file:
            content = file.read((max_mebibytes << 20) + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read ({getattr(error, 'strerror', error)}); check the path.") from None
    if len(content) > max_mebibytes << 20:
        raise InputError(f"is larger than the limit of {max_mebibytes} MiB for this kind of file.")
    try:
        text = _decode(content, path)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError("is not a text file in a known encoding; save it as UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def _decode(content: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252")
    # These signs are the same bytes in nearly every Windows code page, and any other letter in a unit is refused
    # later. So the guess can garble a title or a name, but not a number.
    if not re.sub("[µ°±·]", "", text).isascii():
        warnings.warn(
            f"{path} is not UTF-8 and was read as Windows-1252; if text looks wrong, save it as UTF-8.", stacklevel=1
        )
    return text
