"""Reads and writes quantities such as "2500 µF".

The expected unit is always known, so nothing is guessed: "5 m" is no time, "1,5 V" is not 15 V, and
"mW" is not "MW". General unit libraries accept or reinterpret such forms.
"""

from __future__ import annotations

import math
import re
import unicodedata
from decimal import Decimal

from gridstep_core.errors import InputError

_PREFIXES = {"p": -12, "n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9, "T": 12}
_TAKES_PREFIX = {"s", "V", "A", "W", "var", "VA", "J", "Hz", "ohm", "S", "F", "H", "C", "m", "Wh", "Ah"}
_SPELLINGS = {"Ω": "ohm", "Ohm": "ohm", "ohms": "ohm", "VAr": "var", "VAR": "var", "Var": "var", "°": "deg"}
_MULTIPLES = {
    "%": ("", Decimal("0.01")),
    "pu": ("", Decimal(1)),
    "min": ("s", Decimal(60)),
    "h": ("s", Decimal(3600)),
    "Wh": ("J", Decimal(3600)),
    "Ah": ("C", Decimal(3600)),
    "deg": ("rad", Decimal(math.pi) / 180),
}
_QUANTITY = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?)\s*(.*)", re.DOTALL)


def _read_symbol(symbol: str) -> tuple[str, Decimal]:
    """One symbol, such as "kWh", as its SI unit and its size in that unit."""
    for prefix, exponent in sorted(_PREFIXES.items()):
        stem = symbol.removeprefix(prefix)
        stem = _SPELLINGS.get(stem, stem)
        if stem in _TAKES_PREFIX or (not prefix and stem in _MULTIPLES):
            base, size = _MULTIPLES.get(stem, (stem, Decimal(1)))
            return base, size.scaleb(exponent)
    return symbol, Decimal(1)


def _read_unit(unit: str) -> tuple[str, Decimal]:
    # NFKC folds the two code points of micro into one, and the two of ohm.
    plain = unicodedata.normalize("NFKC", unit).replace("μ", "u").replace(" ", "").replace("·", "*")
    base, size = "", Decimal(1)
    for operator, symbol in re.findall(r"(^|[*/])([^*/]*)", plain):
        symbol_base, symbol_size = _read_symbol(symbol)
        base += operator + symbol_base
        size = size / symbol_size if operator == "/" else size * symbol_size
    return base, size


def si_unit(unit: str) -> str:
    """The unprefixed unit that measures the same thing: "kΩ" gives "ohm"."""
    return _read_unit(unit)[0]


def is_si(unit: str) -> bool:
    return _read_unit(unit)[1] == 1


def describe_unit(unit: str) -> str:
    return unit or "no unit"


def _factor(written: str, unit: str) -> Decimal:
    (written_base, written_size), (base, size) = _read_unit(written), _read_unit(unit)
    if written_base != base:
        case_only = written.lower().endswith(unit.lower()) and unit
        hint = " Letter case counts in units and prefixes." if case_only else ""
        wanted = f"a value in {unit}" if unit else "a plain number or a percentage"
        raise InputError(f"the unit '{written}' does not fit here; give {wanted}.{hint}")
    return written_size / size


def conversion_factor(written: str, unit: str) -> float:
    """What to multiply a value in `written` by to have it in `unit`."""
    return float(_factor(written, unit))


def parse_quantity(value: object, unit: str) -> float:
    """A finite number in `unit`, from a number or from text with an optional unit."""
    example = f'a number, or text such as "1.5 {unit}"' if unit else "a number"
    if isinstance(value, str) and (match := _QUANTITY.fullmatch(value.strip().replace("−", "-"))):
        digits, written = match.groups()
        if re.match(r"[,'_]?[0-9](?!/)", written):
            raise InputError(f"'{value}' is ambiguous; write a decimal point and no thousands separator.")
        number = float(Decimal(digits) * (_factor(written, unit) if written else 1))
    elif isinstance(value, int | float) and not isinstance(value, bool):
        number = float(Decimal(value))
    else:
        raise InputError(f"{value!r} is not a quantity; give {example}.")
    if not math.isfinite(number):
        raise InputError(f"{value!r} is not finite; give {example}.")
    return number


def format_quantity(value: float, unit: str, digits: int = 4) -> str:
    """Text such as "12.5 kV", which `parse_quantity` reads back."""
    exponent = 0
    if unit in _TAKES_PREFIX and value and math.isfinite(value):
        largest = 0 if unit == "s" else 12
        exponent = min(max(3 * math.floor(math.log10(abs(value)) / 3), -12), largest)
    prefix = next(prefix for prefix, size in _PREFIXES.items() if size == exponent).replace("u", "µ")
    return f"{value / 10.0**exponent:.{digits}g} {prefix}{unit}".strip()
