"""The grid on which the brainstem is measured: a box of the template, laid on the scan."""

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from bids_mrfseg.images.interpolation import at_points
from bids_mrfseg.registration.affine import linear_scale
from bids_mrfseg.registration.atlas import Atlas
from bids_mrfseg.registration.register import Registration
from bids_mrfseg.registration.template import brain_grid
from bids_mrfseg.registration.warp import FIELD_SPACING

BOX = np.s_[66:127, 76:133, 0:85]  # among the atlas's voxels
SHAPE = tuple(side.stop - side.start for side in BOX)
AFFINE = Atlas.affine @ from_matvec(np.eye(3), [side.start for side in BOX])
CORNER = AFFINE[:3, 3:]
# Of each voxel, in the template's millimetres. They broadcast to `SHAPE`.
X, Y, Z = np.ix_(
    *(np.arange(n, dtype="f4") + c for n, c in zip(SHAPE, CORNER.astype("f4"), strict=True))
)


def points_of(mask: np.ndarray) -> np.ndarray:
    """The (3, n) millimetres of a mask's voxels."""
    return np.array(np.nonzero(mask)) + CORNER


def values_at(maps: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Of a map on the grid, or a stack of them, at (3, ...) millimetres."""
    return at_points(maps, (points.T - CORNER.T[0]).T.astype(np.float32))


def warped(points: np.ndarray, registration: Registration) -> np.ndarray:
    """Where the warp puts the template's (3, n) points in the scan."""
    nodes = (points - brain_grid(FIELD_SPACING).affine[:3, 3:]) / FIELD_SPACING
    moved = points + at_points(registration.field, nodes.astype(np.float32))
    return apply_affine(registration.matrix, moved.T).T


def lay_on_scan(points: np.ndarray, registration: Registration) -> np.ndarray:
    """From the grid's millimetres to the scan's: the turn and shift that best follow the warp.

    The scale is the whole head's, so that nothing on the grid depends on the brainstem's size.
    """
    there = warped(points, registration)
    middle, its_place = points.mean(axis=1), there.mean(axis=1)
    left, _, right = np.linalg.svd((there - its_place[:, None]) @ (points.T - middle))
    linear = linear_scale(registration.matrix) * left @ right
    return from_matvec(linear, its_place - linear @ middle)
