"""Outlier rejection by trimming voxels that are likely to hold two tissues (Woods 2011, 4.3)."""

import numpy as np
from scipy import ndimage

from bids_mrfseg.model.mrf.lattice import Lattice


def on_a_boundary(labels: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Context trimming: the sites that have a neighbour of another class."""
    found = np.zeros(lattice.size, bool)
    for others in lattice.neighbours.T:
        found |= (labels.take(others, mode="clip") != labels) & (others < lattice.size)
    return found


def steepest(values: np.ndarray, lattice: Lattice, share: float) -> np.ndarray:
    """Gradient trimming: the given share of the sites, by 2D Sobel gradient within the slice."""
    image = lattice.spread(values)[lattice.box]
    first, second = (axis for axis in range(3) if axis != lattice.slice_axis)
    squares = np.zeros_like(image)
    for along, across in ((first, second), (second, first)):
        slope = ndimage.correlate1d(image, [-1, 0, 1], along, mode="constant")
        squares += ndimage.correlate1d(slope, [1, 2, 1], across, mode="constant") ** 2
    steepness = squares[lattice.mask[lattice.box]][lattice.order]
    return steepness > np.quantile(steepness, 1 - share)
