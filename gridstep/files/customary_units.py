"""Units that exports use and scenarios do not, such as mph and BTU/h."""

from __future__ import annotations

import math
import re
from typing import NamedTuple


class _Unit(NamedTuple):
    quantity: str
    size: float | None  # in the quantity's SI unit; None if no factor converts it
    is_certain: bool = True  # False if the spelling has several sizes, or is also a usual name


_BTU_J, _POUND_FORCE_N, _KILOGRAM_FORCE_N = 1055.05585262, 4.4482216152605, 9.80665
_UNITS = {
    "w": _Unit("power", 1),
    "btu/h|btuh|btu/hr": _Unit("power", _BTU_J / 3600),
    "kbtu/h|kbtuh|kbtu/hr": _Unit("power", _BTU_J / 3.6),
    "kcal/h": _Unit("power", 1.163),
    "hp|bhp|horsepower": _Unit("power", 550 * 0.3048 * _POUND_FORCE_N, False),  # also metric, or a heat pump
    "ps|cv": _Unit("power", 75 * _KILOGRAM_FORCE_N, False),
    "ton|tons|tr|rt": _Unit("power", 12_000 * _BTU_J / 3600, False),  # of refrigeration
    "mbh": _Unit("power", _BTU_J / 3.6, False),
    "dbm|dbw|btu|kbtu|mmbtu|kcal|therms": _Unit("power", None),
    "m/s": _Unit("speed", 1),
    "mph|mi/h": _Unit("speed", 0.44704),
    "knot|knots|kts": _Unit("speed", 1852 / 3600),
    "kn|kt": _Unit("speed", 1852 / 3600, False),
    "ft/s": _Unit("speed", 0.3048),
    "fps": _Unit("speed", 0.3048, False),
    "bft|beaufort": _Unit("speed", None),
    "rad/s": _Unit("rotation", 1),
    "rpm|r/min|rev/min": _Unit("rotation", math.pi / 30),
    "n": _Unit("force", 1, False),
    "kgf": _Unit("force", _KILOGRAM_FORCE_N),
    "lbf": _Unit("force", _POUND_FORCE_N),
    "nm|n*m": _Unit("torque", 1),
    "knm|kn*m": _Unit("torque", 1e3),
    "kgfm|kgf*m": _Unit("torque", _KILOGRAM_FORCE_N),
    "lbft|ftlb|lbf*ft": _Unit("torque", 0.3048 * _POUND_FORCE_N),
    "pa": _Unit("pressure", 1, False),
    "hpa|mbar": _Unit("pressure", 100),
    "kpa": _Unit("pressure", 1e3),
    "mpa": _Unit("pressure", 1e6, False),
    "bar": _Unit("pressure", 1e5, False),
    "psi": _Unit("pressure", _POUND_FORCE_N / 0.0254**2, False),
    "degc|°c|celsius": _Unit("temperature", None),
    "degf|°f|fahrenheit": _Unit("temperature", None),
    "k|degk|kelvin": _Unit("temperature", None, False),
}
_SPELLINGS = {spelling: spellings for spellings in _UNITS for spelling in spellings.split("|")}


class Conversion(NamedTuple):
    """From a customary unit to a signal's. `factor` is None if multiplying cannot do it, as for °F and dBm."""

    factor: float | None
    is_certain: bool


def customary(written: str, unit: str) -> Conversion | None:
    """The conversion, if `written` is a customary unit of the quantity that `unit` measures."""
    spellings, wanted = (
        _SPELLINGS.get(re.sub(r"[\s_]", "", text.lower().replace("·", "*"))) for text in (written, unit)
    )
    if not spellings or not wanted or _UNITS[spellings].quantity != _UNITS[wanted].quantity:
        return None
    if spellings == wanted:
        return Conversion(1.0, True)
    (_, size, is_certain), wanted_size = _UNITS[spellings], _UNITS[wanted].size
    return Conversion(size / wanted_size if size and wanted_size else None, is_certain)


def customary_factor(written: str, unit: str) -> float | None:
    """The factor to `unit`, if `written` is a customary unit that has only one."""
    conversion = customary(written, unit)
    return conversion.factor if conversion and conversion.is_certain else None
