"""What a converter takes is what it gives and loses."""

import numpy as np
import pytest

from tests.networks import line, scenario_of, trace


@pytest.mark.parametrize("source", [400, 100], ids=["buck", "boost"])
@pytest.mark.parametrize("synchronous", [True, False])
@pytest.mark.parametrize("duty", [0.4, 0.337])
def test_a_lightly_loaded_half_bridge_balances(source, synchronous, duty):
    stage = {"bus": "b", "source_bus": "a", "rating": 2e4, "control": "voltage", "bridge": "switched"}
    stage |= {"filter_inductance": 1e-3, "filter_resistance": 0.05, "filter_capacitance": 3e-5}
    scenario = scenario_of(
        0.3,
        network={"type": "dc"},
        buses={"a": {"voltage": source}, "b": {"voltage": 200}},
        grids={"supply": {"bus": "a"}},
        shunts={"heater": {"bus": "b", "resistance": 200}},
        dc_converters={"stage": stage | {"synchronous": synchronous, "duty": duty}},
    )
    signals = "stage.p", "stage.loss", "stage.p_dc", "supply.p", "stage.i", "stage.v_samples"
    p, loss, p_dc, supplied, i, v = (wave[-500:] for wave in trace(scenario, *signals))
    assert p.mean() == pytest.approx((v**2).mean() / 200, rel=5e-4)
    assert i.mean() == pytest.approx(v.mean() / 200, rel=5e-4)
    assert (p + loss).mean() == pytest.approx(p_dc.mean(), rel=5e-4)
    assert supplied.mean() == pytest.approx(p_dc.mean(), rel=5e-4)


def test_an_mmcs_loss_closes_its_energy_balance():
    arms = {"n": 12, "capacitance": 2e-3, "arm_inductance": 6e-3, "ac_inductance": 6e-3}
    losses = {"arm_resistance": 0.1, "ac_resistance": 0.05, "loss_fixed": 3e3}
    scenario = scenario_of(
        0.3,
        1e-5,
        buses={"far": {"voltage": 1e4}, "ac": {"voltage": 1e4}, "dc": {"type": "dc", "voltage": 2e4}},
        grids={"mains": {"bus": "far"}, "pole": {"bus": "dc"}},
        lines={"tie": line("far", "ac", 0.1, 3e-3)},
        mmcs={"unit": {"ac_bus": "ac", "dc_bus": "dc", "rating": 5e6, "p_set": 3e6} | arms | losses},
        controls={"inner": {"kind": "mmc_mpc", "period": 1e-4}},
    )
    signals = "unit.p", "unit.p_dc", "unit.loss", "tie.loss", "network.loss", "unit.v_cap", "unit.i_arm"
    p, p_dc, loss, tie, total, v_cap, i_arm = (wave[-20001:] for wave in trace(scenario, *signals))
    i_ac = i_arm[:, :3] - i_arm[:, 3:]
    stored = 1e-3 * (v_cap**2).sum(axis=(1, 2)) + 3e-3 * ((i_arm**2).sum(axis=1) + (i_ac**2).sum(axis=1))
    assert (p_dc - p).mean() - (stored[-1] - stored[0]) / 0.2 == pytest.approx(loss.mean(), rel=0.005)
    assert np.allclose(total, loss + tie)
