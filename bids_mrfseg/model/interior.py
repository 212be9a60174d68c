"""Outlier rejection that keeps only the interior of each tissue, where a voxel is pure.

This is Woods's context trimming with labels from the nearest class mean, so that it needs no sweep:
a voxel is interior if the darkest and the brightest of its neighbours fall in its own class.
"""

from dataclasses import dataclass, replace

import numpy as np

from bids_mrfseg.model.field import no_field
from bids_mrfseg.model.knobs import K
from bids_mrfseg.model.lattice import Lattice
from bids_mrfseg.model.loop import Estimate
from bids_mrfseg.model.start import fit_sample
from bids_mrfseg.model.voxels import Voxels

_REACH_MM = 1.0
_WARM_UP_ITERATIONS = 6
_MOST_ROUNDS = 20
_SETTLED = 1e-3  # the shift of a class mean in one round; bright tissue is near 1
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


def find_extremes(values: np.ndarray, lattice: Lattice) -> Extremes:
    steps = np.maximum(np.rint(_REACH_MM / np.array(lattice.spacing)), 1).astype(int)
    # Across thick slices no cortex would be interior.
    steps[np.array(lattice.spacing) > 2 * min(lattice.spacing)] = 0
    image = np.pad(lattice.spread(values)[lattice.box], steps.max())
    places = np.flatnonzero(np.pad(lattice.mask[lattice.box], steps.max()))[lattice.order]
    darkest, brightest = values.copy(), values.copy()
    for offset in steps * image.strides // image.itemsize:
        for others in (image.ravel().take(places + offset), image.ravel().take(places - offset)):
            np.minimum(darkest, others, out=darkest)
            np.maximum(brightest, others, out=brightest)
    own = np.maximum(values, np.float32(1e-6))
    return Extremes(darkest / own, brightest / own)


def interior_classes(values: np.ndarray, extremes: Extremes, means: np.ndarray) -> np.ndarray:
    """(classes, sites) bool. Vessels and fat, far above the brightest class, are in none."""
    order = np.argsort(means)
    rising = means[order]
    bounds = [0, *((rising[1:] + rising[:-1]) / 2).tolist(), float(2 * rising[-1] - rising[-2])]
    darkest, brightest = values * extremes.darkest, values * extremes.brightest
    inside = np.empty((len(means), len(values)), bool)
    for rank, k in enumerate(order):
        inside[k] = (darkest > bounds[rank]) & (brightest <= bounds[rank + 1])
    return inside


def fit_interior(
    voxels: Voxels,
    start: Estimate,
    extremes: Extremes,
    typical: np.ndarray,
    log_prior: np.ndarray,
    rng: np.random.Generator,
) -> Estimate:
    """Fit the means and the bias to the sample's interior voxels, trimming anew as they move.

    `extremes`, `typical` (where a tissue has its usual brightness) and `log_prior` (which may be
    empty) are the sample's.
    """
    sample = voxels.sample
    usable = sample.sites.trusted * typical
    estimate = replace(start, field=no_field(len(start.field.unary)))

    def refit(iterations: int, **sites: np.ndarray) -> Estimate:
        few = replace(voxels, sample=sample.with_sites(**sites))
        return fit_sample(few, estimate, rng, alpha="none", max_iterations=iterations)

    # Trimming keeps only voxels near their mean, so a strong bias must be mostly gone before it.
    estimate = refit(K["warm"], trusted=usable, log_prior=log_prior)
    for _ in range(_MOST_ROUNDS):
        means = estimate.mixture.class_means
        inside = interior_classes(sample.sites.values[0], extremes, means)
        estimate = refit(1, trusted=usable * inside.any(axis=0), log_prior=~inside * _EXCLUDED)
        if np.abs(estimate.mixture.class_means - means).max() < _SETTLED and _ >= K["rounds"]:
            break
    return estimate
