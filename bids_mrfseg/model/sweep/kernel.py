"""The compiled E-step: neighbours, likelihood, posterior and sufficient statistics in one pass.

Sites go through in blocks that stay in the first-level cache, so that every loop but the one that
gathers the neighbours is a plain loop over a row, which the compiler turns into vector code.
"""

from typing import NamedTuple

import numpy as np

from bids_mrfseg.kernels import inline, kernel
from bids_mrfseg.model.sweep.vectors import add, combine, exp32, fill, log32

OBSERVE, MEAN_FIELD, ICM, GIBBS = range(4)

_BLOCK = 512
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)


class Sites(NamedTuple):
    """What is known of each site. An array marked optional may be empty. All are float32."""

    values: np.ndarray  # (channels, sites), bias-corrected
    complete: np.ndarray  # 1 where every channel has data, 0 where the T1w decides alone
    trusted: np.ndarray  # optional: the weight in the M-step
    log_prior: np.ndarray  # optional: (classes, sites)
    neighbours: np.ndarray  # (sites, directions) uint32 rows of the state
    edges: np.ndarray  # optional: (sites, directions)
    shifts: np.ndarray = np.empty((0, 0), np.float32)  # optional: (classes, sites) of the T1w means


class Densities(NamedTuple):
    """A mixture's components."""

    means: np.ndarray  # (components, channels)
    whitening: np.ndarray  # (components, channels, channels): the inverse Cholesky factors
    constants: np.ndarray  # (components, 3) logs: weight and T1w, other channels, weight alone
    membership: np.ndarray  # (components, classes): each row sums to 1
    rayleigh: np.ndarray  # (components,) bool
    degrees_of_freedom: np.float32  # 0 for Gaussians
    sharpness: np.float32  # 1 for posteriors; a large one gives all to the likeliest component


class Potentials(NamedTuple):
    """An MRF. A class's log prior is `unary + coupling @ counts`, summed over the groups."""

    unary: np.ndarray  # (classes,)
    coupling: np.ndarray  # (groups, classes, classes)
    group_ends: np.ndarray  # (groups,) int64: where each group of directions stops
    weights: np.ndarray  # (directions,)


class Sums(NamedTuple):
    """Sufficient statistics of each component, in float64."""

    t1w: np.ndarray  # (components, 4): the count, then the weighted sums of 1, y and y²
    joint: np.ndarray  # (components, channels + 1, channels + 1): of (1, y)(1, y)ᵀ where complete

    @property
    def counts(self) -> np.ndarray:
        """How many sites each component holds."""
        return self.t1w[:, 0]


def blank_state(sites: int, classes: int) -> np.ndarray:
    """Each site's share in each class, in threes, and a last row of zeros for outside the mask."""
    return np.zeros((sites + 1, -(-classes // 3) * 3), np.float32)


@inline
def _gather(
    shares: np.ndarray,
    width: np.uint64,
    neighbours: np.ndarray,
    i: int,
    begin: np.uint64,
    end: np.uint64,
    weights: np.ndarray,
    edges: np.ndarray | None,
) -> tuple[np.float32, np.float32, np.float32]:
    a = b = c = _ZERO
    for d in range(begin, end):
        weight = weights[d] if edges is None else weights[d] * edges[i, d]
        at = np.uint64(neighbours[i, d]) * width
        a += weight * shares[at]
        b += weight * shares[at + np.uint64(1)]
        c += weight * shares[at + np.uint64(2)]
    return a, b, c


@inline
def _count_block(
    first: int, size: int, sites: Sites, mrf: Potentials, state: np.ndarray, counts: np.ndarray
) -> None:
    """Fill `counts[group, class, :size]` with the weighted shares of the sites' neighbours."""
    neighbours, edges, weights = sites.neighbours[first:], sites.edges[first:], mrf.weights
    width = np.uint64(state.shape[1])
    for three in range(state.shape[1] // 3):
        shares = state.reshape(-1)[3 * three :]
        begin = np.uint64(0)
        for group in range(len(mrf.group_ends)):
            end, k = np.uint64(mrf.group_ends[group]), 3 * three
            a, b, c = counts[group, k], counts[group, k + 1], counts[group, k + 2]
            if len(edges):
                for i in range(size):
                    a[i], b[i], c[i] = _gather(
                        shares, width, neighbours, i, begin, end, weights, edges
                    )
            elif end - begin == 6 and begin == 0:  # the commonest case, for the compiler to unroll
                for i in range(size):
                    a[i], b[i], c[i] = _gather(
                        shares, width, neighbours, i, np.uint64(0), np.uint64(6), weights, None
                    )
            else:
                for i in range(size):
                    a[i], b[i], c[i] = _gather(
                        shares, width, neighbours, i, begin, end, weights, None
                    )
            begin = end


@kernel
def count_neighbours(sites: Sites, mrf: Potentials, state: np.ndarray, counts: np.ndarray) -> None:
    """Fill `counts` (groups, classes, sites) for all of the sites."""
    _count_block(0, counts.shape[2], sites, mrf, state, counts)


@inline
def _normalise(
    score: np.ndarray, sharpness: np.float32, top: np.ndarray, total: np.ndarray, size: int
) -> None:
    """Turn log scores into shares. The log of their sum is `top - log(total)`."""
    for i in range(size):
        top[i], total[i] = score[0, i], _ZERO
    for c in range(1, len(score)):
        for i in range(size):
            top[i] = score[c, i] if score[c, i] > top[i] else top[i]
    for c in range(len(score)):
        for i in range(size):
            share = exp32((score[c, i] - top[i]) * sharpness)
            score[c, i] = share
            total[i] += share
    for i in range(size):
        total[i] = _ONE / total[i]
    for c in range(len(score)):
        for i in range(size):
            score[c, i] *= total[i]


@inline
def _log_likelihood(
    first: int,
    size: int,
    sites: Sites,
    mixture: Densities,
    score: np.ndarray,
    pull: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Fill `score`, and for Student's t `pull`: how hard each site draws the component's mean."""
    channels, nu = len(sites.values), mixture.degrees_of_freedom
    complete, shifted = sites.complete[first:], np.empty(size, np.float32)
    for c in range(len(score)):
        t1w = sites.values[0, first:]
        if len(sites.shifts):
            for i in range(size):
                shifted[i] = t1w[i]
            for k in range(len(sites.shifts)):
                add(shifted, -mixture.membership[c, k], sites.shifts[k, first:], size)
            t1w = shifted
        mean, scale = mixture.means[c, 0], mixture.whitening[c, 0, 0]
        own, added = mixture.constants[c, 0], mixture.constants[c, 1]
        for i in range(size):
            z = (t1w[i] - mean) * scale
            score[c, i] = z * z
        for a in range(1, channels):
            fill(residual, _ZERO, size)
            for b in range(a + 1):
                values = sites.values[b, first:] if b else t1w
                mean, scale = mixture.means[c, b], mixture.whitening[c, a, b]
                for i in range(size):
                    residual[i] += (values[i] - mean) * scale
            for i in range(size):
                score[c, i] += complete[i] * residual[i] * residual[i]
        if nu > 0 and not mixture.rayleigh[c]:
            for i in range(size):
                shape = nu + _ONE + complete[i] * np.float32(channels - 1)
                pull[c, i] = shape / (nu + score[c, i])
                score[c, i] = shape * log32(_ONE + score[c, i] / nu)
        for i in range(size):
            score[c, i] = own - _HALF * score[c, i]
        if channels > 1:
            add(score[c], added, complete, size)
        if mixture.rayleigh[c]:
            for a in range(channels):
                for i in range(size):
                    if a == 0 or complete[i] > 0:
                        score[c, i] += log32(sites.values[a, first + i] + np.float32(1e-3))


@inline
def _accumulate(
    first: int,
    size: int,
    sites: Sites,
    share: np.ndarray,
    pull: np.ndarray,
    weight: np.ndarray,
    sums: Sums,
) -> None:
    channels, t1w, complete = len(sites.values), sites.values[0, first:], sites.complete[first:]
    trusted = sites.trusted[first:]
    for c in range(len(share)):
        count = s0 = s1 = s2 = _ZERO
        for i in range(size):
            w = share[c, i] * trusted[i] if len(trusted) else share[c, i]
            count += w
            w *= pull[c, i]
            weight[i] = w
            s0 += w
            s1 += w * t1w[i]
            s2 += w * t1w[i] * t1w[i]
        sums.t1w[c, 0] += count
        sums.t1w[c, 1] += s0
        sums.t1w[c, 2] += s1
        sums.t1w[c, 3] += s2
        for a in range(channels + 1 if channels > 1 else 0):
            left = sites.values[a - 1, first:] if a else complete
            for b in range(a + 1):
                right = sites.values[b - 1, first:] if b else complete
                total = _ZERO
                for i in range(size):
                    total += weight[i] * complete[i] * left[i] * right[i]
                sums.joint[c, a, b] += total


@inline
def _harden(
    size: int, posterior: np.ndarray, chance: np.ndarray, best: np.ndarray, label: np.ndarray
) -> None:
    """Give each site wholly to its likeliest class, or to one drawn by `chance` if there is any."""
    for i in range(size):
        best[i], label[i] = posterior[0, i], _ZERO
    for k in range(1, len(posterior)):
        own = np.float32(k)
        if len(chance):
            for i in range(size):
                label[i] = own if chance[i] >= best[i] else label[i]
                best[i] += posterior[k, i]
        else:
            for i in range(size):
                old, new, was = best[i], posterior[k, i], label[i]
                label[i], best[i] = own if new > old else was, new if new > old else old
    for k in range(len(posterior)):
        for i in range(size):
            posterior[k, i] = _ONE if label[i] == np.float32(k) else _ZERO


@kernel
def visit(
    start: int,
    stop: int,
    sites: Sites,
    mixture: Densities,
    mrf: Potentials,
    state: np.ndarray,
    mode: int,
    chance: np.ndarray,
    shares: np.ndarray,
    evidence: np.ndarray,
    sums: Sums,
) -> None:
    """Classify sites `start` to `stop`, no two of them neighbours, and add them to `sums`.

    OBSERVE leaves the state alone and fills `shares` (components, sites) and `evidence`, the log
    density of each site given its neighbours. The other modes update the state; GIBBS needs a
    uniform `chance` for each site.
    """
    components, classes = mixture.membership.shape
    counts = np.empty((len(mrf.group_ends), state.shape[1], _BLOCK), np.float32)
    by_class = np.empty((classes, _BLOCK), np.float32)
    score = np.empty((components, _BLOCK), np.float32)
    prior = np.empty((components, _BLOCK), np.float32)
    pull = np.empty((components, _BLOCK), np.float32)
    scratch = np.empty((2, _BLOCK), np.float32)
    top, total = scratch[0], scratch[1]
    members = np.empty((classes, components), np.float32)
    for c in range(components):
        fill(pull[c], _ONE, len(top))
        for k in range(classes):
            members[k, c] = mixture.membership[c, k]

    for first in range(start, stop, _BLOCK):
        size = min(_BLOCK, stop - first)
        _count_block(first, size, sites, mrf, state, counts)
        _log_likelihood(first, size, sites, mixture, score, pull, top)
        for k in range(classes):
            for group in range(len(counts)):
                combine(
                    by_class[k],
                    mrf.unary[k],
                    group > 0,
                    mrf.coupling[group, k],
                    counts[group],
                    size,
                )
            if not len(counts):
                fill(by_class[k], mrf.unary[k], size)
            if len(sites.log_prior):
                add(by_class[k], _ONE, sites.log_prior[k, first:], size)
        for c in range(components):
            combine(score[c], _ZERO, True, mixture.membership[c], by_class, size)
        _normalise(score, mixture.sharpness, top, total, size)

        if mode == OBSERVE:
            for i in range(size):
                evidence[np.uint64(first + i)] = top[i] - log32(total[i])
            for c in range(components):
                combine(
                    prior[c], mixture.constants[c, 2], False, mixture.membership[c], by_class, size
                )
                for i in range(size):
                    shares[c, np.uint64(first + i)] = score[c, i]
            _normalise(prior, _ONE, top, total, size)
            for i in range(size):
                evidence[np.uint64(first + i)] -= top[i] - log32(total[i])
        else:
            for k in range(classes):
                combine(by_class[k], _ZERO, False, members[k], score, size)
            if mode != MEAN_FIELD:
                _harden(size, by_class, chance[first:], top, total)
            rows = state[first:]
            for k in range(classes):
                for i in range(size):
                    rows[i, k] = by_class[k, i]
        _accumulate(first, size, sites, score, pull, top, sums)
