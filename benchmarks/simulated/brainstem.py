"""A real head with a smaller pons, or lying otherwise in the scanner."""

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_mrfseg.volume import Volume

_WHOLLY_MM, _NOT_AT_ALL_MM = 22, 42  # from the middle of the pons: how far the shrinking reaches


def shrunken_pons(t1w: Volume, middle: np.ndarray, axis: np.ndarray | None, loss: float) -> Volume:
    """All round `middle` loses this share of its volume; with a unit `axis`, only across that."""
    centre = apply_affine(np.linalg.inv(t1w.affine), middle).astype(int)
    reach = (_NOT_AT_ALL_MM / np.array(t1w.spacing) + 8).astype(int)
    first = (centre - reach).clip(0)
    box = tuple(map(slice, first, centre + reach))
    voxels = np.moveaxis(np.indices(t1w.data[box].shape), 0, -1)
    offsets = apply_affine(t1w.affine, voxels + first) - middle
    share = np.interp(np.linalg.norm(offsets, axis=-1), (_WHOLLY_MM, _NOT_AT_ALL_MM), (1, 0))
    if axis is not None:
        offsets -= (offsets @ axis)[..., None] * axis
    stretch = (1 - loss) ** (-1 / (3 if axis is None else 2)) - 1
    moves = stretch * (1 - np.cos(np.pi * share))[..., None] / 2 * offsets
    sources = np.moveaxis(voxels + moves @ np.linalg.inv(t1w.affine[:3, :3]).T, -1, 0)
    data = t1w.data.copy()
    data[box] = ndimage.map_coordinates(data[box], sources, order=3, mode="nearest").clip(0)
    return Volume(data, t1w.affine)


def pitched(t1w: Volume, degrees: float) -> Volume:
    """The head nods, and the voxels stay as they lay."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    sides = np.array(t1w.spacing[1:])
    turn = np.array([[cos, -sin], [sin, cos]]) * sides / sides[:, None]
    data = np.pad(t1w.data, ((0, 0), (20, 20), (20, 20)))
    offset = (np.eye(2) - turn) @ data.shape[1:] / 2
    return Volume(
        np.stack([ndimage.affine_transform(plane, turn, offset) for plane in data]).clip(0),
        t1w.affine,
    )
