"""No shipped controller winds up while its bridge is blocked."""

import numpy as np
import pytest

from tests.networks import line, scenario_of, trace

BLOCKING = {"off": {"at": 0.05, "set": {"unit.blocked": True}}, "on": {"at": 0.2, "set": {"unit.blocked": False}}}
RAILS = {"bus": "site", "rating": 1e5, "dc_voltage": 800}
STAGE = {"bus": "site", "source_bus": "link", "rating": 1e5}


def blocked_for_a_while(system, section, unit, **tables):
    buses = {"site": {}, "link": {"type": "dc", "voltage": 800}} | tables.pop("buses", {})
    grids = {"supply": {"bus": "link"}} | tables.pop("grids", {})
    tables |= {section: {"unit": unit}, "shunts": {"heater": {"bus": "site", "resistance": 3.2}}}
    return scenario_of(
        0.6, network={"type": system, "voltage": 400}, buses=buses, grids=grids, events=BLOCKING, **tables
    )


@pytest.mark.parametrize(
    ("system", "section", "unit", "controls"),
    [
        ("ac", "generators", RAILS | {"control": "master"}, {}),
        ("ac", "generators", RAILS | {"control": "droop"}, {}),
        ("ac", "generators", RAILS | {"control": "droop"}, {"inner": {"kind": "vsm"}}),
        ("dc", "generators", RAILS | {"control": "voltage"}, {}),
        ("dc", "dc_converters", STAGE | {"control": "voltage"}, {}),
    ],
    ids=["master", "droop", "vsm", "dc", "buck"],
)
def test_a_unit_that_forms_its_bus_brings_it_back_without_overvoltage(system, section, unit, controls):
    (v,) = trace(blocked_for_a_while(system, section, unit, controls=controls), "site.v")
    assert v[1990] < 20 and v[2000:].max() < 1.12 * v[0]
    assert v[3000:] == pytest.approx(v[0].item(), rel=0.02)


@pytest.mark.parametrize(
    "unit",
    [{}, {"control": "voltage"}, {"control": "slave"}, {"control": "droop", "f_set": 50}, {"phases": "a"}],
    ids=str,
)
def test_a_unit_on_a_grid_resumes_without_a_surge(unit):
    grid = {"buses": {"far": {}}, "grids": {"mains": {"bus": "far"}}, "lines": {"tie": line("far", "site", 0.03, 3e-4)}}
    (i,) = trace(blocked_for_a_while("ac", "generators", RAILS | {"p_set": 4e4} | unit, **grid), "unit.i_bridge_abc")
    assert np.abs(i[2000:]).max() < 1.3 * np.abs(i[:500]).max()
    assert np.abs(i[-200:]).max() == pytest.approx(np.abs(i[300:500]).max(), rel=0.1)
