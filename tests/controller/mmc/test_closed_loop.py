import numpy as np
import pytest

from gridstep import InputError
from tests.support import rms, run

PLL = {"mpc.reference": "pll", "mpc.p_ref": 10e6, "mpc.q_ref": 3e6, "mpc.current_limit": 400, "mmc.grid_voltage": 48e3}


def figures(result, start_s, n, frequency=60):
    """Against the sine that the reference is defined as, not against the controller's own."""
    late = result.t >= start_s
    wanted = 300 * np.sin(2 * np.pi * (frequency * result.t[late, None] - np.arange(3) / 3))
    ripple = np.r_[result["mmc.v_cap_min"][late], result["mmc.v_cap_max"][late]] * n / 60e3 - 1
    return rms(result["mmc.i_ac"][late] - wanted), rms(result["mmc.i_circ"][late]), 100 * abs(ripple).max()


@pytest.mark.parametrize(
    ("scenario", "n", "algorithm", "tracking", "circulating_pu", "ripple", "shares"),
    [
        ("mmc_7level", 6, 2, 8, 0.046, 0.7, [70, 15, 15]),
        ("mmc_7level", 6, 1, 11, 0.33, 1.6, [100, 0, 0]),
        ("mmc_21level", 20, 2, 12, 0.057, 0.7, [70, 15, 15]),
        ("mmc_401level", 400, 2, 6, 0.004, 0.6, None),
    ],
)
def test_the_reference_table(scenario, n, algorithm, tracking, circulating_pu, ripple, shares):
    duration = 20 if algorithm == 1 else 1  # it leaves the energy uncontrolled, so its ripple wanders slowly
    result = run(scenario, {"mpc.algorithm": algorithm, "mpc.predict_grid": False, "run.duration": duration})
    measured = figures(result, duration / 2, n)
    assert measured[0] == pytest.approx(tracking, rel=0.1)
    assert measured[1] / 300 == pytest.approx(circulating_pu, rel=0.1, abs=0.0015)
    assert measured[2] == pytest.approx(ripple, abs=0.12)
    if shares:
        totals = result["mpc.inserted"].reshape(-1, 2, 3).sum(axis=1)
        assert [100 * np.mean(totals == n + extra) for extra in (0, -1, 1)] == pytest.approx(shares, abs=2)


@pytest.mark.parametrize(("scenario", "n"), [("mmc_7level", 6), ("mmc_21level", 20), ("mmc_401level", 400)])
def test_still_steady_after_a_minute(scenario, n):
    limits = {"trips.high.signal": "mmc.v_cap_max", "trips.high.max": 1.01 * 60e3 / n}
    limits |= {"trips.low.signal": "mmc.v_cap_min", "trips.low.min": 0.99 * 60e3 / n}
    result = run(scenario, {"run.duration": 61, "record.period": "100 us", "distortion.from": 60} | limits)
    tracking, circulating, _ = figures(result, 60, n)
    assert result.passed
    assert tracking <= 15
    assert circulating <= 30


@pytest.mark.parametrize("neutral", ["grounded", "floating"])
def test_compensation_undoes_a_step_of_delay(neutral):
    def tracking(**changes):
        overrides = {f"mpc.{key}": value for key, value in changes.items()}
        return figures(run("mmc_21level", {"run.duration": 0.3, "mmc.neutral": neutral} | overrides), 0.1, 20)[0]

    assert tracking(delay="100 us") == pytest.approx(tracking(), rel=0.1)
    assert tracking(delay="100 us", compensate_delay=False) > 2 * tracking()


@pytest.mark.parametrize("bandwidth", [10, 0])
def test_balancing_covers_losses_that_the_model_lacks(bandwidth):
    changes = {"mmc.arm_resistance": 2, "mpc.arm_resistance": 0, "mmc.precharge": 0.97, "run.duration": 1}
    result = run("mmc_21level", changes | {"mpc.energy_bandwidth": bandwidth, "mpc.balance_bandwidth": bandwidth})
    assert (figures(result, 0.7, 20)[2] < 1) == bool(bandwidth)


def test_the_pll_follows_an_unbalanced_grid_off_its_frequency():
    events = {"events.jump.at": 0.2, "events.jump.set": {"mmc.grid_phase": "30 deg", "mmc.grid_scale": [0.8, 1, 1]}}
    signals = ["mmc.i_ac", "mpc.i_ref", "mpc.pll_frequency", "mmc.v_grid", "mmc.i_circ"]
    changes = {"mmc.frequency": 58, "mpc.frequency": 60, "mmc.grid_phase": 2, "run.duration": 1.5}
    result = run("mmc_21level", PLL | events | changes | {"record.signals": signals})
    late = result.t >= 1
    rotation = np.exp(-2j * np.pi * 58 * result.t[late, None])
    v, i = (2 * np.mean(result[name][late] * rotation, axis=0) for name in ("mmc.v_grid", "mmc.i_ac"))
    assert 0.5 * np.sum(v * i.conj()) == pytest.approx(10e6 + 3e6j, rel=0.01)
    assert result["mpc.pll_frequency"][late] == pytest.approx(58, abs=0.01)


def test_it_blocks_and_starts_again():
    events = {
        "events.off.at": 0.1,
        "events.off.set.mpc.enable": False,
        "events.on.at": 0.2,
        "events.on.set.mpc.enable": True,
    }
    result = run("mmc_21level", events | {"run.duration": 0.5, "mmc.grid_voltage": "50 kV"})
    assert not result["mmc.i_ac"][(result.t > 0.11) & (result.t < 0.2)].any()
    assert figures(result, 0.3, 20)[0] < 15


def test_predictive_control_beats_the_pwm_baseline():
    mpc, pwm = (figures(run(name), 0.5, 6) for name in ("mmc_7level", "mmc_7level_pwm"))
    assert all(ours < 0.7 * baseline for ours, baseline in zip(mpc, pwm, strict=True))


def test_third_harmonic_helps_pwm_with_a_floating_neutral():
    grounded, floating = (
        figures(run("mmc_7level_pwm", {"mmc.neutral": n}), 0.5, 6)[0] for n in ("grounded", "floating")
    )
    assert floating < 0.7 * grounded


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"mpc.algorithm": "exhaustive"}, "n up to 8"),
        ({"mpc.delay": "200 us"}, "compensate_delay = false"),
        ({"mpc.reference": "pll"}, "current_limit"),
        ({"mpc.p_ref": 1e6}, 'reference = "pll"'),
        ({"mmc.n": 1001}, "at most 1000"),
        ({"mpc.n": 19}, r"has shape \(6, 20\)"),
    ],
)
def test_settings_that_cannot_work(changes, says):
    with pytest.raises(InputError, match=says):
        run("mmc_21level", changes)
