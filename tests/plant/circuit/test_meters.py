"""The meters' arithmetic against the standard library."""

import cmath
import math

import numpy as np
import pytest

from plant.circuit.meters import angle_between


def test_the_angle_between_two_voltages_is_exact_to_rounding_at_every_angle():
    random = np.random.default_rng(0)
    for angle in (*random.uniform(-math.pi, math.pi, 2000), *random.uniform(-0.6, 0.6, 2000), 0.0, 1e-9):
        reference = cmath.rect(10 ** random.uniform(-3, 6), random.uniform(-math.pi, math.pi))
        voltage = reference * cmath.rect(random.uniform(0.01, 30), angle)
        assert angle_between(voltage, reference) == pytest.approx(angle, abs=2e-15)


def test_a_dead_grid_has_no_angle():
    assert angle_between(0j, 0j) == 0.0
