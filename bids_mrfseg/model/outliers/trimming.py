"""Outlier rejection by trimming voxels that are likely to hold two tissues (Woods 2011, 4.3)."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from bids_mrfseg.model.inference import View, observe
from bids_mrfseg.model.intensity.mixture import weighted_sums
from bids_mrfseg.model.loop import Estimate
from bids_mrfseg.model.mrf.lattice import Lattice
from bids_mrfseg.model.spec import Model
from bids_mrfseg.model.voxels import Voxels


def trim(
    model: Model, voxels: Voxels, estimate: Estimate, view: View, state: np.ndarray
) -> tuple[Estimate, np.ndarray, np.ndarray]:
    """Refit the mixture without the outliers, then classify those again without the MRF.

    Returns the new estimate, the posteriors of all sites, and which of them are outliers.
    """
    lattice, sites, mixture = voxels.lattice, voxels.whole.sites, estimate.mixture
    labels = view.posterior.argmax(axis=0).astype(np.uint8)
    outliers = np.zeros(lattice.size, bool)
    if model.outliers in ("context", "both"):
        outliers |= on_a_boundary(labels, lattice)
    if model.outliers in ("gradient", "both"):
        outliers |= steepest(sites.values[0], lattice, model.trim_share)

    # What is left is taken to be rightly labelled.
    shares = view.shares * (mixture.classes[:, None] == labels)
    shares *= ~outliers / np.maximum(shares.sum(axis=0), 1e-30)
    mixture = mixture.refit(weighted_sums(sites, shares))
    alone = observe(voxels.whole, mixture, estimate.field.without_neighbours(), state)
    posterior = np.where(outliers, alone.posterior, view.posterior)
    return replace(estimate, mixture=mixture), posterior, outliers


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
