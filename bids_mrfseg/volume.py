"""A 3D array that knows where it lies."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Volume:
    """C-contiguous voxels whose axes are the nearest to RAS, and their affine in millimetres."""

    data: np.ndarray
    affine: np.ndarray

    @property
    def spacing(self) -> tuple[float, float, float]:
        x, y, z = np.linalg.norm(self.affine[:3, :3], axis=0)
        return float(x), float(y), float(z)

    @property
    def voxel_ml(self) -> float:
        return abs(float(np.linalg.det(self.affine[:3, :3]))) / 1000


def unpack(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Undo `array[mask]`, with zeros outside the mask."""
    array = np.zeros(mask.shape, values.dtype)
    array[mask] = values
    return array


def bounding_box(mask: np.ndarray, margin: int = 0) -> tuple[slice, ...]:
    """The smallest box round a non-empty mask, grown by `margin` voxels within the array."""
    box = []
    for axis, size in enumerate(mask.shape):
        filled = np.flatnonzero(mask.any(axis=tuple(a for a in range(mask.ndim) if a != axis)))
        box.append(slice(max(int(filled[0]) - margin, 0), min(int(filled[-1]) + 1 + margin, size)))
    return tuple(box)
