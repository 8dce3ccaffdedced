"""The sparse LU, uncompiled, against LAPACK."""

import numpy as np
import pytest

from plant.network.passive import Load
from plant.nodal import sparse
from plant.nodal.layout import Layout
from tests.networks import network_of


def holding(matrix, room=1000):
    layout = Layout(network_of([("dc", 1)], Load("load", 0, power=0)), [len(matrix)], [], coupled=False)
    layout.add_matrix(1000, room)
    layout.pack()
    sparse.clear(layout.header)
    for row, column in zip(*np.nonzero(matrix), strict=True):
        sparse.add(layout.header, row, column, matrix[row, column])
    return layout


@pytest.mark.parametrize("seed", range(5))
def test_solves_a_matrix_that_needs_pivoting(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(12, 12)) * (random.random((12, 12)) < 0.2) + np.eye(12)[random.permutation(12)]
    matrix *= 10 ** random.uniform(-6, 6, (12, 1))
    layout, solution = holding(matrix), random.normal(size=12)
    assert sparse.factorise(layout.header)
    layout["right"][:12] = matrix @ solution
    sparse.solve(layout.header, layout.header.x)
    assert layout["x"][:12] == pytest.approx(solution, abs=1e-8)


def test_says_when_it_is_singular_or_out_of_room():
    assert not sparse.factorise(holding(np.array([[1.0, 2], [2, 4]])).header)
    assert not sparse.factorise(holding(np.ones((5, 5)) + np.eye(5), room=8).header)


def test_a_radial_network_has_no_fill():
    random = np.random.default_rng(0)
    order, edges = sparse.minimum_degree(500, [(int(random.integers(bus)), bus) for bus in range(1, 500)])
    assert (sorted(order), edges) == (list(range(500)), 499)
