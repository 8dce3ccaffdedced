"""Every field of every element changes the result on each plant, or is refused, or is warned of."""

import copy

import numpy as np
import pytest

from gridstep_core.errors import Fault, InputError
from gridstep_core.fields import Role
from plant.network.model import ELEMENTS
from tests.networks import line, network_in, scenario_of, trace

# Values that bite: a limit must bind. Any other field is raised by three tenths.
CHANGES = {
    **{"closed": False, "online": False, "grounded": True, "vital": True, "blocked": True, "synchronous": False},
    **{
        "gates": True,
        "bypassed": True,
        "blocked_by_control": True,
        "type": "bipolar",
        "pole": "negative",
        "model": "current",
        "control": "current",
    },
    **{"wires": 3, "phases": "b", "bridge": "switched", "modulation": "sine", "vector_group": "Dyn5", "n": 6},
    **{"p_min": 2.2e4, "p_max": 1e3, "q_min": 1.5e4, "q_max": -1.5e4, "current_limit": 2, "rating": 9e3},
    **{"soc_min": 0.5, "soc_max": 0.4, "cut_in_speed": 9, "cut_out_speed": 7.5, "field_ceiling": 1.05},
    **{"shares": [2, 1, 1], "magnitude": 0.9, "phase": 0.1, "harmonics": {"5": 0.05}, "i_injected": 1, "duty": 0.3},
    **{
        "duty_abc": 0.4,
        "f_set": 50.05,
        "f_shift": 0.05,
        "v_set": 402,
        "v_shift": 2,
        "v_dc_set": 810,
        "dc_voltage": 380,
    },
    **{"efficiency": 0.9, "switching_frequency": 5e3, "dead_time": 2e-6, "x_q_transient": 0.5, "tap": 1.02},
    **{"v_min": 300, "v_dc_min": 700, "engine_braking": 0, "precharge": 0.95, "p_ref": 1e3, "q_ref": 1e3},
}
FROM_ZERO = {"W": 1e3, "var": 1e3, "ohm": 0.02, "H": 1e-4, "F": 1e-5, "V/W": 1e-4, "V/var": 1e-3, "Hz/W": 1e-5}
ITERATION_ONLY = {"v_start", "angle_start"}  # they choose among a power flow's solutions, and these grids have one
AC, DC = {"bus": "ac", "rating": 5e4}, {"bus": "dc", "rating": 5e4}
LINK = {"ac_bus": "ac", "dc_bus": "high", "rating": 5e4}
SERIES = {"resistance": 0.05, "inductance": 2e-4}
DROOP = {"control": "droop", "p_set": 2e4, "q_droop": 1e-3, "f_droop": 2e-5}

# The element, and the keys to try: all, some, or all "but" some. A subclass need only try its own.
CASES = {
    "AC bus": ("buses", {}, ""),
    "bipolar bus": ("buses", {"type": "bipolar"}, "grounded i_injected"),
    "AC line": ("lines", {"from": "ac_source", "to": "ac"} | SERIES, ""),
    "DC line": ("lines", {"from": "dc_source", "to": "dc"} | SERIES, ""),
    "bipolar line": (
        "lines",
        {"from": "poles_source", "to": "poles"} | SERIES,
        "neutral_resistance neutral_inductance",
    ),
    "transformer": ("transformers", {"from": "ac_source", "to": "ac"} | SERIES, ""),
    "delta transformer": (
        "transformers",
        {"from": "ac_source", "to": "ac", "vector_group": "Dd0"} | SERIES,
        "neutral_resistance",
    ),
    "breaker": ("breakers", {"from": "ac_source", "to": "ac"} | SERIES, "closed resistance"),
    "AC shunt": ("shunts", {"bus": "ac", "resistance": 20, "inductance": 0.1}, ""),
    "DC shunt": ("shunts", {"bus": "poles", "resistance": 20}, ""),
    "short": ("shorts", {"bus": "ac", "resistance": 20, "inductance": 0.1, "closed": True}, ""),
    "AC load": ("loads", {"bus": "ac", "power": 1e4, "reactive_power": 3e3}, ""),
    "DC load": ("loads", {"bus": "poles", "power": 1e4}, ""),
    "impedance": ("loads", {"bus": "ac", "power": 1e4, "p_exponent": 2, "q_exponent": 2}, "response model"),
    "AC follower": ("generators", AC | {"p_set": 2e4}, ""),
    "AC droop": ("generators", AC | DROOP, ""),
    "master": ("generators", AC | {"bus": "island", "control": "master"}, ""),
    "switched": (
        "generators",
        AC | {"p_set": 2e4, "bridge": "switched"},
        "dead_time switching_frequency blocked duty_abc",
    ),
    "single-phase": ("solar", AC | {"phases": "a"}, "q_set q_droop q_min current_limit filter_inductance"),
    "DC follower": ("generators", DC | {"p_set": 2e4}, ""),
    "DC droop": ("generators", DC | {"control": "droop", "droop": 0.2, "v_set": 408}, ""),
    "AC grid": ("grids", {"bus": "island"}, "but wires"),
    "unbalanced grid": ("grids", {"bus": "island", "wires": 4}, "wires"),
    "battery": ("batteries", DC | {"capacity": 1e5, "p_set": 2e4}, "capacity soc_initial soc_min soc_max efficiency"),
    "solar": ("solar", DC | {"irradiance": 500}, "irradiance"),
    "wind": ("wind", DC | {"wind_speed": 10, "rated_speed": 7}, "cut_out_speed"),
    "light wind": ("wind", DC | {"wind_speed": 8}, "wind_speed cut_in_speed rated_speed"),
    "converter": ("converters", LINK | {"control": "power", "p_set": 2e4}, ""),
    "DC-DC": ("dc_converters", DC | {"source_bus": "high", "p_min": 0, "p_set": 2e4}, ""),
    "genset": ("gensets", AC | DROOP, "but engine_braking"),
    "motored genset": ("gensets", AC | DROOP | {"p_set": -2e4}, "engine_braking"),
    "MMC": ("mmcs", LINK | {"n": 20, "p_set": 2e4}, ""),
}


KINDS = {kind.section: kind for kind in ELEMENTS}


def keys_of(section, keys):
    listed = set(keys.split())
    return listed if listed and "but" not in listed else set(KINDS[section].keys()) - listed


def tables_with(section, element, plant):
    """The grids that the element touches, each with a source, a load and a disturbance."""
    tables = {"network": {"voltage": 400, "plant": plant}, **{key: {} for key in ("buses", "lines", "grids", "loads")}}
    touched = {
        str(element.get(key, "")).removesuffix("_source") for key in ("bus", "to", "ac_bus", "dc_bus", "source_bus")
    }
    if section == "buses":
        touched = {"poles" if element else "ac"}
    kinds = {
        "ac": {},
        "island": {},
        "dc": {"type": "dc"},
        "high": {"type": "dc", "voltage": 800},
        "poles": {"type": "bipolar"},
    }
    changes = {}
    for name in touched & kinds.keys():
        bus = "it" if section == "buses" else name
        tables["buses"] |= {f"{name}_source": kinds[name], bus: kinds[name]}
        tables["lines"][f"{name}_feeder"] = line(f"{name}_source", bus, 0.1, 3e-4)
        unbalance = (
            {}
            if kinds[name]
            else {"shares": [3 - (section == "grids" and "wires" not in element), 2, 2], "reactive_power": 2e3}
        )
        tables["loads"][f"{name}_load"] = {"bus": bus, "power": 1.5e4, "model": "impedance"} | unbalance
        changes[f"{name}_load.served"] = 1.3
        for pole in ({"pole": "positive"}, {"pole": "negative"}) if name == "poles" else [{}] * (name != "island"):
            tables["grids"][f"{name}_grid{pole.get('pole', '')}"] = {"bus": f"{name}_source"} | pole
    changes |= {"ac_grid.f_set": 49.9} if "ac" in touched else {}
    tables.setdefault(section, {})["it"] = element
    return tables | {"events": {"disturbance": {"at": 1e-3, "set": changes}}}


def outcome(tables):
    """The warnings and notes, and every outlet over time."""
    scenario = scenario_of(0.01, **tables)
    elements = network_in(scenario).elements
    outlets = [
        name
        for name, signal in scenario.assembly.signals.items()
        if signal.field.role is Role.OUTLET and name.partition(".")[0] in elements
    ]
    waves = dict(zip(outlets, trace(scenario, *outlets), strict=True))
    return elements["it"], scenario.warnings + scenario.extensions[0].notes(), waves


def changed_value(element, key):
    value = getattr(element, key)
    if key in CHANGES:
        return {
            "pole": "both" if len(element.buses) == 1 else "negative",
            "wires": 7 - element._values.get("wires", 4),
        }.get(key, CHANGES[key])
    return 1.3 * float(value) if value and np.isfinite(value) else FROM_ZERO.get(element.fields[key].unit, 0.3)


@pytest.mark.parametrize("plant", ["circuit", "quasi_static"])
@pytest.mark.parametrize("case", CASES)
def test_a_field_has_an_effect_or_says_that_it_has_none(case, plant):
    section, table, keys = CASES[case]
    tables = tables_with(section, table, plant)
    element, usual_warnings, usual = outcome(tables)
    silent, falsely_warned = [], []
    for key in sorted(keys_of(section, keys) - ITERATION_ONLY):
        changed = copy.deepcopy(tables)
        changed[section]["it"] = table | {key: changed_value(element, key)}
        if key.endswith("reactance"):
            changed[section]["it"].pop(key.replace("reactance", "inductance"), None)
        try:
            _, warnings, waves = outcome(changed)
        except (InputError, Fault):
            continue
        differs = any(
            name not in waves or wave.shape != waves[name].shape or not np.allclose(wave, waves[name], 1e-7, 1e-7)
            for name, wave in usual.items()
        )
        is_named = any(f"it: {key}" in warning for warning in warnings)
        if not (differs or is_named or set(warnings) - set(usual_warnings)):
            silent.append(key)
        if differs and any(f"it: {key}: this has no effect" in w and "after the start" not in w for w in warnings):
            falsely_warned.append(key)
    assert not silent and not falsely_warned, (silent, falsely_warned)


def test_every_field_of_every_kind_is_tried():
    tried = {KINDS[section].fields[key] for section, _, keys in CASES.values() for key in keys_of(section, keys)}
    assert not [
        (section, key) for section in KINDS for key in keys_of(section, "") if KINDS[section].fields[key] not in tried
    ]


@pytest.mark.parametrize(
    ("plant", "section", "table", "key", "message"),
    [
        ("quasi_static", "grids", {"bus": "island"}, "magnitude", 'use plant = "circuit"'),
        ("quasi_static", "grids", {"bus": "island"}, "e_abc", 'use plant = "circuit"'),
        ("circuit", "grids", {"bus": "island"}, "blocked", "has no bridge"),
        ("circuit", "generators", AC, "duty_abc", "give the unit a dc_voltage"),
    ],
)
def test_an_event_on_an_inlet_that_is_not_there_is_refused_with_the_reason(plant, section, table, key, message):
    tables = tables_with(section, table, plant) | {"events": {"e": {"at": 0, "set": {f"it.{key}": 1}}}}
    with pytest.raises(InputError, match=message):
        scenario_of(0.01, **tables)


@pytest.mark.parametrize(("signal", "message"), [("ac.v_abc", 'use plant = "circuit"'), ("ac.v_mx", "Did you mean")])
def test_a_waveform_that_the_quasi_static_plant_lacks_is_refused_with_the_reason(signal, message):
    with pytest.raises(InputError, match=message):
        scenario_of(0.01, **tables_with("generators", AC, "quasi_static"), record={"signals": [signal]})
