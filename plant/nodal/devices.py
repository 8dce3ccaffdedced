"""What a unit can give, what a converter loses and what a load asks, the same on every plant."""

from __future__ import annotations

from typing import Any

from plant.nodal.tables import Energy

_STANDARD_IRRADIANCE = 1000.0  # W/m2
_TAPER_S = 0.1  # a battery's power fades towards a limit of its charge; a jump would make its control chatter
# Said (5.23) switches reactive support on with the direction of the power. At a jump there may be no steady
# state, so the support is limited to this multiple of the power.
SUPPORT_SLOPE = 20.0


def wind_share(speed: float, cut_in: float, rated: float, cut_out: float) -> float:
    """Of the rating."""
    if speed <= cut_in or speed > cut_out:
        return 0.0
    return min(1.0, (speed * speed * speed - cut_in**3) / (rated**3 - cut_in**3))


def solar_share(irradiance: float) -> float:
    return irradiance / _STANDARD_IRRADIANCE


def update_limits(unit: Any, dt: float) -> None:
    """Set `p_floor` and `p_available` for the next `dt`, in which a battery may not pass its limits."""
    low, high = unit.p_min, unit.p_max
    if unit.energy == Energy.BATTERY:
        full_power = unit.capacity / max(dt, _TAPER_S)
        high = min(high, max(0.0, unit.soc - unit.soc_min) * full_power * unit.efficiency)
        low = max(low, -max(0.0, unit.soc_max - unit.soc) * full_power / unit.efficiency)
    elif unit.energy == Energy.SOLAR:
        high = min(high, unit.rating * solar_share(unit.irradiance))
    elif unit.energy == Energy.WIND:
        high = min(
            high, unit.rating * wind_share(unit.wind_speed, unit.cut_in_speed, unit.rated_speed, unit.cut_out_speed)
        )
    unit.p_floor, unit.p_available = min(low, high), high


def discharge(unit: Any, dt: float) -> None:
    if unit.energy == Energy.BATTERY:
        unit.soc -= (unit.p / unit.efficiency if unit.p > 0.0 else unit.p * unit.efficiency) * dt / unit.capacity


def converter_loss(unit: Any, current: float) -> float:
    """Said (5.25)."""
    return float(unit.loss_fixed + (unit.loss_linear + unit.loss_quadratic * current) * current)


def normalised(value: float, low: float, high: float) -> float:
    """Said (5.20) and (5.21)."""
    return (2.0 * value - high - low) / (high - low)


def raised(base: float, exponent: float) -> float:
    """base ** exponent, and quick for the usual exponents."""
    if exponent == 0.0:
        return 1.0
    if exponent == 1.0:
        return base
    return base * base if exponent == 2.0 else float(base**exponent)
