"""The test of every voxel, with the family-wise error held when the scans' variances differ.

A plain permutation would hand the patients' larger errors to controls. So at each voxel the
residuals are divided by their own group's spread, permuted, and given the spread of the group in
which they land. Unlike a change of signs, that keeps GM's skew, and has power in a group of five.
The statistic is the t of `Contrast`, and its largest value in each permutation is the null.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bids_mrfseg.compute.threads import in_parallel
from bids_mrfseg.group.stats.contrast import Contrast
from bids_mrfseg.group.stats.design import Design

_VALUES_IN_A_PIECE = 1 << 17  # each permutation reads them all, so they should stay in the cache
_LEAST_VARIANCE = 0.01  # of a scan, over the mean of all
_LEAST_ON_A_LINE = 0.1  # the same, where it comes from a line that could cross 0
_TINY = np.finfo(np.float32).tiny


@dataclass(frozen=True)
class VoxelTest:
    """Each array has a value for each voxel."""

    effect: np.ndarray
    z: np.ndarray
    p: np.ndarray  # two-sided, and corrected for the family-wise error


def pieces(values: np.ndarray) -> list[np.ndarray]:
    count = -(-values.shape[1] // (_VALUES_IN_A_PIECE // len(values) + 1))
    return np.array_split(values, count, axis=1)


def fit_voxels(
    values: np.ndarray,
    design: Design,
    column: int,
    permutations: int,
    seed: int,
    advance: Callable[[], None],
) -> VoxelTest:
    """`values` is (scans, voxels). `advance` is called once for each of its `pieces`."""
    contrast = Contrast(design.matrix, column, design.groups)
    # Every piece has the same permutations, so their maxima are the brain's.
    orders = _orders(contrast, permutations, np.random.default_rng(seed))

    def test(piece: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outcomes = piece.astype(float)
        fit, residuals = contrast.fit(outcomes), contrast.studentised(outcomes)
        residuals *= np.isfinite(fit.error)
        spreads = _spreads(contrast, design.matrix[:, column], residuals)
        maxima = _largest_t(contrast, residuals / spreads, spreads, orders)
        advance()
        return np.stack([fit.estimate, fit.z, fit.t]), maxima

    fits, maxima = zip(*in_parallel(test, pieces(values)), strict=True)
    effect, z, t = np.concatenate(fits, axis=1)
    as_large = permutations - np.searchsorted(np.sort(np.max(maxima, axis=0)), np.abs(t))
    return VoxelTest(effect, z, np.divide(as_large + 1, permutations + 1))


def _orders(contrast: Contrast, count: int, random: np.random.Generator) -> np.ndarray:
    """(permutations, scans): whose residual each scan gets. A lone scan has none to give."""
    givers = np.flatnonzero(~contrast.is_lone)
    orders = random.choice(givers, (count, len(contrast.is_lone)))
    orders[:, givers] = random.permuted(np.tile(givers, (count, 1)), axis=1)
    return orders


def _spreads(contrast: Contrast, tested: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(scans, voxels) SDs: each group's, or where there is only one, along the tested column."""
    known = ~contrast.is_lone
    squares = np.square(residuals[known])
    mean = squares.mean(axis=0)
    if len(contrast.members) > 1:
        model, least = 1.0 * contrast.members.T, _LEAST_VARIANCE
    else:
        model, least = np.vander((tested - tested.mean()) / tested.std(), 2), _LEAST_ON_A_LINE
    variances = np.maximum(model @ (np.linalg.pinv(model[known]) @ squares), least * mean)
    variances[~known] = mean
    return np.sqrt(np.maximum(variances, _TINY))


def _largest_t(
    contrast: Contrast, standard: np.ndarray, spreads: np.ndarray, orders: np.ndarray
) -> np.ndarray:
    """For each order, the largest |t| of the (scans, voxels) `standard[order] * spreads`."""
    basis, loaded = contrast.basis, contrast.loads[:, None] * contrast.basis
    # loads @ residuals² is loads @ y² plus a sum of products of these few sums, so the residuals,
    # which would double the time, are never formed.
    readers = np.vstack([basis.T, (basis @ (basis.T @ loaded) - 2 * loaded).T, contrast.weights])
    readers, loads, standard, spreads = (
        np.ascontiguousarray(each, np.float32)
        for each in (readers, contrast.loads, standard, spreads)
    )
    size, sample, largest = basis.shape[1], np.empty_like(standard), np.empty(len(orders))
    for index, order in enumerate(orders):
        np.take(standard, order, axis=0, out=sample, mode="clip")  # the mode that makes no copy
        sample *= spreads
        sums = readers @ sample
        sample *= sample
        variance = loads @ sample + (sums[:size] * sums[size:-1]).sum(axis=0)
        largest[index] = (np.abs(sums[-1]) / np.sqrt(np.maximum(variance, _TINY))).max()
    return largest
