from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from bids_mrfseg.model.mrf.expansion import expand
from bids_mrfseg.model.mrf.maxflow import minimum_cut

STEPS = [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1)]
OPPOSITE = np.array([1, 0, 3, 2, 5, 4])


def lattice(shape):
    index = np.pad(np.arange(np.prod(shape)).reshape(shape), 1, constant_values=-1)
    shifted = [np.roll(index, np.negative(step), (0, 1, 2))[1:-1, 1:-1, 1:-1] for step in STEPS]
    return np.stack([array.ravel() for array in shifted], axis=1).astype(np.int32)


def cut_cost(chosen, preference, neighbours, capacities):
    crossing = chosen[..., None] & ~chosen[..., neighbours] & (neighbours >= 0)
    return chosen @ preference + (crossing * capacities).sum(axis=(-2, -1))


def potts_energy(labels, costs, neighbours, weights):
    unlike = (labels[..., None] != labels[..., neighbours]) & (neighbours >= 0)
    own = costs[labels, np.arange(costs.shape[1])]
    return own.sum(axis=-1) + (unlike * weights).sum(axis=(-2, -1)) / 2


def symmetric_weights(rng, neighbours, scale):
    weights = rng.uniform(0, scale, neighbours.shape)
    return weights + weights[neighbours, OPPOSITE]


SUBSETS = np.array(list(product([False, True], repeat=12)))


def test_a_cut_equals_brute_force():
    rng = np.random.default_rng(0)
    neighbours = lattice((3, 2, 2))
    for scale in np.linspace(0, 2, 40):
        problem = rng.normal(size=12), neighbours, rng.uniform(0, scale, neighbours.shape)
        best = SUBSETS[cut_cost(SUBSETS, *problem).argmin()]
        assert np.array_equal(minimum_cut(*problem, OPPOSITE), best)


@pytest.mark.parametrize(("largest", "terminals"), [(4, 1.0), (12, 1.0), (6, 0.2), (3, 0.02)])
def test_a_large_cut_equals_scipys_maximum_flow(largest, terminals):
    rng = np.random.default_rng(largest)
    neighbours = lattice((16, 15, 14))
    count = len(neighbours)
    preference = rng.integers(-20, 21, count) * (rng.random(count) < terminals)
    capacities = rng.integers(0, largest, neighbours.shape)
    nodes, ways = np.nonzero(neighbours >= 0)
    graph = sparse.lil_array((count + 2, count + 2), dtype=np.int32)
    graph[nodes, neighbours[nodes, ways]] = capacities[nodes, ways]
    graph[count, :count] = np.maximum(-preference, 0)
    graph[np.arange(count), count + 1] = np.maximum(preference, 0)
    flow = maximum_flow(sparse.csr_matrix(graph), count, count + 1).flow_value

    chosen = minimum_cut(preference, neighbours, capacities, OPPOSITE)

    cost = cut_cost(chosen, preference, neighbours, capacities)
    assert cost == flow + np.minimum(preference, 0).sum()


def test_a_cut_leaves_its_arguments_alone_and_takes_an_empty_graph():
    neighbours = lattice((2, 1, 1))
    preference, capacities = np.float32([-3, 1]), np.full((2, 6), 2, np.float32)
    assert minimum_cut(preference, neighbours, capacities, OPPOSITE).all()
    assert preference.tolist() == [-3, 1]
    assert (capacities == 2).all()
    assert minimum_cut(preference[:0], neighbours[:0], capacities[:0], OPPOSITE).shape == (0,)


def test_expansion_with_two_labels_finds_the_global_minimum():
    rng = np.random.default_rng(1)
    neighbours = lattice((3, 2, 2))
    for scale in np.linspace(0, 1, 20):
        costs, weights = rng.normal(size=(2, 12)), symmetric_weights(rng, neighbours, scale)
        best = SUBSETS[potts_energy(SUBSETS.astype(int), costs, neighbours, weights).argmin()]
        labels = expand(costs, rng.integers(0, 2, 12), neighbours, weights, OPPOSITE)
        assert np.array_equal(labels, best)


def test_each_expansion_move_equals_brute_force():
    rng = np.random.default_rng(2)
    neighbours = lattice((3, 2, 2))
    for scale in np.linspace(0, 1, 20):
        costs, weights = rng.normal(size=(4, 12)), symmetric_weights(rng, neighbours, scale)
        start = best = rng.integers(0, 4, 12)
        for alpha in range(4):
            moves = np.where(SUBSETS, alpha, best)
            best = moves[potts_energy(moves, costs, neighbours, weights).argmin()]
        assert np.array_equal(expand(costs, start, neighbours, weights, OPPOSITE), best)
