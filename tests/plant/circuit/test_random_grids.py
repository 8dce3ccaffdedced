"""Any topology works: under the default controllers, the circuit settles where the power flow says."""

import numpy as np
import pytest

from plant.powerflow.flow import PowerFlow
from tests.networks import network_in, random_microgrid, scenario_of, trace


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("system", ["dc", "bipolar", "ac", "hybrid"])
def test_starts_and_settles_on_the_power_flow(system, seed):
    tables = random_microgrid(seed, system)
    stepped = {f"{name}.served": 1.4 for name in list(tables["loads"])[::2]}
    scenario = scenario_of(4, **tables, events={"step": {"at": 0.1, "set": stepped}})
    network = network_in(scenario)
    voltages, powers = [f"{bus.name}.v" for bus in network.buses], [f"{unit.name}.p" for unit in network.units]
    waves = np.array(trace(scenario, *voltages, *powers))
    scales = np.array([400.0] * len(voltages) + [10 * unit.rating for unit in network.units])[:, None]

    flow = PowerFlow(network).solve()
    before = np.array([[flow[signal]] for signal in (*voltages, *powers)])
    for signal, value in stepped.items():
        flow[signal] = value
    flow.solve()
    after = np.array([[flow[signal]] for signal in (*voltages, *powers)])

    assert np.abs((waves[:, :1000] - before) / scales).max() < 1e-3
    assert np.abs((waves[:, -1000:] - after) / scales).max() < 2e-4
    assert np.abs((after - before) / scales).max() > 1e-3
