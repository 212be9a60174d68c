"""How many Gaussians a labelled tissue needs, and which: AKM's supervised step."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from bids_mrfseg.model.intensity.akm import (
    MAX_COMPONENTS,
    Component,
    TrainedScan,
    gaussians,
    histogram,
    intensity_unit,
)
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import bounding_box

_RANGE_CORRELATION = 0.5
_LONGEST_LAG = 10
_NARROWEST_BINS = 2


class Gaussians(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    deviations: np.ndarray

    def weighted(self, points: np.ndarray) -> np.ndarray:
        return self.weights[:, None] * gaussians(points, self.means, self.deviations)

    def density(self, points: np.ndarray) -> np.ndarray:
        return self.weighted(points).sum(axis=0) + np.finfo(float).tiny


def train_scan(name: str, t1w: np.ndarray, labels: np.ndarray) -> TrainedScan:
    """Fit each tissue of one scan. `labels` holds `Tissue` values, and some voxels of each."""
    box = bounding_box(labels > 0)
    t1w, labels = t1w[box], labels[box]
    unit = intensity_unit(t1w[labels > 0])
    components = []
    for tissue in Tissue:
        inside = labels == tissue
        share = np.count_nonzero(inside) / np.count_nonzero(labels)
        mixture = choose_mixture(t1w[inside] / unit, correlated_voxels(t1w, inside))
        components += [
            Component(tissue, float(share * weight), float(mean), float(deviation**2))
            for weight, mean, deviation in sorted(zip(*mixture, strict=True), key=lambda c: c[1])
        ]
    return TrainedScan(name, tuple(components))


def correlated_voxels(image: np.ndarray, inside: np.ndarray) -> int:
    """ν: the voxels in a ball whose radius is the covariogram's range.

    The range is found along each axis, so that voxels need not be cubes.
    """
    centred = np.where(inside, image - image[inside].mean(), 0).astype(np.float32)
    ranges = [
        _correlation_range(np.moveaxis(centred, axis, 0), np.moveaxis(inside, axis, 0))
        for axis in range(3)
    ]
    return max(round(4 / 3 * np.pi * float(np.prod(ranges))), 1)


def choose_mixture(values: np.ndarray, correlated: int = 1) -> Gaussians:
    """Add components for as long as each gains at least 3 ν log(n / ν) in log-likelihood."""
    values = _dithered(values)
    centres, counts = histogram(values)
    narrowest = _NARROWEST_BINS * (centres[1] - centres[0])
    penalty = 3 * correlated * np.log(max(len(values) / correlated, np.e))
    bandwidth = 1.06 * len(values) ** -0.2  # the normal reference rule
    mixture = Gaussians(*np.array([[1], [values.mean()], [max(values.std(), narrowest)]]))
    while len(mixture.weights) < MAX_COMPONENTS:
        target = filtered_kernel_estimate(centres, counts, mixture, bandwidth)
        larger = _closest_mixture(centres, target, _enlargements(centres, target, mixture))
        # A poor pilot blurs the target, and the next component would be paid for undoing that.
        target = filtered_kernel_estimate(centres, counts, larger, bandwidth)
        larger = _closest_mixture(centres, target, [np.array(larger)])
        gain = counts @ (np.log(larger.density(centres)) - np.log(mixture.density(centres)))
        if gain < penalty:
            break
        mixture = larger
    return mixture


def filtered_kernel_estimate(
    centres: np.ndarray, counts: np.ndarray, pilot: Gaussians, bandwidth: float
) -> np.ndarray:
    """A density in which each component's share of the data is smoothed by its own width."""
    shares = pilot.weighted(centres) / pilot.density(centres) * counts / counts.sum()
    widths = np.maximum(bandwidth * pilot.deviations, centres[1] - centres[0])
    smoothed = [
        share @ gaussians(centres, centres, np.full(len(centres), width))
        for share, width in zip(shares, widths, strict=True)
    ]
    return np.sum(smoothed, axis=0)


def _correlation_range(centred: np.ndarray, inside: np.ndarray) -> float:
    """The lag along the first axis at which the correlation falls to a half."""
    variance = np.square(centred).sum(dtype=float) / np.count_nonzero(inside)
    before = 1.0
    for lag in range(1, _LONGEST_LAG + 1):
        pairs = np.count_nonzero(inside[lag:] & inside[:-lag])
        products = (centred[lag:] * centred[:-lag]).sum(dtype=float)
        correlation = products / pairs / variance if pairs and variance else 0.0
        if correlation < _RANGE_CORRELATION:
            return lag - (_RANGE_CORRELATION - correlation) / (before - correlation)
        before = correlation
    return _LONGEST_LAG


def _dithered(values: np.ndarray) -> np.ndarray:
    """Spread whole-number intensities over their step, or each would earn a component."""
    steps = np.diff(np.unique(values))
    step = np.median(steps) if len(steps) else 0
    return values + step * np.random.default_rng(0).uniform(-0.5, 0.5, len(values))


def _closest_mixture(
    centres: np.ndarray, target: np.ndarray, starts: Iterable[np.ndarray]
) -> Gaussians:
    """The mixture with the least integrated squared error that any start leads to."""
    span = centres[-1] - centres[0]

    def mixture_at(point: np.ndarray) -> Gaussians:
        amounts, places, widths = point.reshape(3, -1)
        return Gaussians(amounts / amounts.sum(), centres[0] + span * places, span * widths)

    def errors(point: np.ndarray) -> np.ndarray:
        return span * (mixture_at(point).density(centres) - target)

    results = []
    for weights, means, deviations in starts:
        lowest = np.repeat([1e-6, 0, _NARROWEST_BINS / len(centres)], len(weights))
        start = np.concatenate([weights, (means - centres[0]) / span, deviations / span])
        start = np.clip(start, lowest, 1)
        results.append(least_squares(errors, start, bounds=(lowest, 1), ftol=1e-3, max_nfev=40))
    return mixture_at(min(results, key=lambda result: result.cost).x)


def _enlargements(
    centres: np.ndarray, target: np.ndarray, mixture: Gaussians
) -> Iterator[np.ndarray]:
    """Starts for the search: a component where most density is lacking, then each one split."""
    table = np.array(mixture)
    lacking = centres[np.argmax(target - mixture.density(centres))]
    yield np.column_stack([table, [0.1, lacking, mixture.deviations.min() / 2]])
    for index, (weight, mean, deviation) in enumerate(table.T):
        halves = [[weight / 2, mean + side * deviation / 2, 0.85 * deviation] for side in (-1, 1)]
        yield np.column_stack([np.delete(table, index, axis=1), *halves])
