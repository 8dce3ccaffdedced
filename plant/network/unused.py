"""Which fields of an element have no effect on a plant. Each reason continues "this has no effect ..."."""

from __future__ import annotations

from collections.abc import Collection

from plant.network.control_modes import (
    Control,
    follows_power_set_points,
    forms_grid,
    holds_frequency,
    regulates_voltage,
)
from plant.network.dc_converter import DcConverter
from plant.network.element import Element, System
from plant.network.genset import Genset
from plant.network.mmc import LOSS_KEYS, MmcStation
from plant.network.model import Network
from plant.network.passive import NEUTRAL_KEYS, ZERO_SEQUENCE_KEYS, Bus, Line, Load, Shunt, Transformer
from plant.network.units import FILTER_KEYS, WAVEFORM_KEYS, Bridge, Converter, Unit

IN_A_RUN = "on a run without dispatch, agents or a study"
_UNDER_CONTROL = "under control = "
FOR_SUPERVISORS = (IN_A_RUN, _UNDER_CONTROL)  # the plant ignores these fields, but a supervisor may read them
ON_STEADY_PLANT = 'on the quasi-static plant, which is balanced and has no dynamics; use plant = "circuit"'
_GIVEN_VOLTAGES = "while the source is given its voltages; remove one of the two"
_SET_POINTS = ("p_set", "q_set", "i_set", "v_set", "f_set", "v_dc_set", "v_shift", "f_shift", "p_ref", "q_ref")
_DISPATCH_KEYS = (
    *("limit", "angle_min", "angle_max", "vital", "power_min", "value_linear", "value_quadratic"),
    *("cost_fixed", "cost_linear", "cost_quadratic"),
)


def why_absent(element: Element, on_circuit: bool) -> str:
    """Why an inlet of its kind is no signal of this element."""
    if not on_circuit:
        return 'the quasi-static plant has no waveforms; use plant = "circuit".'
    if isinstance(element, Unit) and not element.has_bridge:
        return "this unit has no bridge; remove this, or change its `control`."
    key = 'modulation = "sine"' if isinstance(element, Converter) else "a dc_voltage"
    return f'only a bridge with DC rails has this; give the unit {key}, or bridge = "switched".'


def why_unused(network: Network, element: Element, key: str, on_circuit: bool, driven: Collection[str]) -> str:
    """The reason, or "" if the field has an effect. `driven` has every field that the scenario sets, as NAME.FIELD."""
    is_ac = network.system(element) == System.AC
    if key in _DISPATCH_KEYS or (key == "current_limit" and isinstance(element, Line)):
        return IN_A_RUN
    if isinstance(element, Bus) and key in ("v_min", "v_max"):
        users = (unit for unit in network.units if unit.control == Control.DROOP or isinstance(unit, Converter))
        return "" if any(element.bus in unit.buses for unit in users) else IN_A_RUN
    if isinstance(element, Line | Shunt):
        return _passive(element, key, on_circuit, is_ac)
    if isinstance(element, Load):
        return _load(element, key, on_circuit, is_ac)
    if isinstance(element, Unit):
        steady = not on_circuit and _is_dynamic(element, key)
        return (
            ON_STEADY_PLANT if steady else _control(network, element, key, on_circuit) or _bridge(element, key, driven)
        )
    return ""


def why_change_unused(element: Element, key: str, driven: Collection[str]) -> str:
    """The reason why the circuit ignores a change of a field that no block reads, or "" if it does not."""
    if not (isinstance(element, Unit) and key in _SET_POINTS):
        return ""
    if element.has_bridge or element.own_controller:
        return "after the start, as no controller of the unit reads it; remove this, or what takes that one's place"
    return f"after the start, {_GIVEN_VOLTAGES}" if _is_given_voltages(element, driven) else ""


def _is_given_voltages(unit: Unit, driven: Collection[str]) -> bool:
    return unit.control == Control.SLACK and (f"{unit.name}.e" in driven or f"{unit.name}.e_abc" in driven)


def _passive(element: Line | Shunt, key: str, on_circuit: bool, is_ac: bool) -> str:
    is_return_path = key in (*NEUTRAL_KEYS, *ZERO_SEQUENCE_KEYS)
    if not on_circuit and (is_return_path if is_ac else key.endswith(("inductance", "capacitance"))):
        return ON_STEADY_PLANT
    if isinstance(element, Transformer) and is_return_path and not any(element.windings[1:]):
        return "with a vector group that gives the zero sequence no path; check it, or give a zero-sequence impedance"
    return ""


def _load(load: Load, key: str, on_circuit: bool, is_ac: bool) -> str:
    if key == "response" and not on_circuit:
        return ON_STEADY_PLANT
    if key == "response" and load.p_exponent == 2 and (load.q_exponent == 2 or not is_ac):
        return "on a constant impedance; remove it, or change `model`"
    if key == "model" and {"p_exponent", *("q_exponent",) * is_ac} <= load.given:
        return "beside the exponents, which overrule it; remove one"
    return ""


def _is_dynamic(unit: Unit, key: str) -> bool:
    if key == "filter_resistance" and isinstance(unit, DcConverter):
        return False
    if key in LOSS_KEYS and isinstance(unit, MmcStation):
        return False
    return key in (*unit.model_fields, *FILTER_KEYS, "dc_capacitance", "wires") or (
        key == "current_limit" and unit.is_ac
    )


def _control(network: Network, unit: Unit, key: str, on_circuit: bool) -> str:
    control, is_ac = unit.control, unit.is_ac
    has_droop_in_p = control == Control.DROOP and (is_ac or unit.p_droop > 0)
    # The circuit's ideal sources and isochronous inverters hold their voltage whatever they give.
    droops_in_q = not (on_circuit and holds_frequency(unit)) or isinstance(unit, Genset)
    is_used = {
        "p_set": follows_power_set_points(unit) or has_droop_in_p or (control == Control.VOLTAGE and is_ac),
        "q_set": not regulates_voltage(unit) or (unit.q_droop > 0 and droops_in_q),
        "i_set": control == Control.CURRENT or (control == Control.DROOP and unit.droop > 0),
        "v_set": regulates_voltage(unit) or unit.q_droop > 0,
        "f_set": forms_grid(unit),
        "v_dc_set": control == Control.DC_SLACK,
        "angle": holds_frequency(unit),
        **dict.fromkeys(("q_min", "q_max"), control == Control.SLACK or not holds_frequency(unit)),
        **dict.fromkeys((*FILTER_KEYS, "current_limit"), control != Control.SLACK),
    }.get(key.replace("_shift", "_set"), True)
    if key == "q_droop" and not droops_in_q:
        return "after the start, as the circuit holds such a unit at its v_set; remove it, or put a line in front"
    if not is_used:
        return f'{_UNDER_CONTROL}"{control.name.lower()}"; change one of them'
    if key == "pole" and network.buses[unit.buses[-1]].type != System.BIPOLAR:
        return "on a DC bus that is not bipolar; remove it"
    return ""


def _bridge(unit: Unit, key: str, driven: Collection[str]) -> str:
    if key in ("switching_frequency", "dead_time", "synchronous") and unit.bridge != Bridge.SWITCHED:
        return 'on an averaged bridge, which conducts continuously and has no edges; it needs bridge = "switched"'
    has_duty = f"{unit.name}.duty" in driven or f"{unit.name}.duty_abc" in driven
    if has_duty and (key in ("e", "e_abc") or (key == "modulation" and unit.modulation)):
        return "while duty ratios drive the bridge; remove one of the two"
    if _is_given_voltages(unit, driven) and key in (*WAVEFORM_KEYS, "v_shift", "f_shift"):
        return _GIVEN_VOLTAGES
    if isinstance(unit, Genset):
        if key == "x_zero" and unit.wires == 3:
            return "without a neutral; remove it, or give wires = 4"
        if key == "t_q_transient" and unit.x_q_transient == unit.x_q:
            return "without a transient winding on the q axis; give an x_q_transient below x_q"
    return ""
