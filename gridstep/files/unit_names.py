"""Turns the spellings of units that exports use into Gridstep's symbols."""

from __future__ import annotations

import functools
import re
import unicodedata

from gridstep.files.customary_units import customary_factor
from gridstep_core.errors import InputError
from gridstep_core.units import conversion_factor, is_unit, si_unit, unit_in_heading

BRACKETS = re.compile(r"[\[(]([^\[\]()]*)[\])]")
_LONGEST_UNIT = 100
_PREFIX_WORDS = {"": "", "nano": "n", "micro": "u", "milli": "m", "kilo": "k", "mega": "M", "giga": "G"}
_UNIT_WORDS = {
    **{"watt": "W", "watthour": "Wh", "volt": "V", "voltampere": "VA", "var": "var", "joule": "J", "ohm": "ohm"},
    **{"amp": "A", "ampere": "A", "amphour": "Ah", "amperehour": "Ah", "hertz": "Hz", "henry": "H", "farad": "F"},
    **{"second": "s", "sec": "s", "meter": "m", "metre": "m"},
}
_WORDS = {
    **{word + stem: prefix + symbol for word, prefix in _PREFIX_WORDS.items() for stem, symbol in _UNIT_WORDS.items()},
    **{"msec": "ms", "usec": "us", "minute": "min", "min": "min", "hour": "h", "hr": "h", "day": "d", "degree": "deg"},
    **{"percent": "%", "pct": "%", "perunit": "pu", "unitless": "pu", "radian": "rad", "kmh": "km/h", "kph": "km/h"},
    **{"squaremeter": "m2", "squaremetre": "m2", "sqm": "m2", "kilowattstunde": "kWh", "kilowattstunden": "kWh"},
}
_ENERGY = re.compile(r"([munkMGT]?)(?:(W|var|VAr|VAR|VA|A)\*?h|J)(/.*)?")
_WATT_HOURS = re.compile(r"(?<![^\W_])([kKMG]?W)(?:[ _*·\u22c5.-]h(?:ours?|rs?)?|h(?:ours?|rs?))(?![^\W_])")
_CYRILLIC_WATTS = re.compile("([\u043a\u041c]?)\u0412\u0442(?:[ *·\u22c5.-]?(\u0447))?")


@functools.lru_cache(1024)
def symbols(written: str) -> str:
    """The unit in Gridstep's symbols: "kilowatt hours" is kWh, and "W m-2" and "W/m^2" are W/m2."""
    if len(written) > _LONGEST_UNIT:
        return written
    text = unicodedata.normalize("NFKC", written).replace("\u2212", "-").strip().removeprefix("in ")
    text = re.sub(r"^([kMG]?W)h/h$", r"\1", plain_watts(text))
    text = re.sub(r"[\s*·.]*(m|s)\^?-([12])$", lambda match: f"/{match[1]}{match[2].strip('1')}", text)
    text = re.sub(r"\^|\*\*", "", text)
    if (whole := from_words(text)) != text:
        return whole
    text = "/".join(map(from_words, re.split(r"\s*/\s*|\s+per\s+", text)))
    return re.sub(r"(?<=[WVA])\s*_?(?:rms|RMS|ac|AC|dc|DC|el)$|(?<=[kMG]W)e$", "", text)


def plain_watts(text: str) -> str:
    """The text with kWh for "kW h", "kW-hr" and the like, and with Latin letters for Cyrillic watts."""
    prefixes = {"": "", "\u043a": "k", "\u041c": "M"}
    text = _CYRILLIC_WATTS.sub(lambda match: f"{prefixes[match[1]]}W{'h' * bool(match[2])}", text)
    return _WATT_HOURS.sub(r"\1h", text)


def from_words(text: str) -> str:
    """The symbol of a unit that is spelt out. Other text comes back as it is."""
    word = re.sub(r"[\s_-]", "", text.lower())
    return _WORDS.get(word) or _WORDS.get(word.removesuffix("s"), text)


def is_known(written: str) -> bool:
    """Whether Gridstep can convert this unit, in any of its spellings."""
    unit = symbols(written)
    return is_unit(unit) or unit == "d" or bool(_ENERGY.fullmatch(unit))


def fitting(written: str, unit: str, is_in_capitals: bool = False) -> str | None:
    """`written` in Gridstep's symbols, if it measures the same thing as `unit`."""
    if unit == "s" and symbols(written).lower() == "d":
        return "d"
    try:
        mended = unit_in_heading(symbols(written), unit, is_in_capitals)
    except InputError:
        if si_unit(symbols(written)).lower() == si_unit(unit).lower():
            raise
        return None  # a prefix in doubt does not matter for another quantity
    return mended if si_unit(mended) == si_unit(unit) else None


def energy_factor(written: str, unit: str) -> float | None:
    """The factor to `unit` times seconds, if `written` is the integral of `unit` over time, as kWh is of W."""
    text = re.sub(r"^(k?)wh(?=/|$)", lambda match: f"{match[1].lower()}Wh", symbols(written), flags=re.IGNORECASE)
    if not (match := _ENERGY.fullmatch(text)):
        return None
    rate = f"{match[1]}{match[2] or 'W'}{match[3] or ''}"
    return conversion_factor(rate, unit) * (3600 if match[2] else 1) if si_unit(rate) == si_unit(unit) else None


def with_prefix_case(written: str) -> str | None:
    """The unit that a spelling such as KW, mw or ma stands for. An m is mega only in a power or an energy."""
    unit = symbols(written)
    match = re.fullmatch(r"([kmg])(wh?|vah?|varh?|v|ah?|hz)(/m2)?", unit, re.IGNORECASE)
    if not match or match[1] == "k" or (is_known(unit) and unit not in ("mvar", "mvarh")):
        return None
    stem = {"var": "var", "varh": "varh", "hz": "Hz"}.get(match[2].lower()) or match[2].upper().replace("H", "h")
    is_power = stem.startswith(("W", "VA", "var"))
    if (match[1] not in "Km" and not is_power) or (stem == "Hz" and match[1] == "m"):
        return None
    return {"k": "k", "g": "G", "m": "M" if is_power else "m"}[match[1].lower()] + stem + (match[3] or "").lower()


def is_convertible(written: str, unit: str) -> bool:
    """Whether numbers in `written` can drive a signal in `unit`, directly or as the energy of each interval."""
    written = with_prefix_case(written) or written
    try:
        return bool(fitting(written, unit) or energy_factor(written, unit) or customary_factor(written, unit))
    except InputError:
        return False


def doubtful_prefix(written: str) -> str | None:
    """A warning for a unit that is valid, but far likelier to be another whose m or M changed its letter case."""
    unit = symbols(written)
    if unit != written.strip() and not written.strip().startswith(("M\u03a9", "M\u2126")):
        return None  # a prefix that is spelt out has no case to lose
    if re.fullmatch("M(?:[oO]hms?|\u03a9|[HFAVs])", unit):
        return f"'{written}' is read as mega; if milli is meant, write 'm{unit[1:]}'"
    if re.fullmatch("m(?:Wh?|VA|var|VAr|VAR)", unit):
        return f"'{written}' is read as milli; if mega is meant, write 'M{unit[1:]}'"
    return None
