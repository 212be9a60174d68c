"""Weights that weaken the MRF across the edges of the image (Chan 2018, 5.3; Delingette 4.1)."""

import numpy as np
from scipy import ndimage

from bids_mrfseg.model.mrf.lattice import Lattice

_SMOOTHING_MM = 1.0


def edge_weights(form: str, image: np.ndarray, lattice: Lattice) -> np.ndarray:
    """(sites, directions) weights from 0 to 1. `form` is a model's `edge_weights`."""
    if form == "contrast":
        squares = np.square(_differences(lattice.take(image), lattice))
        inside = lattice.neighbours < lattice.size
        return np.exp(-squares / max(2 * float(squares.sum()) / max(int(inside.sum()), 1), 1e-20))

    magnitude = np.linalg.norm(_gradient(lattice.take(image), lattice), axis=1)
    kappa = 1.4826 * float(np.median(np.abs(magnitude - np.median(magnitude))))
    smooth = _smoothed(image, lattice)
    if form == "gradient":
        magnitude = np.linalg.norm(_gradient(smooth, lattice), axis=1)
        strength = np.repeat(magnitude[:, None], len(lattice.directions), axis=1)
    elif form == "directional":
        units = lattice.directions * lattice.spacing / lattice.distances[:, None]
        strength = _gradient(smooth, lattice) @ units.T.astype(np.float32)
    else:
        strength = _differences(smooth, lattice)
    return np.exp(-np.square(np.clip(strength / max(kappa, 1e-10), -9, 9)))


def _smoothed(image: np.ndarray, lattice: Lattice) -> np.ndarray:
    """The sites' values, smoothed within the mask so that what lies outside it makes no edge."""
    mask, sigmas = lattice.mask[lattice.box], _SMOOTHING_MM / np.array(lattice.spacing)
    total, support = (
        ndimage.gaussian_filter(array, sigmas)[mask][lattice.order]
        for array in (image[lattice.box] * mask, mask.astype(np.float32))
    )
    return total / support


def _gradient(values: np.ndarray, lattice: Lattice) -> np.ndarray:
    """(sites, 3) central differences per mm. A neighbour outside the mask makes no slope."""
    along_an_axis = np.count_nonzero(lattice.directions, axis=1, keepdims=True) == 1
    stencil = along_an_axis * lattice.directions / (2 * np.array(lattice.spacing))
    return _differences(values, lattice) @ stencil.astype(np.float32)


def _differences(values: np.ndarray, lattice: Lattice) -> np.ndarray:
    differences = np.append(values, values[:1]).take(lattice.neighbours) - values[:, None]
    differences[lattice.neighbours == lattice.size] = 0
    return differences
