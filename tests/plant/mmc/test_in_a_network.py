"""The MMC of a network against the block `mmc`, which has an integrator of its own, and against its energy."""

import numpy as np
import pytest

from gridstep_core.errors import InputError
from tests.networks import line, scenario_of, trace

ARMS = {"n": 20, "capacitance": 3e-3, "arm_inductance": 15e-3, "arm_resistance": 0.5, "ac_inductance": 15e-3}


def station(duration, mmc=None, **tables):
    usual = {
        "buses": {"ac": {"voltage": 30e3}, "dc": {"type": "dc", "voltage": 60e3}},
        "grids": {"mains": {"bus": "ac"}, "pole": {"bus": "dc"}},
        "mmcs": {"unit": {"ac_bus": "ac", "dc_bus": "dc", "rating": 2e7} | ARMS | (mmc or {})},
    }
    return scenario_of(duration, **(usual | tables))


def twin(**keys):
    """The block, on the same stiff sources."""
    grid = {"v_dc": 60e3, "grid_voltage": 30e3 * np.sqrt(2), "frequency": 50, "grid_phase": np.pi / 2}
    return {"twin": {"kind": "mmc"} | ARMS | grid | keys}


@pytest.mark.parametrize(("wires", "neutral"), [(3, "floating"), (4, "grounded")])
def test_under_the_same_gates_it_gives_the_blocks_currents(wires, neutral):
    control = {"kind": "mmc_mpc", "connect": "twin", "reference": "pll", "current_limit": 700, "p_ref": 1.5e7}
    scenario = station(
        0.3, {"wires": wires, "gates": "mpc.gates"}, blocks=twin(neutral=neutral, connect="mpc") | {"mpc": control}
    )
    keys = ("i_arm", "v_cap", "submodule_switching_frequency")
    waves = trace(scenario, *(f"{name}.{key}" for name in ("unit", "twin") for key in keys))
    ours, theirs = waves[:3], waves[3:]
    assert np.abs(ours[0] - theirs[0])[2000:].max() < 0.01 * np.abs(theirs[0][2000:]).max()
    assert np.abs(ours[1] - theirs[1])[2000:].max() < 2e-3 * 3000
    assert ours[2][-1] == pytest.approx(theirs[2][-1], rel=0.01)


def test_blocked_it_charges_through_its_diodes_as_the_block_does():
    state = {"precharge": 0.3, "blocked": True}
    blocks = twin(neutral="floating", gates=False, **state)
    scenario = station(0.1, state | {"gates": False}, blocks=blocks)
    ours, theirs = trace(scenario, "unit.v_cap", "twin.v_cap")
    assert ours[-1].mean() > 2000 and ours[-1] == pytest.approx(theirs[-1], rel=0.02)  # it starts a step earlier


def test_its_switching_frequency_counts_insertions_and_it_conserves_energy():
    scenario = station(
        0.2,
        {"p_set": 1.5e7, "tolerance": 0},
        buses={"far": {"voltage": 30e3}, "ac": {"voltage": 30e3}, "dc": {"type": "dc", "voltage": 60e3}},
        grids={"mains": {"bus": "far"}, "pole": {"bus": "dc"}},
        lines={"tie": line("far", "ac", 0.4, 0.012)},
        events={"sag": {"at": 0.05, "set": {"mains.magnitude": [1, 0.7, 1], "unit.q_set": 5e6}}},
    )
    signals = "unit.gates", "unit.submodule_switching_frequency", "unit.v_cap", "unit.i_arm", "ac.v_abc", "unit.p_dc"
    gates, frequency, v_cap, i_arm, v, p_dc = trace(scenario, *signals)
    assert frequency[-1] == pytest.approx((np.diff(gates[-500:], axis=0) > 0).mean() / 1e-4, rel=0.1)

    i_ac = i_arm[:, :3] - i_arm[:, 3:]
    stored = 1.5e-3 * (v_cap**2).sum(axis=(1, 2)) + 7.5e-3 * ((i_arm**2).sum(axis=1) + (i_ac**2).sum(axis=1))
    kept = np.trapezoid(p_dc - (v * i_ac).sum(axis=1) - 0.5 * (i_arm**2).sum(axis=1), dx=1e-4)
    assert abs(stored[-1] - stored[0] - kept) < 1e-3 * np.trapezoid(p_dc, dx=1e-4)


def test_its_controller_can_be_tuned_and_no_other_fits():
    scenario = station(0.01, controls={"inner": {"kind": "mmc_mpc", "algorithm": 1}})
    assert {
        "inner_unit",
        "outer_unit",
    } <= scenario.assembly.tasks.keys() and "primary_unit" not in scenario.assembly.tasks
    with pytest.raises(InputError, match="use mmc_mpc"):
        station(0.01, controls={"inner": {"kind": "interlinking", "units": ["unit"]}})


@pytest.mark.parametrize("target", ["unit.blocked", "primary_unit.enable"])
def test_an_event_or_its_controller_blocks_it_and_it_resumes(target):
    blocks = target.endswith("blocked")
    events = {"off": {"at": 0.1, "set": {target: blocks}}, "on": {"at": 0.3, "set": {target: not blocks}}}
    events["idle"] = {"at": 0.6, "set": {"unit.blocked": False}}
    p, i, v = trace(station(0.5, {"p_set": 1.5e7}, events=events), "unit.p", "unit.i_arm", "unit.v_cap")
    assert np.abs(i[1200:3000]).max() < 0.1  # the DC voltage is above the AC peak, so no diode conducts
    assert np.abs(i[3000:]).max() < 1.5 * np.abs(i[:1000]).max() and np.abs(v / 3000 - 1).max() < 0.15
    assert p[-1000:].mean() == pytest.approx(1.5e7, rel=0.01)


def test_offline_no_submodule_switches():
    events = {"trip": {"at": 0.03, "set": {"unit.online": False}}}
    (frequency,) = trace(station(0.08, {"p_set": 1.5e7}, events=events), "unit.submodule_switching_frequency")
    assert frequency[250] > 100 and not frequency[-300:].any()


@pytest.mark.parametrize(("p_set", "q_set"), [(1.5e7, 0), (-1.2e7, 8e6), (0, -1e7)])
def test_the_power_flow_has_the_loss_of_the_circuit(p_set, q_set):
    mmc = {"p_set": p_set, "q_set": q_set, "ac_resistance": 0.2, "loss_fixed": 2e4}
    (loss,) = trace(station(0.4, mmc), "unit.loss")
    steady = station(1e-3, mmc, network={"plant": "quasi_static"})
    assert not any("resistance" in warning for warning in steady.warnings)
    flow_loss, total, supplied = (wave[-1] for wave in trace(steady, "unit.loss", "network.loss", "pole.p"))
    assert flow_loss == pytest.approx(loss[-2000:].mean(), rel=0.01)
    assert [total, supplied - p_set] == pytest.approx([flow_loss] * 2, rel=1e-6)
