"""Weights that weaken the MRF across the edges of the image (Chan 2018, 5.3; Delingette 4.1)."""

import numpy as np
from scipy import ndimage

from bids_mrfseg.model.lattice import Lattice

_SMOOTHING_VOXELS = 1.0


def edge_weights(form: str, image: np.ndarray, lattice: Lattice) -> np.ndarray:
    """(sites, directions) weights from 0 to 1; no rows for the form "none"."""
    if form == "none":
        return np.empty((0, len(lattice.directions)), np.float32)
    if form == "contrast":
        squares = np.square(_differences(lattice.take(image), lattice))
        inside = lattice.neighbours < lattice.size
        return np.exp(-squares / max(2 * float(squares.sum()) / max(inside.sum(), 1), 1e-20))

    smooth = np.zeros_like(image)
    smooth[lattice.box] = _smoothed(image[lattice.box], lattice.mask[lattice.box])
    gradient = np.stack([lattice.take(g) for g in np.gradient(smooth, *lattice.spacing)], axis=1)
    magnitude = np.linalg.norm(gradient, axis=1)
    kappa = 1.4826 * float(np.median(np.abs(magnitude - np.median(magnitude))))
    if form == "gradient":
        strength = np.repeat(magnitude[:, None], len(lattice.directions), axis=1)
    elif form == "directional":
        units = lattice.directions * lattice.spacing / lattice.distances[:, None]
        strength = gradient @ units.T.astype(np.float32)
    else:
        strength = _differences(lattice.take(smooth), lattice)
    return np.exp(-np.square(np.clip(strength / max(kappa, 1e-10), -9, 9)))


def _smoothed(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Smooth within the mask, so that what lies outside it makes no edge."""
    support = ndimage.gaussian_filter(mask.astype(np.float32), _SMOOTHING_VOXELS)
    return ndimage.gaussian_filter(image * mask, _SMOOTHING_VOXELS) / np.maximum(support, 1e-6)


def _differences(values: np.ndarray, lattice: Lattice) -> np.ndarray:
    differences = np.append(values, values[:1]).take(lattice.neighbours) - values[:, None]
    differences[lattice.neighbours == lattice.size] = 0
    return differences
