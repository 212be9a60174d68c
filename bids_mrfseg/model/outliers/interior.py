"""Outlier rejection that keeps only the interior of each tissue, where a voxel is pure.

This is Woods's context trimming with labels from the nearest class mean, so that it needs no sweep:
a voxel is interior if the darkest and the brightest of its neighbours fall in its own class.
"""

from dataclasses import dataclass, replace

import numpy as np

from bids_mrfseg.model.loop import Estimate
from bids_mrfseg.model.mrf.field import no_field
from bids_mrfseg.model.mrf.lattice import MARGIN, Lattice
from bids_mrfseg.model.start.mixtures import fit_sample
from bids_mrfseg.model.voxels import Voxels

_REACH_MM = 1.0
_WARM_UP_ITERATIONS = 6
_MOST_ROUNDS = 40
_SETTLED = 5e-4  # how far the means and the corrected values move in a round; WM is near 1
_EXCLUDED = np.float32(-1e4)


@dataclass(frozen=True)
class Extremes:
    """The darkest and brightest T1w round each site, as multiples of its own, so free of bias.

    The darkest is 0 beside a blank voxel or the edge of the mask.
    """

    darkest: np.ndarray
    brightest: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Extremes":
        return Extremes(self.darkest[chosen], self.brightest[chosen])

    def interior(self, values: np.ndarray, means: np.ndarray) -> np.ndarray:
        """(classes, sites) bool, for the sites' corrected values and the classes' means."""
        return classes_spanning(values * self.darkest, values * self.brightest, means)


def find_extremes(values: np.ndarray, lattice: Lattice) -> Extremes:
    steps = np.rint(_REACH_MM / np.array(lattice.spacing)).clip(1, MARGIN).astype(int)
    # Across thick slices no cortex would be interior.
    steps[np.array(lattice.spacing) > 2 * min(lattice.spacing)] = 0
    image, places = lattice.in_box(values), lattice.places
    darkest, brightest = values.copy(), values.copy()
    for offset in steps * image.strides // image.itemsize:
        for others in (image.ravel().take(places + offset), image.ravel().take(places - offset)):
            np.minimum(darkest, others, out=darkest)
            np.maximum(brightest, others, out=brightest)
    own = np.maximum(values, np.float32(1e-6))
    return Extremes(darkest / own, brightest / own)


def classes_spanning(darkest: np.ndarray, brightest: np.ndarray, means: np.ndarray) -> np.ndarray:
    """(classes, sites) bool: both values are nearest to that mean. Vessels and fat are in none."""
    order = np.argsort(means)
    rising = means[order]
    bounds = [0, *((rising[1:] + rising[:-1]) / 2).tolist(), float(2 * rising[-1] - rising[-2])]
    inside = np.empty((len(means), len(darkest)), bool)
    for rank, k in enumerate(order):
        inside[k] = (darkest > bounds[rank]) & (brightest <= bounds[rank + 1])
    return inside


def fit_interior(
    voxels: Voxels,
    start: Estimate,
    extremes: Extremes,
    eligible: np.ndarray,
    log_prior: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Estimate, np.ndarray]:
    """Fit the means and the bias to the sample's interior voxels, trimming anew as they move.

    `eligible` is (classes, sites): where each class may be measured. `log_prior` is the sample's,
    or empty. Corrects the voxels for the bias, and returns also their interior classes.
    """
    sample, values = voxels.sample, voxels.sample.sites.values[0]
    few_extremes, few_eligible = extremes[voxels.chosen], eligible[:, voxels.chosen]
    estimate = replace(start, field=no_field(len(start.field.unary)))

    def refit(iterations: int, kept: np.ndarray, log_prior: np.ndarray) -> Estimate:
        trusted = sample.sites.trusted * kept.any(axis=0)
        few = replace(voxels, sample=sample.with_sites(trusted=trusted, log_prior=log_prior))
        return fit_sample(few, estimate, rng, alpha="none", max_iterations=iterations)

    # Trimming keeps only voxels near their mean, so a strong bias must be mostly gone before it.
    estimate = refit(_WARM_UP_ITERATIONS, few_eligible, log_prior)
    for _ in range(_MOST_ROUNDS):
        means, before = estimate.mixture.class_means, values.copy()
        inside = few_extremes.interior(values, means) & few_eligible
        estimate = refit(1, inside, ~inside * _EXCLUDED)
        moved = max(
            np.abs(estimate.mixture.class_means - means).max(), np.abs(values - before).mean()
        )
        if moved < _SETTLED:
            break
    if estimate.bias is not None:
        voxels.correct(estimate.bias)
    inside = extremes.interior(voxels.whole.sites.values[0], estimate.mixture.class_means)
    return replace(estimate, converged=bool(moved < 4 * _SETTLED)), inside & eligible
