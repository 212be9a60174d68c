"""Filling the hollows of an image, as water would: greyscale reconstruction."""

import numpy as np

from bids_mrfseg.compute.kernels import Floats1, Floats3, kernel
from bids_mrfseg.images.filters import Lengths

_ROUNDS = 2  # there and back; a way out that winds more than that hardly lowers a level


def water_level(
    ground: np.ndarray, outlets: np.ndarray, slope: np.ndarray | None = None, steps: Lengths = 1.0
) -> np.ndarray:
    """The level at which water stands on a 3D `ground`, if it drains at the outlets and the faces.

    To flow, the water must fall by each voxel's `slope` for each unit of `steps` along an axis.
    """
    ground = np.ascontiguousarray(ground, np.float32)
    level = ground.copy()
    inner = (slice(1, -1),) * 3
    np.copyto(level[inner], ground.max(), where=~outlets[inner])
    slope = np.zeros_like(ground) if slope is None else np.ascontiguousarray(slope, np.float32)
    lengths = np.broadcast_to(steps, 3).astype(np.float32)
    for way in (1, -1) * _ROUNDS:
        _drain(ground, slope, lengths, way, level)
    return level


@kernel
def _drain(ground: Floats3, slope: Floats3, steps: Floats1, way: int, level: Floats3) -> None:
    nx, ny, nz = ground.shape
    for a in range(1, nx - 1):
        i = a if way > 0 else nx - 1 - a
        for b in range(1, ny - 1):
            j = b if way > 0 else ny - 1 - b
            for c in range(1, nz - 1):
                k = c if way > 0 else nz - 1 - c
                if level[i, j, k] > ground[i, j, k]:
                    fall = slope[i, j, k]
                    x = min(level[i - 1, j, k], level[i + 1, j, k]) + fall * steps[0]
                    y = min(level[i, j - 1, k], level[i, j + 1, k]) + fall * steps[1]
                    z = min(level[i, j, k - 1], level[i, j, k + 1]) + fall * steps[2]
                    level[i, j, k] = max(min(level[i, j, k], x, y, z), ground[i, j, k])
