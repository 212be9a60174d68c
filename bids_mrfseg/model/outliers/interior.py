"""Outlier rejection that keeps only the interior of each tissue, where a voxel is pure.

This is Woods's context trimming with labels from the nearest class mean, so that it needs no sweep:
a voxel is interior if the darkest and the brightest of its neighbours fall in its own class.
"""

from dataclasses import dataclass

import numpy as np

from bids_mrfseg.model.mrf.lattice import MARGIN, Lattice

_REACH_MM = 1.0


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
