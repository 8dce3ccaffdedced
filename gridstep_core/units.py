"""Reads and writes quantities such as "2500 µF".

The expected unit is always known, so nothing is guessed: "5 m" is no time, "1,500 V" is refused, and
"mW" is not "MW". General unit libraries accept or reinterpret such forms.
"""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from decimal import Decimal

from gridstep_core.errors import InputError

_PREFIXES = {"p": -12, "n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9, "T": 12}
_TAKES_PREFIX = {"s", "V", "A", "W", "var", "VA", "J", "Hz", "ohm", "S", "F", "H", "C", "m", "Wh", "Ah"}
_SPELLINGS = (
    dict.fromkeys(("Ω", "Ohm", "ohms", "Ohms"), "ohm")
    | dict.fromkeys(("VAr", "VAR", "Var"), "var")
    | {"°": "deg", "sec": "s", "seconds": "s", "minutes": "min", "hours": "h", "p.u.": "pu"}
)
_MULTIPLES = {
    "%": ("", Decimal("0.01")),
    "pu": ("", Decimal(1)),
    "min": ("s", Decimal(60)),
    "h": ("s", Decimal(3600)),
    "Wh": ("J", Decimal(3600)),
    "Ah": ("C", Decimal(3600)),
    "deg": ("rad", Decimal(math.pi) / 180),
}
_POWERS = ("W", "VA", "var", "J")  # the only ones that people give in millions
_QUANTITY = re.compile(r"([+-]?(?:[0-9]+(?:,[0-9]+|\.?[0-9]*)|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?)\s*(.*)", re.DOTALL)
_COMMA_IN_DOUBT = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_CLOCK = re.compile(r"([0-9]{1,6}):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]+)?)")


def _read_symbol(symbol: str) -> tuple[str, Decimal]:
    """One symbol, such as "kWh", as its SI unit and its size in that unit."""
    for prefix, exponent in sorted(_PREFIXES.items()):
        stem = symbol.removeprefix(prefix)
        stem = _SPELLINGS.get(stem, stem)
        if stem in _TAKES_PREFIX or (not prefix and stem in _MULTIPLES):
            base, size = _MULTIPLES.get(stem, (stem, Decimal(1)))
            return base, size.scaleb(exponent)
    return symbol, Decimal(1)


def _symbols(unit: str) -> list[tuple[str, str]]:
    """Each with the operator in front of it."""
    # NFKC folds the two code points of micro into one, and the two of ohm.
    plain = unicodedata.normalize("NFKC", unit).replace("μ", "u").replace(" ", "").replace("·", "*")
    return re.findall(r"(^|[*/])([^*/]*)", plain)


@functools.lru_cache(1024)
def _read_unit(unit: str) -> tuple[str, Decimal]:
    base, size = "", Decimal(1)
    for operator, symbol in _symbols(unit):
        symbol_base, symbol_size = _read_symbol(symbol)
        base += operator + symbol_base
        size = size / symbol_size if operator == "/" else size * symbol_size
    return base, size


def si_unit(unit: str) -> str:
    """The unprefixed unit that measures the same thing: "kΩ" gives "ohm"."""
    return _read_unit(unit)[0]


def is_unit(text: str) -> bool:
    """Whether it is made of the symbols that Gridstep converts."""
    return bool(text) and all(si_unit(symbol) in {*_TAKES_PREFIX, "rad", "", "1", "m2"} for _, symbol in _symbols(text))


def is_si(unit: str) -> bool:
    return _read_unit(unit)[1] == 1


def describe_unit(unit: str) -> str:
    return unit or "no unit"


def _factor(written: str, unit: str) -> Decimal:
    (written_base, written_size), (base, size) = _read_unit(written), _read_unit(unit)
    if written_base != base:
        hint = ""
        if re.search(r"[^ -~µμ\u03a9\u2126ω°·²³]|\?|^[mkM]?O$", written):
            hint = " If a µ or an Ω was lost when the file was saved, save it as UTF-8, or write u and ohm."
        elif unit and (written.lower().endswith(unit.lower()) or si_unit(written.replace("ω", "Ω")) == base):
            hint = " Letter case counts in units and prefixes."
        wanted = f"a value in {unit}" if unit else "a plain number or a percentage"
        raise InputError(f"the unit '{written}' does not fit here; give {wanted}.{hint}")
    return written_size / size


def conversion_factor(written: str, unit: str) -> float:
    """What to multiply a value in `written` by to have it in `unit`."""
    return float(_factor(written, unit))


@functools.lru_cache(1024)
def unit_in_heading(written: str, unit: str, is_in_capitals: bool) -> str:
    """`written` with the letter case mended that a heading lost, as in "TIME [S]". That of a prefix is never mended.

    With m or M in front, a symbol in the wrong case casts doubt on the prefix too. So does a heading in capitals.
    """
    symbols, wanted = _symbols(written), _symbols(unit)
    mended = ""
    for (operator, symbol), (_, model) in zip(symbols, wanted, strict=False):
        base, size = _read_symbol(symbol)
        is_unlikely_mega = is_in_capitals and size == 10**6 and base not in _POWERS and symbol.isupper()
        if is_unlikely_mega or (base == "var" and symbol == "mvar"):
            raise InputError(
                f"the m of '{written}' could be milli or mega, since the heading is all in one letter case; "
                "write it like 'inductance [mH]' or 'q [Mvar]'."
            )
        if base != si_unit(model):
            stems = (*_TAKES_PREFIX, *_SPELLINGS, *_MULTIPLES, model)
            prefixes = (prefix for prefix in _PREFIXES if prefix not in ("m", "M"))
            fitting = (
                p + s for p in prefixes for s in stems if symbol.startswith(p) and si_unit(p + s) == si_unit(model)
            )
            symbol = next((other for other in fitting if other.casefold() == symbol.casefold()), symbol)
        mended += operator + symbol
    return mended if len(symbols) == len(wanted) and si_unit(mended) == si_unit(unit) else written


def parse_quantity(value: object, unit: str) -> float:
    """A finite number in `unit`, from a number or from text with an optional unit."""
    example = f'a number, or text such as "1.5 {unit}"' if unit else "a number"
    if unit == "s" and isinstance(value, str) and (clock := _CLOCK.fullmatch(value.strip())):
        number = float(3600 * int(clock[1]) + 60 * int(clock[2]) + Decimal(clock[3].replace(",", ".")))
    elif isinstance(value, str) and (match := _QUANTITY.fullmatch(value.strip().replace("−", "-"))):
        digits, written = match.groups()
        if written.startswith(":") or re.match("[-/.][0-9]+[-/.]", written):
            raise InputError(
                f"'{value}' is not a quantity; a time counts from the start of the run, as 90 or 00:01:30."
            )
        if re.match(r"[,'_]?[0-9](?!/)", written) or _COMMA_IN_DOUBT.fullmatch(digits):
            raise InputError(f"'{value}' is ambiguous; write a decimal point and no thousands separator.")
        number = float(Decimal(digits.replace(",", ".")) * (_factor(written, unit) if written else 1))
    elif isinstance(value, int | float) and not isinstance(value, bool):
        number = float(Decimal(value))
    else:
        raise InputError(f"{value!r} is not a quantity; give {example}.")
    if not math.isfinite(number):
        raise InputError(f"{value!r} is not finite; give {example}.")
    return number


def shown_unit(unit: str) -> tuple[str, float]:
    """The unit in which people read values in `unit`, and the factor to it. Nobody reads a price in $/J."""
    shown = {"$/J": "$/MWh", "$/s": "$/h"}.get(unit, unit)
    return shown, 1.0 if shown == unit else conversion_factor(unit, shown)


def format_quantity(value: float, unit: str, digits: int = 4) -> str:
    """Text such as "12.5 kV", which `parse_quantity` reads back."""
    unit, factor = shown_unit(unit)
    value, exponent = value * factor, 0
    if unit in _TAKES_PREFIX and value and math.isfinite(value):
        largest = 0 if unit == "s" else 12
        exponent = min(max(3 * math.floor(math.log10(abs(value)) / 3), -12), largest)
    prefix = next(prefix for prefix, size in _PREFIXES.items() if size == exponent).replace("u", "µ")
    return f"{value / 10.0**exponent:.{digits}g} {prefix}{unit}".strip()
