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
    """The smallest box round a non-empty 3D mask, grown by `margin` voxels within the array."""
    across = np.asarray(mask.any(axis=0))
    profiles = (mask.any(axis=(1, 2)), across.any(axis=1), across.any(axis=0))
    ends = ((int(filled[0]), int(filled[-1])) for filled in map(np.flatnonzero, profiles))
    return tuple(
        slice(max(first - margin, 0), min(last + 1 + margin, size))
        for (first, last), size in zip(ends, mask.shape, strict=True)
    )
