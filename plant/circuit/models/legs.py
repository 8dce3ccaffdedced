"""Follows the legs of a two-level bridge through one substep, from edge to edge.

Between edges each inductor's current is a straight line, so the instants at which a gate changes or a diode's
current ends are found exactly. The circuit then takes each leg's mean voltage, which has the same volt-seconds.
Voltages count from the negative rail, and time in cycles of the carrier.
"""

from __future__ import annotations

import math
from typing import Any

from gridstep_core.block import unchecked

UPPER, LOWER = 1, 2  # bits of `gated`: the transistors that are ever turned on
_MOST_DIODE_EVENTS = 12  # in a substep; only rounding could cause more
_NO_CURRENT = 1e-12  # of what the DC voltage drives through an inductor in one carrier cycle


@unchecked
def follow_legs(row: Any, v_dc: float, inductance: float, span: float) -> None:
    """From `current` and the voltages `opposing` it, find `mean_voltage` and `mean_power` over `span` cycles.

    `mean_current` and `mean_square` are those of the first leg's current.
    """
    per_volt = 1.0 / (inductance * row.switching_frequency)  # A in one cycle
    now, end, diode_events = row.carrier, row.carrier + span, 0
    row.mean_power = row.mean_current = row.mean_square = 0.0
    for leg in range(row.legs):
        row.mean_voltage[leg] = 0.0
    while now < end:
        until = _set_gates(row, now, min(end, 1.0), v_dc, _NO_CURRENT * v_dc * per_volt)
        offset = _star_offset(row, v_dc) if row.floats else 0.0
        ending = -1
        for leg in range(row.legs):
            opposing = row.opposing[leg] + offset
            row.voltage[leg] = min(max(opposing, row.lowest[leg]), row.highest[leg])
            row.slope[leg] = slope = (row.voltage[leg] - opposing) * per_volt
            if row.on_diode[leg] and slope * row.current[leg] < 0.0 and diode_events < _MOST_DIODE_EVENTS:
                zero = now - row.current[leg] / slope
                if zero < until:
                    until, ending = zero, leg
        length = until - now
        start, rise = row.current[0], row.slope[0] * length
        row.mean_current += (start + 0.5 * rise) * length
        row.mean_square += (start * (start + rise) + rise * rise * (1.0 / 3.0)) * length
        for leg in range(row.legs):
            rise = row.slope[leg] * length
            row.mean_voltage[leg] += row.voltage[leg] * length / span
            row.mean_power += (row.voltage[leg] - row.midpoint * v_dc) * (row.current[leg] + 0.5 * rise) * length / span
            row.current[leg] += rise
        if ending >= 0:
            row.current[ending] = 0.0
            diode_events += 1
        now = until
        if now >= 1.0:
            now, end = now - 1.0, end - 1.0
            for leg in range(row.legs):
                row.turn_on[leg] -= 1.0
    row.carrier, row.mean_current, row.mean_square = now, row.mean_current / span, row.mean_square / span


@unchecked
def _set_gates(row: Any, now: float, until: float, v_dc: float, no_current: float) -> float:
    """Set the range that each leg's voltage may take, and return the time of the next change of a gate.

    The carrier is at its peak at the start of a cycle, so the upper switch's pulse is centred in the cycle.
    """
    for leg in range(row.legs):
        lowest, highest = 0.0, v_dc
        if row.bridge:
            rising, falling = 0.5 - 0.5 * row.ratio[leg], 0.5 + 0.5 * row.ratio[leg]
            command = UPPER if rising <= now < falling else LOWER
            if row.blocked or not command & row.gated:
                command = 0
            if command != row.command[leg]:
                row.command[leg], row.turn_on[leg] = command, now + row.dead_time * row.switching_frequency
            if now < falling:
                until = min(until, rising if now < rising else falling)
            if now < row.turn_on[leg]:
                until = min(until, row.turn_on[leg])
            elif command:
                lowest = highest = v_dc if command == UPPER else 0.0
        elif not row.blocked:
            lowest = highest = row.ratio[leg] * v_dc
        row.on_diode[leg] = lowest < highest
        if lowest < highest:  # the current chooses its diode; without current the leg floats between the rails
            if row.current[leg] > no_current:
                highest = 0.0
            elif row.current[leg] < -no_current:
                lowest = v_dc
            else:
                row.current[leg] = 0.0
        row.lowest[leg], row.highest[leg] = lowest, highest
    return until


@unchecked
def _star_offset(row: Any, v_dc: float) -> float:
    """The voltage by which a three-wire bridge floats, so that the slopes of its currents add up to zero."""
    least, most = math.inf, -math.inf
    for leg in range(3):
        least, most = min(least, row.opposing[leg]), max(most, row.opposing[leg])
    offset = 0.5 * (v_dc - least - most)
    for _ in range(4):  # Newton's method, on a function with a few straight pieces
        total, conducting = 0.0, 0
        for leg in range(3):
            opposing = row.opposing[leg] + offset
            if not row.lowest[leg] < opposing < row.highest[leg]:
                total += min(max(opposing, row.lowest[leg]), row.highest[leg]) - opposing
                conducting += 1
        if abs(total) <= 1e-12 * v_dc:
            break
        offset += total / conducting
    return offset
