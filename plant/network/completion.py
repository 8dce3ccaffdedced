"""Checks each element of a network, and works out the defaults that depend on others."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gridstep_core.errors import InputError, Problems
from plant.network.dc_converter import DcConverter
from plant.network.element import Element, System
from plant.network.limits import UNLIMITED
from plant.network.model import MAX_BUSES, Network
from plant.network.passive import NEUTRAL_KEYS, ZERO_SEQUENCE_KEYS, Breaker, Bus, Line, Load, Shunt, Transformer
from plant.network.units import (
    DC_CAPACITOR_S,
    MODULATOR_KEYS,
    Battery,
    Bridge,
    Control,
    Converter,
    Grid,
    Modulation,
    Solar,
    Unit,
    Wind,
)

SWITCH_RESISTANCE_PU = 1e-6
_FREQUENCY_BAND = 0.01
_VOLTAGE_BAND = 0.05
_OVERCURRENT = 1.5
_AC_FILTER_PU = 0.1  # the reactance of the inductor, and the susceptance of the capacitor
_DC_INDUCTOR_S = 0.5e-3  # a default DC inductance, over the rated impedance
_DC_LINK_PU = 2.0


def complete(network: Network) -> Network:
    """Raises `InputError` with every mistake. Whether something forms each grid is checked when it is solved."""
    if not 1 <= len(network.buses) <= MAX_BUSES:
        raise InputError(f"network: it has {len(network.buses):,} buses; give it from 1 to {MAX_BUSES:,}.")
    problems = Problems()
    with problems.at("network"):
        _complete_settings(network)
    steps: Any = ((Bus, _bus), (Line, _line), (Shunt, _shunt), (Load, _load), (Unit, _unit))
    for family, step in steps:
        for element in network.all(family):
            _refuse_foreign_keys(network, element, problems)
            with problems.at(element.where):
                element.prepare(network)
                step(network, element)
                element.complete(network)
    joined = {bus for element in network.elements.values() if not isinstance(element, Bus) for bus in element.buses}
    for bus in network.buses:
        if bus.bus not in joined:
            problems.add(bus.where, "this bus is floating: nothing is connected to it. Connect it or remove it.")
    problems.raise_any()
    for subgrid in network.subgrids():
        buses = [network.buses[index] for index in subgrid]
        buses[0].grounded |= buses[0].type == System.BIPOLAR and not any(bus.grounded for bus in buses)
    return network


def _complete_settings(network: Network) -> None:
    if math.isnan(network.f_min):
        network.f_min = network.frequency * (1 - _FREQUENCY_BAND)
    if math.isnan(network.f_max):
        network.f_max = network.frequency * (1 + _FREQUENCY_BAND)
    if math.isnan(network.base_power):
        sizes = [abs(load.power) for load in network.loads] + [unit.rating for unit in network.units]
        network.base_power = max((size for size in sizes if 0 < size < math.inf), default=1e5)
    if network.f_min >= network.f_max:
        raise InputError("f_min is not below f_max; correct one of them.")


def _refuse_foreign_keys(network: Network, element: Element, problems: Problems) -> None:
    system = network.system(element)
    for key in sorted(element.given):
        if not element.applies(key, system):
            problems.add(f"{element.where}: {key}", element.why_foreign(key, system))


def _bus(network: Network, bus: Bus) -> None:
    bus.default("v_min", (1 - _VOLTAGE_BAND) * bus.voltage)
    bus.default("v_max", (1 + _VOLTAGE_BAND) * bus.voltage)
    bus.default("v_start", bus.voltage)
    bus.require_order("v_min", "v_max")


def _line(network: Network, line: Line) -> None:
    start, end = (network.buses[bus] for bus in line.buses)
    if start is end:
        raise InputError(f"both ends are at {start.name}; correct `from` or `to`.")
    if start.type != end.type:
        types = f"{start.name} is {start.type.name.lower()} and {end.name} is {end.type.name.lower()}"
        raise InputError(f"{types}; a line joins buses of one type, and a converter joins AC and DC.")
    if isinstance(line, Transformer):
        if start.type != System.AC:
            raise InputError("a transformer needs AC buses.")
        if abs(line.shift) > math.tau:
            raise InputError(f'shift: a bare number is in radians; for degrees write "{line.shift:g} deg".')
        if {"vector_group", "shift"} <= line.given:
            raise InputError("give its vector_group or its shift, not both.")
        line.shift, windings = line.windings.shift, line.windings
        if windings.earths_from and windings.earths_to:
            raise InputError(
                "vector_group: its two sides would each be earthed through an impedance of their own, and it has one. "
                "Leave out one side's N, and earth that bus through a second transformer, of group ZNy1."
            )
    elif not math.isclose(start.voltage, end.voltage):
        raise InputError(f"{start.name} and {end.name} differ in nominal voltage; correct one, or use a transformer.")
    for part in ("", "neutral_", "zero_sequence_"):
        if {f"{part}reactance", f"{part}inductance"} <= line.given:
            raise InputError(f"give its {part}reactance or its {part}inductance, not both.")
        if f"{part}reactance" in line.given:
            setattr(line, f"{part}inductance", getattr(line, f"{part}reactance") / (2 * math.pi * network.frequency))
    line.reactance = 2 * math.pi * network.frequency * line.inductance
    if isinstance(line, Breaker) and not line.resistance:
        line.resistance = SWITCH_RESISTANCE_PU * end.voltage**2 / network.base_power
    _return_path(network, line)
    if start.type != System.AC and line.resistance <= 0:
        raise InputError("resistance: a DC line needs one above zero. For a plain switch, use a breaker.")
    if not line.resistance and not line.inductance:
        raise InputError("it has no impedance; give it a resistance or an inductance, or make it a breaker.")


def _return_path(network: Network, line: Line) -> None:
    """Afterwards Z0 = Z1 + 3 Z_neutral on a line. A transformer's Z0 is that of its windings alone."""
    is_transformer, has_neutral = isinstance(line, Transformer), bool(line.given & set(NEUTRAL_KEYS))
    if has_neutral and line.given & set(ZERO_SEQUENCE_KEYS) and not is_transformer:
        raise InputError("give its neutral's impedance or its zero-sequence impedance, not both.")
    is_like_phases = network.system(line) != System.AC or (has_neutral and not is_transformer)
    for part in ("resistance", "inductance"):
        own = getattr(line, part)
        line.default(f"zero_sequence_{part}", own)
        extra = 0.0 if is_transformer else (getattr(line, f"zero_sequence_{part}") - own) / 3
        line.default(f"neutral_{part}", own if is_like_phases else extra)
    for part in ("neutral", "zero_sequence"):
        line.default(f"{part}_reactance", 2 * math.pi * network.frequency * getattr(line, f"{part}_inductance"))
    if network.system(line) == System.BIPOLAR and "neutral_resistance" in line.given and not line.neutral_resistance:
        raise InputError("neutral_resistance: a DC line needs one above zero.")
    if line.given & set(ZERO_SEQUENCE_KEYS) and not (line.zero_sequence_resistance or line.zero_sequence_inductance):
        raise InputError("its zero-sequence impedance is zero; give it a resistance or an inductance.")


def _shunt(network: Network, shunt: Shunt) -> None:
    if not shunt.resistance:
        raise InputError("resistance: it cannot be zero; leave it out if there is no resistor.")


def _load(network: Network, load: Load) -> None:
    load.default("p_exponent", float(load.model))
    load.default("q_exponent", float(load.model))
    shares = np.broadcast_to(load.shares, 3)
    if not shares.sum():
        raise InputError("shares: all three are zero; give at least one phase a share.")
    load.shares = shares / shares.sum()


def _unit(network: Network, unit: Unit) -> None:
    unit.is_ac = is_ac = network.system(unit) == System.AC
    if unit.control not in (allowed := unit.ac_controls if is_ac else unit.dc_controls):
        choices = ", ".join(unit.control_names(allowed))
        raise InputError(f"control: '{unit.control.name.lower()}' does not fit this unit; choose from {choices}.")
    if bridge := sorted(unit.given & {"e", "e_abc"}):
        raise InputError(f"{bridge[0]}: a controller drives this; name a signal for it, or leave it out.")
    _bridge(network, unit)
    _limits(network, unit, is_ac)
    if unit.control == Control.DROOP:
        (_ac_droop if is_ac else _dc_droop)(network, unit)
    elif gains := sorted(unit.given & {"droop", "p_droop", "f_droop", "virtual_resistance", "virtual_inductance"}):
        raise InputError(f'{gains[0]}: this needs control = "droop"; add that, or remove it.')
    unit.default("p_set", unit.rating if isinstance(unit, Solar | Wind) and unit.control != Control.DROOP else 0.0)
    unit.default("v_set", network.nominal_voltage(unit))
    unit.default("f_set", network.frequency)
    for gain in ("droop", "f_droop", "q_droop"):
        unit.default(gain, 0.0)
    if unit.v_set <= 0:
        raise InputError("v_set: it must be above 0 V.")
    _filter(network, unit, is_ac)


def _bridge(network: Network, unit: Unit) -> None:
    if unit.control == Control.SLACK and (
        keys := sorted(unit.given & {*MODULATOR_KEYS, "phases", "duty", "duty_abc", "blocked"})
    ):
        raise InputError(f"{keys[0]}: a slack is an ideal source, and has no bridge; remove this, or change `control`.")
    if unit.is_single_phase and (unit.control != Control.POWER or unit.wires == 3):
        raise InputError('phases: a single-phase unit needs control = "power", and the neutral, so not wires = 3.')
    if unit.modulation == Modulation.SPACE_VECTOR and unit.wires != 3:
        raise InputError("modulation: its common-mode voltage would drive current into the neutral; add wires = 3.")
    if unit.has_modulator and len(unit.buses) == 1:
        if unit.bridge == Bridge.SWITCHED:
            unit.default("dc_voltage", _DC_LINK_PU * network.nominal_voltage(unit))
        if math.isnan(unit.dc_voltage):
            raise InputError("dc_voltage: missing; an averaged bridge needs it for its modulation.")


def _limits(network: Network, unit: Unit, is_ac: bool) -> None:
    unit.default("rating", max((abs(p) for p in (unit.p_max, unit.p_min) if abs(p) > 0), default=UNLIMITED))
    if isinstance(unit, Solar | Wind) and math.isinf(unit.rating):
        raise InputError("rating: missing; give it its rated power.")
    absorbs = isinstance(unit, Battery | Converter | DcConverter | Grid) or (
        unit.control == Control.SLACK and math.isinf(unit.rating)
    )
    unit.default("p_max", unit.rating)
    unit.default("p_min", -unit.rating if absorbs else 0.0)
    unit.default("q_max", unit.rating)
    unit.default("q_min", -unit.rating)
    rated_current = unit.rating / network.nominal_voltage(unit) / (math.sqrt(3) if is_ac else 1)
    unit.default("current_limit", _OVERCURRENT * rated_current * (3 if unit.is_single_phase else 1))
    unit.require_order("p_min", "p_max")
    unit.require_order("q_min", "q_max")


def _gain(unit: Unit, key: str, band: float, span: float) -> float:
    """The droop that uses up a band over a span of output [Said 2016, eq. 5.11, 5.12 and 5.18]."""
    if not (band > 0 and 0 < span < math.inf):
        raise InputError(f"{key}: missing, and its limits give no default; give it this gain, or a rating.")
    return band / span


def _dc_droop(network: Network, unit: Unit) -> None:
    if math.isnan(unit.droop) and not unit.p_droop:
        bus, poles, voltage = network.buses[unit.bus], network.poles(unit), network.nominal_voltage(unit)
        unit.droop = _gain(unit, "droop", poles * (bus.v_max - bus.v_min), (unit.p_max - unit.p_min) / voltage)
        unit.default("v_set", poles * bus.v_max + unit.droop * unit.p_min / voltage)


def _ac_droop(network: Network, unit: Unit) -> None:
    bus = network.buses[unit.bus]
    if math.isnan(unit.f_droop):
        unit.f_droop = _gain(unit, "f_droop", network.f_max - network.f_min, unit.p_max - unit.p_min)
        unit.default("f_set", network.f_max + unit.f_droop * unit.p_min)
    if math.isnan(unit.q_droop):
        unit.q_droop = _gain(unit, "q_droop", bus.v_max - bus.v_min, unit.q_max - unit.q_min)
        unit.default("v_set", bus.v_max + unit.q_droop * unit.q_min)


def _filter(network: Network, unit: Unit, is_ac: bool) -> None:
    rating = unit.rating if math.isfinite(unit.rating) else network.base_power
    impedance = inductor_side = network.nominal_voltage(unit) ** 2 / rating / (3 if unit.is_single_phase else 1)
    if isinstance(unit, DcConverter) and unit.is_boost:
        inductor_side = network.nominal_voltage(unit, 1) ** 2 / rating
    ac_time_s = _AC_FILTER_PU / (2 * math.pi * network.frequency)
    unit.default("filter_inductance", inductor_side * (ac_time_s if is_ac else _DC_INDUCTOR_S))
    unit.default("filter_capacitance", (ac_time_s if is_ac else DC_CAPACITOR_S) / impedance)
    unit.default("filter_resistance", 0.005 * inductor_side)
