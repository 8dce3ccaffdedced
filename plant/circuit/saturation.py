"""A bridge or an MMC whose DC voltage is too low for what it is asked to make. Its results would look plausible."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from gridstep_core.units import format_quantity
from plant.network.dc_converter import DcConverter
from plant.network.mmc import MmcStation
from plant.network.model import Network
from plant.network.units import Converter, Modulation, Unit

_LASTING_S = 0.1  # a shorter spell is a controller's usual answer to a step
_MOST_NOTES = 4


def mark_saturated(net: Any, unit: Any) -> None:
    """Keep the unit's longest spell at its limit. On AC only the peaks are cut, so a gap of a cycle is none."""
    if not unit.saturated_for or net.time - unit.saturated_last > 1.0 / net.frequency:
        unit.saturated_since = net.time
    unit.saturated_last = net.time
    if (length := net.time + net.period - unit.saturated_since) > unit.saturated_for:
        unit.saturated_at, unit.saturated_for = unit.saturated_since, length


def saturation_notes(network: Network, rows: Any) -> list[str]:
    """Warnings about the run that has ended."""
    return [
        f"{unit.name} was at the limit of its DC voltage for {row['saturated_for']:.3g} s from "
        f"t = {max(row['saturated_at'], 0):.6g} s, and could not make the voltage that its control needed."
        for unit, row in zip(network.units, rows, strict=True)
        if row["saturated_for"] >= _LASTING_S
    ][:_MOST_NOTES]


def short_dc_links(network: Network, solved: Any) -> Iterator[str]:
    """Warnings from `solved`, the power flow's units at the start. The circuit's controllers would not hold that."""
    for unit, row in zip(network.units, solved, strict=True):
        if not (unit.has_modulator or isinstance(unit, MmcStation)) or unit.blocked:
            continue
        if unit.given & {"duty", "duty_abc"}:
            continue
        rails, cure = unit.dc_voltage, "Raise dc_voltage"
        if isinstance(unit, Converter | DcConverter):
            rails = row["v_dc"] or network.nominal_voltage(unit, 1)
            cure = f"Raise the voltage of {network.buses[unit.buses[1]].name}"
        needed = _needed_dc_voltage(network, unit, row)
        if isinstance(unit, DcConverter) and unit.is_boost:
            rails, needed, cure = row["v"] or unit.v_set, rails, f"Raise the voltage of {network.buses[unit.bus].name}"
        if rails < needed:
            outcome = "overmodulate, and miss its set-points" if unit.is_ac else "miss its set-points"
            yield (
                f"{unit.where}: its DC voltage, {format_quantity(rails, 'V')}, is below the "
                f"{format_quantity(needed, 'V')} that it needs at the start, so it will {outcome}. {cure}."
            )


def _needed_dc_voltage(network: Network, unit: Unit, row: Any) -> float:
    v = float(row["v"] or unit.v_set)
    if not unit.is_ac:
        return float(v + unit.filter_resistance * row["i"])
    omega, phases = math.tau * network.frequency, 1 if unit.is_single_phase else 3
    current = complex(row["p"], -row["q"]) * (3 / phases) / v + 1j * omega * unit.filter_capacitance * v  # times √3
    between_lines = math.sqrt(2) * abs(v + complex(unit.filter_resistance, omega * unit.filter_inductance) * current)
    return between_lines if unit.modulation == Modulation.SPACE_VECTOR else between_lines * 2 / math.sqrt(3)
