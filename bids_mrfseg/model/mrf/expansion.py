"""α-expansion for a weighted Potts energy (Boykov, Veksler and Zabih 2001)."""

from collections.abc import Sequence

import numpy as np

from bids_mrfseg.compute.kernels import (
    Bytes1,
    Floats1,
    Floats2,
    Ints1,
    Ints2,
    Longs1,
    Shorts1,
    kernel,
)
from bids_mrfseg.model.mrf.maxflow import minimum_cut

# Each node that is settled may settle its neighbours; after this many passes few more are.
_SETTLING_PASSES = 3


def expand(
    costs: np.ndarray,
    labels: np.ndarray,
    neighbours: np.ndarray,
    weights: np.ndarray,
    opposite: np.ndarray | Sequence[int],
) -> np.ndarray:
    """New labels, after each label in turn has taken the nodes that lower the energy most.

    The energy is the sum of each node's cost and of the weight of each pair whose labels differ.

    Parameters
    ----------
    costs : (K, n) float
    labels : (n,) int, from 0 to K - 1
    neighbours : (n, d) int
        Each node's neighbour in each direction, or -1.
    weights : (n, d) float
        Not negative, and the same from both ends.
    opposite : (d,) int
        For each direction, the one that leads back.
    """
    costs = np.ascontiguousarray(costs, np.float32)
    labels = np.array(labels, np.uint8)
    neighbours = np.ascontiguousarray(neighbours, np.int32)
    weights = np.ascontiguousarray(weights, np.float32)
    place = np.empty(len(labels), np.int32)
    for alpha in range(len(costs)):
        state = labels.astype(np.int16)
        state[labels != alpha] = -1
        _settle(costs, labels, neighbours, weights, alpha, state)
        nodes = np.flatnonzero(state < 0)
        place[nodes] = np.arange(len(nodes))
        preference = costs[alpha, nodes] - costs[labels[nodes], nodes]
        links = np.full((len(nodes), neighbours.shape[1]), -1, np.int32)
        capacities = np.zeros(links.shape, np.float32)
        _link(
            labels, neighbours, weights, alpha, state, nodes, place, preference, links, capacities
        )
        state[nodes] = np.where(
            minimum_cut(preference, links, capacities, opposite), alpha, labels[nodes]
        )
        labels = state.astype(np.uint8)
    return labels


@kernel
def _settle(
    costs: Floats2,
    labels: Bytes1,
    neighbours: Ints2,
    weights: Floats2,
    alpha: int,
    state: Shorts1,
) -> None:
    """Give its final label to each open node (-1) whose choice no open neighbour can sway."""
    for _ in range(_SETTLING_PASSES):
        for node in range(len(labels)):
            if state[node] >= 0:
                continue
            own = labels[node]
            best = worst = costs[alpha, node] - costs[own, node]
            for way in range(neighbours.shape[1]):
                other = neighbours[node, way]
                if other < 0:
                    continue
                weight = weights[node, way]
                if state[other] == alpha:
                    best -= weight
                    worst -= weight
                    continue
                loss = weight if labels[other] == own else np.float32(0)
                worst += loss
                best += -weight if state[other] < 0 else loss
            if not best < 0:
                state[node] = own
            elif worst < 0:
                state[node] = alpha


@kernel
def _link(
    labels: Bytes1,
    neighbours: Ints2,
    weights: Floats2,
    alpha: int,
    state: Shorts1,
    nodes: Longs1,
    place: Ints1,
    preference: Floats1,
    links: Ints2,
    capacities: Floats2,
) -> None:
    """Fill in the graph of the open nodes, in which a chosen node takes the label α."""
    for row in range(len(nodes)):
        node = nodes[row]
        for way in range(neighbours.shape[1]):
            other = neighbours[node, way]
            if other < 0:
                continue
            weight = weights[node, way]
            alike = labels[other] == labels[node]
            if state[other] < 0:
                # Unlike neighbours pay unless both move: w - w(x + y)/2 + w|x - y|/2.
                links[row, way] = place[other]
                capacities[row, way] = weight if alike else weight / 2
                preference[row] -= weight - capacities[row, way]
            elif state[other] == alpha:
                preference[row] -= weight
            elif alike:
                preference[row] += weight
