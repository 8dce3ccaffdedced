import numpy as np
import pytest

from controller.supervisory.consensus import average, design
from controller.supervisory.sensitivity import Sensitivity
from gridstep.studies.study import load_study
from plant.communication.graph import Graph, shaped_edges


def estimates(graph, values, weights, rounds, loss=0.0):
    coupling, _ = design(graph)
    random = np.random.default_rng(0)
    memory, inbox, outbox = np.zeros((3, len(values), graph.slots, 1))
    age = np.full((len(values), graph.slots), 1e6)
    for _ in range(rounds):
        found = [
            average(values[k], weights[k], coupling, 30, 0, memory[k], inbox[k], age[k], outbox[k])
            for k in range(len(values))
        ]
        age += 1
        for k, neighbours in enumerate(graph.neighbours):
            for slot, other in enumerate(neighbours):
                if random.random() >= loss:
                    inbox[k, slot], age[k, slot] = outbox[other, graph.neighbours[other].index(k)], 0
    return np.array(found)


@pytest.mark.parametrize("shape", ["line", "ring", "star", "complete"])
@pytest.mark.parametrize("count", [2, 9])
def test_it_reaches_the_weighted_mean_in_the_designed_rounds_and_exactly_despite_loss(shape, count):
    graph, random = Graph(list(map(str, range(count))), shaped_edges(shape, count)), np.random.default_rng(count)
    values, weights = random.normal(size=count), random.uniform(0.7, 1.3, count)
    mean, (_, rounds) = np.average(values, weights=weights), design(graph)
    assert estimates(graph, values, weights, rounds) == pytest.approx(mean, abs=0.02 * np.ptp(values))
    assert estimates(graph, values, weights, 15 * rounds, loss=0.3) == pytest.approx(mean, abs=1e-8)


def test_the_rings_stability_limit_and_eigenvalues_are_those_of_the_thesis():
    network = load_study("dc_ring_sharing").network
    sensitivity = Sensitivity(network, network.units)
    assert sensitivity.theta_limit() == pytest.approx(1.650, abs=5e-4)
    assert np.sort(sensitivity.eigenvalues(0.6)) == pytest.approx([0, 0.273, 0.363, 0.535], abs=5e-4)
