import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp

from plant.mmc.converter import Mmc
from tests.support import compiled

N, V_DC, L_ARM, L_AC, PEAK, OMEGA = 6, 60e3, 3e-3, 5e-3, 52e3 / np.sqrt(3), 2 * np.pi * 60
PHASES = np.array([0, -2, 2]) * np.pi / 3


def converter(dt=1e-4, **changes):
    values = dict(n=N, v_dc=V_DC, capacitance=2.5e-3, arm_inductance=L_ARM, ac_inductance=L_AC, frequency=60)
    mmc = Mmc(**(values | {"grid_voltage": 52e3} | changes))
    return mmc, compiled(mmc, dt)


def modulated_gates(rng, t, n=N):
    """Near the grid voltage, so that currents stay sane, with random submodules and a random error."""
    share = 0.5 + 0.5 * np.sin(OMEGA * t + PHASES)
    counts = np.rint(n * np.r_[1 - share, share] + rng.uniform(-0.5, 0.5, 6))
    return rng.permuted(np.arange(n) < counts[:, None], axis=1)


def kirchhoff(mmc, gates):
    """The loop equations (6.28)-(6.29) as they stand, with the neutral's voltage a seventh unknown."""
    to_ac = np.hstack([np.eye(3), -np.eye(3)])
    matrix = np.zeros((7, 7))
    matrix[:6, :6] = L_ARM * np.eye(6) + L_AC * to_ac.T @ to_ac
    matrix[:6, 6] = to_ac.sum(axis=0)
    matrix[6] = np.r_[to_ac.sum(axis=0), 0] if mmc.floating else np.eye(7)[6]
    inserted = gates & ~mmc.bypassed

    def slopes(t, x):
        i_arm, v_cap = x[:6], x[6:].reshape(6, -1)
        v_grid = PEAK * mmc.grid_scale * np.sin(OMEGA * t + mmc.grid_phase + PHASES)
        drop = to_ac.T @ (mmc.ac_resistance * to_ac @ i_arm + v_grid) + mmc.arm_resistance * i_arm
        di = np.linalg.solve(matrix, np.r_[V_DC / 2 - (inserted * v_cap).sum(axis=1) - drop, 0])[:6]
        return np.r_[di, (inserted * i_arm[:, None] * mmc.elastance).ravel()]

    return slopes


@pytest.mark.parametrize("neutral", ["grounded", "floating"])
def test_agrees_with_scipy_through_a_sag_and_a_bypass(neutral):
    mmc, step = converter(neutral=neutral, tolerance=0.1, arm_resistance=0.4, ac_resistance=0.3, grid_phase=0.02)
    rng, x = np.random.default_rng(1), np.r_[np.zeros(6), mmc.v_cap.ravel()]
    for k in range(170):
        if k == 60:
            mmc.grid_scale[:], mmc.bypassed[4, 2] = [0.8, 1, 0.95], True
        mmc.gates = modulated_gates(rng, k * 1e-4)
        x = solve_ivp(kirchhoff(mmc, mmc.gates), (k * 1e-4, (k + 1) * 1e-4), x, "DOP853", rtol=1e-12, atol=1e-9).y[
            :, -1
        ]
        step()
        assert mmc.i_arm == pytest.approx(x[:6], abs=1e-3)
        assert mmc.v_cap.ravel() == pytest.approx(x[6:], abs=1e-3)
    assert abs(mmc.i_arm).max() > 100
    legs = (x[:3] + x[3:6]) / 2
    assert mmc.i_circ == pytest.approx(legs - legs.mean(), abs=1e-3)
    assert (abs(mmc.i_ac.sum()) < 1e-9) == (neutral == "floating")
    assert (mmc.v_cap_min, mmc.v_cap_max) == (mmc.v_cap[~mmc.bypassed].min(), mmc.v_cap[~mmc.bypassed].max())


def stored_energy(mmc):
    return 0.5 * ((mmc.v_cap**2 / mmc.elastance).sum() + L_ARM * (mmc.i_arm**2).sum() + L_AC * (mmc.i_ac**2).sum())


def net_power(mmc):
    losses = mmc.arm_resistance * (mmc.i_arm**2).sum() + mmc.ac_resistance * (mmc.i_ac**2).sum()
    return V_DC * mmc.i_dc - mmc.p - losses


@pytest.mark.parametrize("neutral", ["grounded", "floating"])
@pytest.mark.parametrize(("blocked", "tolerance"), [(False, 1e-7), (True, 1e-4)])
def test_conserves_energy(neutral, blocked, tolerance):
    dt = 1e-5
    mmc, step = converter(
        dt, neutral=neutral, tolerance=0.1, arm_resistance=0.5, ac_resistance=0.2, precharge=0.4 if blocked else 1
    )
    mmc.blocked = blocked
    rng, start, supplied, turnover = np.random.default_rng(2), stored_energy(mmc), 0.0, 0.0
    for k in range(400):
        mmc.gates = modulated_gates(rng, 4 * k * dt)
        powers = [net_power(mmc)] + [step() or net_power(mmc) for _ in range(4)]
        supplied += simpson(powers, dx=dt)
        turnover += simpson(np.abs(powers), dx=dt)
    assert turnover > 1e4
    assert stored_energy(mmc) - start == pytest.approx(supplied, abs=tolerance * turnover)


def test_blocked_it_charges_like_an_lc_circuit_behind_a_diode():
    mmc, step = converter(precharge=0.2, grid_voltage=0, blocked=True)
    gap, arm_capacitance = V_DC / 2 - 0.2 * V_DC, 2.5e-3 / N
    omega = 1 / np.sqrt(L_ARM * arm_capacitance)
    for k in range(1, 100):
        step()
        angle = min(omega * k * 1e-4, np.pi)
        assert mmc.i_arm == pytest.approx(gap * omega * arm_capacitance * np.sin(angle), abs=1)
    assert mmc.v_cap == pytest.approx((0.2 * V_DC + 2 * gap) / N, rel=1e-4)
    assert not mmc.i_arm.any()


def test_blocked_it_feeds_a_dc_fault_as_a_rectifier():
    mmc, step = converter(blocked=True, arm_resistance=2)
    mmc.v_dc = 1.0
    for _ in range(500):
        step()
    assert mmc.i_dc < -1000
    assert mmc.i_arm.max() < 1e-3
    assert mmc.v_cap == pytest.approx(V_DC / N)


@pytest.mark.parametrize("n", [1, 1000])
def test_the_smallest_and_largest_arm(n):
    mmc, step = converter(n=n, capacitance=2.5e-3 * n / 6, grid_voltage=0, gates=True)
    step()
    omega = 1 / np.sqrt(L_ARM * 2.5e-3 / 6)
    assert mmc.i_arm == pytest.approx(-V_DC / 2 / (omega * L_ARM) * np.sin(omega * 1e-4), rel=1e-6)
    for _ in range(100):
        step()
        assert mmc.v_cap_min >= 0
