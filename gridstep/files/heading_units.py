"""Finds the unit in a column's heading, and tells it from a name that only looks like one."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

from gridstep.files.customary_units import customary
from gridstep.files.unit_names import (
    BRACKETS,
    energy_factor,
    fitting,
    from_words,
    is_convertible,
    is_known,
    plain_watts,
    symbols,
    with_prefix_case,
)
from gridstep_core.errors import InputError

_LONGEST_HEADING = 1000
ENERGY_HEADING = re.compile(r"energ|consum|usage|verbr[au]|yield|ertrag", re.IGNORECASE)
_LAST_WORD = re.compile(r".+?(?:\s+in\s+|\s*/\s*|[_ ])([^\s_]+)")
_PROBE = re.compile(r"(?<![^\W_])[x\u00d7]100?(?![^\W_])")  # a multiplier, or a probe whose ratio is already applied
_POWER = re.compile(r"[kM](?:Wh?|VAh?|varh?)", re.IGNORECASE)
# Units that are also short for a gateway, medium voltage, a moving average, a water heater and the like.
_ABBREVIATIONS = ("GW", "KV", "KA", "MV", "MA", "MS", "mv", "ma", "gw")
_ENERGY_NAMES = ("WH", "wh", "AH", "Joule", "joule", "JOULE")
_TIME_NAMES = ("day", "second", "min", "h")
_WORD = re.compile(r"[^\s_,;:|.\[\]()-]+")
_CAMEL_CASE_END = re.compile(r"(?<=[a-z]{2})(?=(?:[kKM]Wh?|Kwh?|Mwh?|kV|kvarh?|mA|mV)\b)")
# A unit that is joined to a name, as in PkW, kW1 and MWavg. In "PV5kW" it is a size.
_JOINED_UNIT = re.compile(
    r"(?:(?<![0-9])|(?<=\b[A-Z][0-9]))(kWh?|kvarh?|(?<![A-Z])MWh?)(?=[0-9]|[A-Z][a-z]|avg|mean|max|net|tot|[^ -~]|$| )"
)
_MULTIPLIER = re.compile(
    r"\b(?:thousands?|millions?|hundreds|tens|tenths|tausend)(?: of)? +[kMG]?(?:Wh?|VA?|var|watts?)\b"
    r"|(?<![^\W_])[kMG]?(?:Wh?|VA?|var|A) *[x*\u00d7] *10+\b|\b[x\u00d7]1000+\b|[\u4e07\u5343]k?W"
)
# Outside brackets, PV, Ta and u_a are names. Only these count as units there.
_BARE_UNIT = re.compile(
    r"(?:[kmM]?(?:Wh?|VAh?|varh?|VArh?|VARh?|V|Ah?|Hz|[oO]hms?|\u03a9)|[kMG]J|GWh?|[u\u03bc][WVAFH]|m[HF]|[mun\u03bc]s"
    r"|k?m(?=/)|%|pu|deg|rad|min|[shd])(?:/\w+)?"
)
_BARE_UNIT_IN_ANY_CASE = re.compile(r"(?:[km](?:wh?|vah?|varh?|v|a|ohm|hz)|gwh?|wh?(?=/)|wh|ms)(?:/\w+)?", re.I)
# Words that are units even where they do not fit.
_SURELY_A_UNIT = re.compile(r"[kM](?:Wh?|VA|var)|kV|kA|%|pu", re.IGNORECASE)
_SCALED = re.compile(
    r"[x*\u00d7]\s*[0-9].*|(?:10\s*\^|1000\b|0[.,]0*1\b).*|'?000s?|thousands?|millions?", re.IGNORECASE
)


class HeadingUnit(NamedTuple):
    """`written` is the unit, which need not fit. `passed_over` is a word that could be one, but is taken as a name."""

    written: str | None = None
    passed_over: str | None = None


class _Word(NamedTuple):
    text: str
    is_last: bool
    is_alone: bool
    follows_number: bool


def unit_in_title(title: str, unit: str) -> HeadingUnit:
    """The unit that a heading gives for a value in `unit`, wherever it stands."""
    if len(title) > _LONGEST_HEADING:
        raise InputError("its heading is too long to be one.")
    title = unicodedata.normalize("NFKC", title).strip()
    title = re.sub(r"[{<\u3010]([^{}<>]*)[}>\u3011]", lambda m: f"({m[1]})" if is_known(m[1]) else m[0], title)
    title = re.sub(r"(?i)(milli|kilo|mega|giga)[ _-]+(?=watt|volt|amp|var|joule|ohm)", r"\1", title)
    if multiplier := _MULTIPLIER.search(title.replace("_", " ")):
        raise InputError(f"its heading has a multiplier, '{multiplier[0]}'.")
    bracketed, misfit = _in_brackets(title, unit)
    is_other_unit = is_known(misfit.written or "") and misfit.written not in ("A", "C", "N")  # or a phase
    if misfit.written and (_SCALED.fullmatch(misfit.written) or (is_other_unit and not bracketed)):
        return misfit
    outside = re.sub(r"(?i)(?<![^\W_])phase[ _]a(?![^\W_])", "phase", BRACKETS.sub(" ", title)).strip()
    words, last = _bare_units(outside), _last_word(outside, unit)
    fits = [word for word in words if is_convertible(word.text, unit)]
    names = [word.text for word in fits if word.text != last and _could_be_name(word, title, unit)]
    bare = [word.text for word in fits if word.text not in names]
    doubt = misfit.passed_over or next(iter(_PROBE.findall(title)), None)
    if last and not bracketed:
        return HeadingUnit(last, doubt or next((text for text in bare if len(_distinct([text, last])) > 1), None))
    found = bracketed or bare
    found = [text for text in found if len(text) > 1] or found  # the A of "feeder A current, mA" is a name
    if len(_distinct(found)) > 1:
        raise InputError(f"its heading has two units, '{found[0]}' and '{found[-1]}'.")
    if found:
        is_rival = last and not title.endswith((")", "]")) and len(_distinct([found[0], last])) > 1
        return HeadingUnit(found[0], last if is_rival else next(iter(_PROBE.findall(title)), None))
    if misfit.written:
        return misfit
    other = _other_unit(outside, [word for word in words if word not in fits], unit)
    return other if other.written else HeadingUnit(None, next(iter(names), None) or other.passed_over or doubt)


def _distinct(units: list[str]) -> set[str]:
    return {symbols(text).lower() for text in units}


def _in_brackets(title: str, unit: str) -> tuple[list[str], HeadingUnit]:
    """The units in brackets that fit, and one that does not. Only brackets at the end must hold a unit."""
    found, misfit = [], HeadingUnit()
    for match in BRACKETS.finditer(title):
        inside, is_at_end = match[1].strip().strip("-"), match.end() == len(title)
        if _SCALED.fullmatch(inside) and (is_at_end or not _PROBE.fullmatch(inside)):
            return [], HeadingUnit(inside)
        is_index = re.fullmatch(r"\w\([a-z]\)", title[max(match.start() - 1, 0) : match.end()])  # as in G(i) and G(h)
        if not inside or ((is_index or (len(inside) == 1 and not is_at_end)) and not fitting(inside, unit)):
            continue
        if inside[0].isdigit() and not inside.startswith("1/"):
            continue  # a name or a size, as in PV (5 kW)
        words = [word.text for word in _bare_units(inside)]
        if inside in ("MV", "MA", "WH") and not is_at_end:
            misfit = HeadingUnit(None, inside)
        elif is_convertible(inside, unit):
            found.append(inside)
        elif within := [word for word in words if is_convertible(word, unit)]:
            found += within
        elif is_at_end or (_POWER.fullmatch(inside) and _POWER.fullmatch(f"k{unit}")):
            misfit = HeadingUnit(inside)
        elif not misfit.written and (is_known(inside) or words or customary(inside, unit)):
            misfit = HeadingUnit(None, inside)
    return found, misfit


def _last_word(text: str, unit: str) -> str | None:
    """The end of a heading such as "power_kW" or "power in kW", if it measures what `unit` does."""
    match = _LAST_WORD.fullmatch(text)
    if not match or match[1] == "d" or re.fullmatch("[pn][wva]", match[1]):  # pv is no picovolt, and nw is north-west
        return None
    return match[1] if is_convertible(match[1], unit) and not energy_factor(match[1], unit) else None


def _could_be_name(word: _Word, title: str, unit: str) -> bool:
    if word.text in _ENERGY_NAMES and energy_factor(word.text, unit):
        return not ENERGY_HEADING.search(title)
    if word.is_last:
        return word.text == "d" or (word.is_alone and word.text in _ABBREVIATIONS)
    is_size = word.follows_number and word.text != unit  # as in "11 kV bus"
    return is_size or word.text in _ABBREVIATIONS or word.text.lower() in _TIME_NAMES


def _other_unit(text: str, misfits: list[_Word], unit: str) -> HeadingUnit:
    """What a heading says that has none of Gridstep's units for `unit`."""
    words = _WORD.findall(re.sub(r"(?i)(btu|kcal)[ _](?:per[ _])?(hr?)(?![^\W_])", r"\1/\2", text))
    for position, word in reversed(list(enumerate(words))):
        conversion = customary(word, unit)
        is_size = position > 0 and words[position - 1].isdigit()
        if conversion and conversion.is_certain and not is_size:
            return HeadingUnit(word)
        if conversion and position == len(words) - 1:
            return HeadingUnit(None, word)
    for misfit in misfits:
        is_unit_at_end = misfit.is_last and not misfit.follows_number
        is_other_power = _POWER.fullmatch(misfit.text) and _POWER.fullmatch(f"k{unit}")
        has_lost_case = is_convertible(misfit.text.lower(), unit) or with_prefix_case(misfit.text.lower()) == f"m{unit}"
        if is_unit_at_end and (is_other_power or (has_lost_case and not misfit.is_alone)):
            return HeadingUnit(misfit.text)
        if has_lost_case or (_SURELY_A_UNIT.match(misfit.text) and not misfit.follows_number):
            return HeadingUnit(None, misfit.text)
    return HeadingUnit()


def _bare_units(text: str) -> list[_Word]:
    """The words of a heading that can be units."""
    text = re.sub(r"(?i)\b(W|kW|Wh)[_ ]?(?:per[_ ])?m(?:\^?-?2)\b", r"\1/m2", text.replace("_", " "))
    text = _JOINED_UNIT.sub(r" \1 ", plain_watts(text))
    # A prefix that stands apart may be a name, so it is joined in a form that gets a warning.
    text = re.sub(
        r"\b([kKM]) +(Wh?|VA?|var)\b", lambda match: ("m" if match[1] == "M" else "K") + match[2].lower(), text
    )
    text = re.sub(r"\b[0-9]{2,3} ?%", " ", text)  # a size, as in "load at 50 %"
    text = re.sub(r"(?i)(watt|amp|ampere)[ -](hour)", r"\1\2", text.replace("%", " % "))
    text = re.sub(r"(?i)\s+per\s+(?:square\s+met(?:er|re))", "/m2", text)
    words = _WORD.findall(_CAMEL_CASE_END.sub(" ", re.sub(r"(?i)\s+per\s+(?=sec|hour)", "/", text)))
    found = []
    for position, word in enumerate(words):
        if word == "MV" and position < len(words) - 1:
            continue  # medium voltage
        parts = word.split("/")
        for part in (word, "/".join(parts[1:]), parts[0]):  # power/kW, and kWh/interval
            is_spelt_out = from_words(part.partition("/")[0]) != part.partition("/")[0]
            is_symbol = _BARE_UNIT.fullmatch(symbols(part)) or _BARE_UNIT_IN_ANY_CASE.fullmatch(part)
            is_meter = part.lower().startswith(("meter", "metre")) and "/" not in part
            has_tail = "/" in part and not is_known(part.partition("/")[2].lower())
            if (is_symbol or is_spelt_out) and not is_meter and not has_tail:
                is_size = position > 0 and words[position - 1].isdigit()
                found.append(_Word(part, position == len(words) - 1, len(words) == 1, is_size))
                break
    return found
