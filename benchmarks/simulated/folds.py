"""A folded cortex of known thickness: rings of gyri and sulci, oblique to the voxels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mrfseg.anatomy.structures.names import PARCEL_NAMES
from bids_mrfseg.anatomy.thickness.cortex import Thickness, measure_thickness
from bids_mrfseg.volume import Volume

LEVELS = np.array([0.65, 1.0, 0.25], np.float32)  # of GM, WM and CSF
PARCEL = 1028
NAME = PARCEL_NAMES[PARCEL]

_SIDE_MM, _BANK_MM, _SUBVOXELS = 44, 12, 2
_TURN = Rotation.from_euler("xyz", (23, 31, 11), degrees=True).as_matrix()


@dataclass(frozen=True)
class Folds:
    t1w: Volume
    fractions: np.ndarray  # (3, x, y, z), as a brightness alone would give them
    labels: np.ndarray
    blur: np.ndarray  # mm², along each axis: that of the scanner and of the voxel together

    def measured(self, **changes: Any) -> Thickness:
        """`changes` replace, or add to, the arguments of `measure_thickness`."""
        whole = {
            "mask": np.ones(self.labels.shape, bool),
            "fractions": self.fractions.reshape(3, -1),
        }
        return measure_thickness(**vars(self) | whole | changes)


def folded_cortex(
    thickness: float,
    gap: float,
    voxel: float = 1.0,
    *,
    blade: float = 3.0,
    sigma: float = 0.45,
    noise: float = 0.03,
    levels: np.ndarray = LEVELS,
) -> Folds:
    """Lengths are in mm. `gap` is a sulcus's width, and `blade` that of a gyrus's WM.

    `sigma` is the scanner's blur, and `noise` a share of WM's brightness.
    """
    count, step = round(_SIDE_MM / voxel), voxel / _SUBVOXELS
    axis = ((np.arange(count * _SUBVOXELS) + 0.5) * step - count * voxel / 2).astype(np.float32)
    grid = np.ix_(axis, axis, axis)
    x, y, z = (row[0] * grid[0] + row[1] * grid[1] + row[2] * grid[2] for row in _TURN.tolist())
    height = _above_white(np.hypot(x + 30, y), z, blade / 2, thickness + gap / 2)
    fine = np.select([height < 0, height > thickness + 1e-4], levels[1:], levels[0])
    fine = ndimage.gaussian_filter(fine, sigma / step)
    image = fine.reshape((count, _SUBVOXELS) * 3).mean(axis=(1, 3, 5))
    image += np.random.default_rng(0).normal(0, noise, image.shape).astype(np.float32)

    gm, wm, csf = levels
    white, fluid = ((image - gm) / (wm - gm)).clip(0, 1), ((gm - image) / (gm - csf)).clip(0, 1)
    fractions = np.stack([1 - white - fluid, white, fluid])
    labels = np.array([PARCEL, 2, 24], np.int16)[fractions.argmax(axis=0)]
    blur = np.full(3, sigma**2 + voxel**2 / 12)
    return Folds(Volume(image, np.diag([voxel] * 3 + [1.0])), fractions, labels, blur)


def _above_white(across: np.ndarray, up: np.ndarray, crown: float, fundus: float) -> np.ndarray:
    """The signed distance from WM's surface: straight banks, between half circles of two radii."""
    half = crown + fundus
    from_blade = np.abs((across + half) % (2 * half) - half)
    over, under = (up - _BANK_MM / 2).clip(0), (-up - _BANK_MM / 2).clip(0)
    return np.where(
        up > 0, np.hypot(from_blade, over) - crown, fundus - np.hypot(half - from_blade, under)
    )
