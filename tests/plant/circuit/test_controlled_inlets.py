"""No way of setting an inlet removes a unit's controller, or loses a set-point, without a word."""

import numpy as np
import pytest

from gridstep_core.errors import InputError
from tests.networks import scenario_of, trace

LINK = {"ac_bus": "ac", "dc_bus": "dc", "control": "power"}
UNITS = {
    "inverter": ("generators", {"bus": "ac"}),
    "with rails": ("batteries", {"bus": "ac", "capacity": 1e9, "dc_voltage": 800}),
    "single phase": ("solar", {"bus": "ac", "phases": "b", "dc_voltage": 800}),
    "dc": ("generators", {"bus": "dc", "dc_voltage": 1600}),
    "converter": ("converters", LINK | {"modulation": "sine"}),
    "buck": ("dc_converters", {"bus": "low", "source_bus": "dc"}),
    "mmc": ("mmcs", LINK | {"n": 4}),
}
SOURCE = """
import numpy as np
from gridstep import Block, Floats, outlet, param

class Wave(Block):
    kind = "wave"
    start: float = param("s", "Time before which it gives nothing", default=0.0)
    e_abc: Floats = outlet("V", "Voltages", shape=3)
    e: float = outlet("V", "Voltage")
    duty_abc: Floats = outlet("", "Overmodulated duty ratios", shape=3)

    def step(self):
        for k in range(3 if self.t >= self.start else 0):
            wave = np.cos(2 * np.pi * (50 * (self.t + self.dt + self.delay) - k / 3))
            self.e, self.e_abc[k], self.duty_abc[k] = 700.0, 300 * wave, 0.5 + 0.55 * wave

class Duty(Block):
    kind = "fixed_duty"
    duty: float = outlet("", "Duty ratio")

    def step(self):
        self.duty = 0.5
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("blocks") / "source.py"
    path.write_text(SOURCE)
    return str(path)


def site(kind=None, unit=None, grids=None, duration=0.1, tunable=(), **tables):
    buses = {"ac": {"voltage": 400}, "dc": {"type": "dc", "voltage": 800}, "low": {"type": "dc", "voltage": 400}}
    grids = {f"{bus}_grid": {"bus": bus} | (grids or {}).get(bus, {}) for bus in buses}
    if kind:
        section, usual = UNITS[kind]
        tables[section] = {"unit": usual | {"rating": 1e5} | (unit or {})}
    run = {"step": 1e-4, "duration": duration, "tunable": list(tunable)}
    return scenario_of(duration, run=run, buses=buses, grids=grids, **tables)


def controllers(scenario):
    return scenario.assembly.tasks.keys() - {"network"}


def ways_to_set(reference, value, tmp_path):
    (tmp_path / "late.csv").write_text(f"t,x\n0.05,{value}\n1,{value}\n")
    change = {"set": {reference: value}}
    yield {"events": {"late": {"at": 0.05} | change}}
    yield {"events": {"never": {"at": 5} | change}}
    yield {"events": {"waiting": {"when": {"signal": "ac.v", "below": 1}} | change}}
    yield {"tunable": [reference]}
    if "[" in reference:
        yield {"events": {"first": {"at": 0} | change}}
        yield {"profiles": {"part": {"signal": reference, "file": str(tmp_path / "late.csv"), "column": "x"}}}


@pytest.mark.parametrize("kind", UNITS)
def test_a_controller_stays_unless_the_scenario_is_refused_or_warned_of(kind, tmp_path):
    usual = site(kind)
    inlets = {wire.target.name: wire.target for wire in usual.assembly.tasks["network"].wires}
    inlets |= {name: s for name, s in usual.assembly.signals.items() if name in ("unit.duty", "unit.duty_abc")}
    assert controllers(usual) and inlets
    for name, inlet in inlets.items():
        for reference in {name, inlet.elements()[0].name}:
            for tables in ways_to_set(reference, 1, tmp_path):
                try:
                    scenario = site(kind, **tables)
                except InputError as refusal:
                    assert "for the whole run or not at all" in str(refusal) and "\n" not in str(refusal)
                    continue
                is_warned = any("runs without the controller" in warning for warning in scenario.warnings)
                assert (controllers(scenario) == controllers(usual)) != is_warned, (reference, tables)


def test_a_script_that_stands_in_for_the_controller_from_a_first_value_gets_no_warning():
    scenario = site("inverter", tunable=["unit.e_abc"], events={"first": {"at": 0, "set": {"unit.e_abc": 0}}})
    assert not controllers(scenario) and not scenario.warnings


def test_an_mmc_with_a_first_reference_follows_its_events():
    events = {"less": {"at": 0.05, "set": {"unit.p_ref": 2e4, "unit.q_ref": 0}}}
    scenario = site("mmc", {"p_ref": 6e4, "n": 20}, duration=0.2, events=events)
    assert trace(scenario, "unit.p")[0][-400:].mean() == pytest.approx(2e4, rel=0.05) and not scenario.warnings


@pytest.mark.parametrize(
    ("kind", "command"),
    [("buck", "duty"), ("with rails", "duty_abc"), ("mmc", "p_ref"), ("mmc", "gates")],
)
def test_a_change_of_a_set_point_that_no_controller_reads_is_warned_of(kind, command):
    events = {"more": {"at": 0.05, "set": {"unit.p_set": 2e4}}}
    assert not site(kind, events=events).warnings and not site(kind, {command: 1, "p_set": 1e4}).warnings
    (warning,) = site(kind, {command: 1}, events=events).warnings
    assert "p_set: this has no effect after the start" in warning


def sinusoids(amplitudes):
    return np.array(amplitudes)[:, None] * np.cos(2 * np.pi * (50e-4 * np.arange(1000)[:, None] - np.arange(3) / 3))


def driven_grids(source, events=None, **block):
    grids = {"ac": {"e_abc": "wave.e_abc"}, "dc": {"e": "wave.e"}}
    return site(grids=grids, blocks={"wave": {"kind": "wave", "file": source} | block}, events=events or {})


@pytest.mark.parametrize("steps", [0, 1, 400])
def test_a_grid_keeps_its_own_voltage_during_a_blocks_delay(source, steps):
    scenario, is_own = driven_grids(source, delay=steps * 1e-4), np.arange(1000) <= steps
    ac, dc = trace(scenario, "ac.v_abc", "dc.v")
    assert ac == pytest.approx(sinusoids(np.where(is_own, 400 * np.sqrt(2 / 3), 300)), abs=0.01)
    assert dc.ravel() == pytest.approx(np.where(is_own, 800, 700), abs=0.01)
    assert not scenario.warnings and not scenario.extensions[0].notes()


def test_zeros_at_first_and_set_points_of_a_driven_grid_are_warned_of(source):
    scenario = driven_grids(source, {"slow": {"at": 0.05, "set": {"ac_grid.f_set": 49}}}, start=0.02)
    assert "f_set: this has no effect after the start" in scenario.warnings[0]
    trace(scenario, "ac.v")
    assert ["was dead for 20 ms" in note for note in scenario.extensions[0].notes()] == [True, True]


def test_before_a_late_recording_a_grid_keeps_its_voltage_and_a_bridge_is_warned_of(tmp_path):
    expected = sinusoids(np.full(1000, 400 * np.sqrt(2 / 3)))
    expected[501:, 0] = 100
    (tmp_path / "late.csv").write_text("t,x\n0.05,100\n0.1,100\n")
    profile = {"file": str(tmp_path / "late.csv"), "column": "x"}
    scenario = site(profiles={"a": profile | {"signal": "ac_grid.e_abc[0]"}})
    assert trace(scenario, "ac.v_abc")[0] == pytest.approx(expected, abs=0.01) and not scenario.warnings
    assert "starts at 50 ms" in site("inverter", profiles={"a": profile | {"signal": "unit.e_abc"}}).warnings[0]


def test_a_duty_controller_without_units_goes_to_the_bridges_alone(source):
    scenario = site("buck", controls={"mine": {"kind": "fixed_duty", "file": source}})
    assert controllers(scenario) == {"mine_unit"} and not scenario.warnings


def test_a_voltage_controller_without_units_keeps_its_block_at_the_grid_and_leaves_the_grid_alone(source):
    """So it was in the first release, whose grids ignored `e_abc`."""
    tables = {"buses": {"ac": {"voltage": 400}}, "grids": {"mains": {"bus": "ac"}}}
    tables |= {"generators": {"unit": {"bus": "ac", "rating": 1e5, "control": "power"}}}
    scenario = scenario_of(0.05, controls={"mine": {"kind": "wave", "file": source}}, **tables)
    assert controllers(scenario) == {"mine_unit", "mine_mains"}
    assert any("e_abc does not drive the grid mains" in warning for warning in scenario.warnings)
    assert trace(scenario, "ac.v")[0] == pytest.approx(400, rel=1e-4)


def test_duty_ratios_beyond_the_rails_get_the_note_of_saturation(source):
    unit, blocks = {"duty_abc": "wave.duty_abc", "dc_voltage": 660}, {"wave": {"kind": "wave", "file": source}}
    scenario = site("with rails", unit, duration=0.15, blocks=blocks)
    trace(scenario, "unit.p")
    assert "limit of its DC voltage" in scenario.extensions[0].notes()[0]
