"""Any topology works: under the default controllers, the circuit settles where the power flow says."""

import pytest

from tests.networks import deviations_from_power_flow


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("system", ["dc", "bipolar", "ac", "hybrid"])
def test_starts_and_settles_on_the_power_flow(system, seed):
    before, after, effect = deviations_from_power_flow(seed, system)
    assert before < 1e-3 < effect and after < 2e-4
