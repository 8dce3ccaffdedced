"""The author's names and words, made safe for C."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Container

LINE_WIDTH = 120

_KEYWORDS_AND_MACROS = """
    alignas alignof asm auto bool break case char class const constexpr continue default delete do double else enum
    extern false float for goto if inline int long new nullptr operator private protected public register restrict
    return short signed sizeof static static_assert struct switch template this thread_local true typedef typeof union
    unsigned virtual void volatile while linux unix i386 errno math_errhandling INFINITY NAN NULL MAXFLOAT
"""
_MATHS = """
    acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh drem erf erfc exp exp10 exp2 expm1 fabs fdim
    finite floor fma fmax fmin fmod fpclassify frexp hypot ilogb isfinite isgreater isgreaterequal isinf isless
    islessequal islessgreater isnan isnormal isunordered ldexp lgamma llrint llround log log10 log1p log2 logb lrint
    lround modf nan nearbyint nextafter nexttoward pow remainder remquo rint round scalb scalbln scalbn signbit
    significand sin sincos sinh sqrt tan tanh tgamma trunc
"""
_RESERVED = {*_KEYWORDS_AND_MACROS.split(), *(name + end for name in _MATHS.split() for end in ("", "f", "l"))}
_RESERVED_PATTERN = re.compile(
    r"gs_.*|GS_.*|M_(E|PI.*|LN.*|LOG.*|SQRT.*|\d_.*)|FP_.*|HUGE.*|MATH_.*|(u?int\w*|size|float|double|wchar|ptrdiff)_t"
    r"|(U?INT\w*|SIZE|PTRDIFF|WCHAR|WINT|SIG_ATOMIC)_(MIN|MAX|C)"
)
# The maths header may declare these as well, so only a local variable or a field can have such a name.
LIBRARY_GLOBALS = {"main", "signgam"} | {
    name + end for name in ("gamma", "j0", "j1", "jn", "y0", "y1", "yn") for end in ("", "f", "l")
}


def _spelled(character: str) -> str:
    if character.isascii():
        return character if character.isalnum() else "_"
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].capitalize() if "CAPITAL" in name else name.split()[-1].lower()
    base = unicodedata.normalize("NFKD", character)[0]
    return base if base.isascii() and base.isalnum() else f"u{ord(character):x}"


def identifier(name: str, taken: Container[str] = ()) -> str:
    """The name itself, if C allows it and it is free."""
    stem = re.sub("_+", "_", "".join(map(_spelled, name))).strip("_") or "unnamed"
    if stem[0].isdigit():
        stem = f"n{stem}"
    if _RESERVED_PATTERN.fullmatch(stem):
        stem = f"my_{stem}"
    candidate, number = f"{stem}_" if stem in _RESERVED else stem, 1
    while candidate in taken:
        number += 1
        candidate = f"{stem}_{number}"
    return candidate


def comment(text: str, indent: str = "") -> str:
    """Nothing in `text` can end the comment or change the next line."""
    printable = "".join(character if character.isprintable() or character == "\n" else " " for character in text)
    safe = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable).replace("\\", "∖")
    width = LINE_WIDTH - 2
    lines = [part for line in safe.strip().split("\n") for part in textwrap.wrap(line, width) or [""]]
    if len(lines) == 1:
        return f"{indent}/* {lines[0]} */"
    return "\n".join([f"{indent}/* {lines[0]}", *(f"{indent} * {line}".rstrip() for line in lines[1:]), f"{indent} */"])


def words_of(code: str) -> list[str]:
    """The identifiers in C code, without members and comments."""
    return re.findall(r"(?<![\w.])(?<!->)[A-Za-z_]\w*", re.sub(r"/\*.*?\*/", "", code, flags=re.DOTALL))


def string_literal(text: str) -> str:
    plain = (chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?' else f"\\{byte:03o}" for byte in text.encode())
    return f'"{"".join(plain)}"'
