import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from gridstep_core import noise
from gridstep_core.reductions import range_of, total_of
from gridstep_core.sensor import sensor_class
from tests.support import compiled


def readings(steps, size=2400, seed=1, truth=0.0, **errors):
    sensor = sensor_class("V")(size=size, truth=truth, **errors)
    step = compiled(sensor, seed=seed)
    return np.array([step() or sensor.value.copy() for _ in range(steps)])


def test_noise_is_normal_white_and_has_its_tails():
    samples = readings(2000, noise="1 V")
    assert stats.kstest(samples.ravel()[:500_000], "norm").pvalue > 0.01
    for sigmas in (2, 3, 4, 4.3):
        expected = 2 * stats.norm.sf(sigmas) * samples.size
        assert abs(np.count_nonzero(abs(samples) > sigmas) - expected) < 4 * np.sqrt(expected)
    for a, b in ((samples[1:], samples[:-1]), (samples[:, 1:], samples[:, :-1])):
        assert abs(np.mean(a * b)) < 4 / np.sqrt(a.size)


def test_the_seed_decides_the_noise():
    first = readings(5, 3, noise=1)
    assert np.array_equal(first, readings(5, 3, noise=1))
    assert not np.isin(first, readings(5, 3, seed=2, noise=1)).any()
    assert len(np.unique(first)) == first.size


def test_offset_relative_noise_and_quantisation():
    assert readings(1, 3, truth=[0.26, -1.3, 7], offset="0.5 V", resolution=0.5).tolist() == [[1, -1, 7.5]]
    assert readings(100, truth=-200, relative_noise="1 %").std() == pytest.approx(2, rel=0.01)


def test_bits_are_splitmix64():
    with np.errstate(over="ignore"):
        assert noise.random_bits(0, 0) == 0xE220A8397B1DCDAF  # its published first output


@given(st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=40))
def test_reductions(numbers):
    values = np.array([*numbers, 1e30], float)
    assert total_of(values, len(numbers), np.empty(8)) == sum(numbers)
    assert range_of(values, len(numbers), np.empty(8)) == (min(numbers), max(numbers))
