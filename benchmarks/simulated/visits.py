"""Further visits of one head."""

import numpy as np
from nibabel.affines import from_matvec
from nibabel.eulerangles import euler2mat
from scipy import ndimage

from bids_mrfseg.volume import Volume


def revisited(t1w: Volume, white: float, seed: int, drift: float = 1.0) -> Volume:
    """In another pose, with another coil and 2% more noise. `white` is WM's level.

    The scanner draws every length `drift` times as long.
    """
    random, sides = np.random.default_rng(seed), np.diag(t1w.spacing)
    turn = np.linalg.solve(sides, euler2mat(*random.uniform(-0.06, 0.06, 3)) @ sides) / drift
    middle = np.array(t1w.data.shape) / 2
    matrix = from_matvec(turn, middle - turn @ middle + random.uniform(-1, 1, 3))
    data = ndimage.affine_transform(t1w.data, matrix, mode="nearest")
    for axis, size in enumerate(data.shape):
        ramp = np.linspace(-1, 1, size, dtype=np.float32).reshape(-1, *[1] * (2 - axis))
        data *= np.exp(np.float32(random.normal(0, 0.08)) * ramp)
    real, imaginary = np.float32(0.02 * white) * random.standard_normal((2, *data.shape), "f4")
    return Volume(np.hypot(data + real, imaginary), t1w.affine)


def shrunken(t1w: Volume, region: np.ndarray, loss: float, fluid: float) -> Volume:
    """The region less that share of its volume, about its centre, and CSF where it was."""
    stretch, centre = (1 - loss) ** (-1 / 3), np.array(ndimage.center_of_mass(region))
    matrix = from_matvec(stretch * np.eye(3), centre * (1 - stretch))
    inside = ndimage.gaussian_filter(region.astype(np.float32), 0.5)
    layer = inside * (t1w.data - np.float32(fluid))
    return Volume((t1w.data - layer + ndimage.affine_transform(layer, matrix)).clip(0), t1w.affine)
