"""Minimum cuts on a lattice, by the algorithm of Boykov and Kolmogorov (2004).

Two search trees grow, one from the source and one from the sink. Where they touch, flow is pushed
along the path; the nodes that this cuts off look for new parents, so the trees are never rebuilt.
"""

from collections.abc import Sequence

import numpy as np

from bids_mrfseg.compute.kernels import (
    Bools1,
    Floats1,
    Floats2,
    Ints2,
    Longs1,
    Signs1,
    inline,
    kernel,
)

_FREE, _SOURCE, _SINK = 0, 1, -1
# A node's parent is the direction that leads to it, or one of these.
_TERMINAL, _ORPHAN = -1, -2
_UNREACHABLE = 2**31 - 2


def minimum_cut(
    preference: np.ndarray,
    neighbours: np.ndarray,
    capacities: np.ndarray,
    opposite: np.ndarray | Sequence[int],
) -> np.ndarray:
    """The smallest set of nodes whose choice costs least.

    Parameters
    ----------
    preference : (n,) float
        The cost of choosing each node; negative for a gain.
    neighbours : (n, d) int
        Each node's neighbour in each direction, or -1.
    capacities : (n, d) float, not negative
        The cost of choosing a node but not that neighbour.
    opposite : (d,) int
        For each direction, the one that leads back.

    Returns
    -------
    (n,) bool
    """
    count = len(preference)
    if neighbours.shape != capacities.shape or neighbours.shape != (count, len(opposite)):
        raise ValueError("neighbours and capacities need a row per node and a column per direction")
    tree = np.zeros(count, np.int8)
    _maximum_flow(
        np.negative(preference, dtype=np.float32),
        np.ascontiguousarray(neighbours, np.int32),
        np.array(capacities, np.float32, order="C"),
        np.array(opposite, np.int64),
        tree,
        np.empty(count, np.int8),
        np.zeros((4, count + 1), np.int32),
        np.zeros(count, np.bool_),
    )
    return tree == _SOURCE


@kernel
def _maximum_flow(
    excess: Floats1,
    neighbours: Ints2,
    residual: Floats2,
    opposite: Longs1,
    tree: Signs1,
    parent: Signs1,
    work: Ints2,
    queued: Bools1,
) -> None:
    """Saturate the graph. `excess` is the capacity left from the source, or to the sink if < 0."""
    count, directions = neighbours.shape
    active, orphans, depth, checked = work[0], work[1], work[2], work[3]
    ring = count + 1  # both queues are circular, and hold a node at most once
    head = tail = clock = 0

    # Most of the flow of an image crosses one edge only, and needs no search.
    for node in range(count):
        for way in range(directions):
            other = neighbours[node, way]
            if excess[node] > 0 and other >= 0 and excess[other] < 0:
                flow = min(excess[node], -excess[other], residual[node, way])
                excess[node] -= flow
                excess[other] += flow
                residual[node, way] -= flow
                residual[other, opposite[way]] += flow

    for node in range(count):
        if excess[node] > 0 or excess[node] < 0:
            tree[node] = _SOURCE if excess[node] > 0 else _SINK
            parent[node], depth[node], queued[node] = _TERMINAL, 1, True
            active[tail] = node
            tail += 1

    while head != tail:
        node = active[head]
        side = tree[node]
        bridge = -1
        for way in range(directions if side != _FREE else 0):
            other = neighbours[node, way]
            if other < 0 or _outward(residual, side, node, way, other, opposite[way]) <= 0:
                continue
            if tree[other] == -side:
                bridge = way
                break
            if tree[other] == _FREE or (
                checked[other] <= checked[node] and depth[other] > depth[node]
            ):
                if tree[other] == _FREE and not queued[other]:
                    active[tail], queued[other] = other, True
                    tail = _after(tail, ring)
                tree[other], parent[other] = side, opposite[way]
                checked[other], depth[other] = checked[node], depth[node] + 1
        if bridge < 0:
            queued[node] = False
            head = _after(head, ring)
            continue

        if side == _SINK:
            node, bridge = neighbours[node, bridge], opposite[bridge]
        last = _augment(excess, neighbours, residual, opposite, parent, orphans, node, bridge)

        clock += 1
        first = 0
        while first != last:
            node = orphans[first]
            first = _after(first, ring)
            side = tree[node]
            least = _UNREACHABLE
            for way in range(directions):
                other = neighbours[node, way]
                if other < 0 or tree[other] != side:
                    continue
                if _outward(residual, side, other, opposite[way], node, way) > 0:
                    steps = _steps_to_root(neighbours, parent, depth, checked, clock, other)
                    if steps < least:
                        least, bridge = steps, way
            if least < _UNREACHABLE:
                parent[node], checked[node], depth[node] = bridge, clock, least + 1
                continue
            tree[node] = _FREE
            for way in range(directions):
                other = neighbours[node, way]
                if other < 0 or tree[other] != side:
                    continue
                back = opposite[way]
                if not queued[other] and _outward(residual, side, other, back, node, way) > 0:
                    active[tail], queued[other] = other, True
                    tail = _after(tail, ring)
                if parent[other] == back:
                    parent[other], orphans[last] = _ORPHAN, other
                    last = _after(last, ring)


@inline
def _after(place: int, ring: int) -> int:
    return place + 1 if place + 1 < ring else 0


@inline
def _outward(residual: np.ndarray, side: int, node: int, way: int, child: int, back: int) -> float:
    """The capacity left on an edge of a tree: away from the source, or towards the sink."""
    return residual[node, way] if side == _SOURCE else residual[child, back]


@inline
def _augment(
    excess: np.ndarray,
    neighbours: np.ndarray,
    residual: np.ndarray,
    opposite: np.ndarray,
    parent: np.ndarray,
    orphans: np.ndarray,
    start: int,
    bridge: int,
) -> int:
    """Push flow over the edge that joins the trees, and list the nodes that lose their parent."""
    end = neighbours[start, bridge]
    flow = residual[start, bridge]
    for side in range(_SINK, _SOURCE + 1, 2):
        node = start if side == _SOURCE else end
        while parent[node] != _TERMINAL:
            way = parent[node]
            above = neighbours[node, way]
            flow = min(flow, _outward(residual, side, above, opposite[way], node, way))
            node = above
        flow = min(flow, abs(excess[node]))

    residual[start, bridge] -= flow
    residual[end, opposite[bridge]] += flow
    count = 0
    for side in range(_SINK, _SOURCE + 1, 2):
        node = start if side == _SOURCE else end
        outward_flow = flow if side == _SOURCE else -flow
        while parent[node] != _TERMINAL:
            way = parent[node]
            above = neighbours[node, way]
            residual[above, opposite[way]] -= outward_flow
            residual[node, way] += outward_flow
            if _outward(residual, side, above, opposite[way], node, way) <= 0:
                parent[node], orphans[count] = _ORPHAN, node
                count += 1
            node = above
        excess[node] -= outward_flow
        if excess[node] == 0:
            parent[node], orphans[count] = _ORPHAN, node
            count += 1
    return count


@inline
def _steps_to_root(
    neighbours: np.ndarray,
    parent: np.ndarray,
    depth: np.ndarray,
    checked: np.ndarray,
    clock: int,
    start: int,
) -> int:
    """A node's distance from its terminal, noted along the path so that no path is walked twice."""
    node, steps = start, 0
    while checked[node] != clock:
        if parent[node] == _ORPHAN:
            return _UNREACHABLE
        if parent[node] == _TERMINAL:
            checked[node], depth[node] = clock, 1
        else:
            node = neighbours[node, parent[node]]
            steps += 1
    steps += depth[node]
    node, left = start, steps
    while checked[node] != clock:
        checked[node], depth[node] = clock, left
        node = neighbours[node, parent[node]]
        left -= 1
    return steps
