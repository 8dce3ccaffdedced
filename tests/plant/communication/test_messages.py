import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from plant.communication.graph import Graph, shaped_edges
from plant.communication.messages import MessageNetwork
from tests.support import compiled

NAMES = ["a", "b", "c", "d"]


def ring(seed=0, **values):
    """The block, and a callable for one round, in which member k tells everybody (round, k)."""
    block = MessageNetwork(**values)
    block.connect(Graph(NAMES, shaped_edges("ring", 4)), 2, addressed=False)
    step = compiled(block, 0.01, seed=seed)

    def exchange():
        block.t = 0.01 * block.rounds
        step()
        block.sent[:8] = [value for member in range(4) for value in (block.rounds - 1, member)]
        return block.received[:16].reshape(4, 2, 2).copy(), block.ages[:8].reshape(4, 2).copy()

    return block, exchange


@pytest.mark.parametrize(("latency", "rounds"), [(0, 1), (0.06, 7), (0.015, 3)])
def test_each_hears_its_neighbours_alone_after_the_delay(latency, rounds):
    _, exchange = ring(latency=latency)
    history = [exchange() for _ in range(21)]
    inboxes, ages = history[20]
    assert inboxes[..., 1].tolist() == [[1, 3], [0, 2], [1, 3], [0, 2]]
    assert np.all(inboxes[..., 0] == 20 - rounds) and np.all(ages == 0)
    assert np.all(history[rounds - 1][1] > 1000) and np.all(history[rounds][1] == 0)


def test_loss_has_its_rate_and_follows_the_seed():
    def ages(seed):
        block, exchange = ring(seed, loss=0.1)
        history = [exchange() for _ in range(2000)][20:]
        assert block.lost + block.delivered == 8 * 1999
        assert all(np.all(inboxes[..., 0] == 19 + k - age) for k, (inboxes, age) in enumerate(history))
        return np.array([age for _, age in history])

    first = ages(1)
    assert np.mean(first > 0) == pytest.approx(0.1, abs=0.01)
    assert np.array_equal(first, ages(1)) and not np.array_equal(first, ages(2))


def test_outages_and_absences_silence_the_right_channels_and_a_split_is_named():
    block, exchange = ring()
    random = np.random.default_rng(0)
    exchange()
    block.joined[0] = False
    exchange()
    assert (block.parts, block.notes()) == (1, [])
    block.online[2] = False
    exchange()
    assert "disconnected, first at t = 0.02 s: no path joined b to d" in block.notes()[0]

    for _ in range(200):
        block.joined[:4], block.online[:4], block.link_up[:4] = random.random((3, 4)) < 0.7
        block.up = random.random() < 0.9
        present, open_links = block.joined[:4] & block.online[:4], np.zeros((4, 4), bool)
        for link, (first, second) in enumerate(block.graph.edges):
            is_open = block.up and block.link_up[link] and present[first] and present[second]
            open_links[first, second] = open_links[second, first] = is_open
        _, ages = exchange()
        assert np.array_equal(ages == 0, np.take_along_axis(open_links, np.array(block.graph.neighbours), 1))
        assert block.parts == len(set(connected_components(open_links)[1][present]))
