"""Trilinear interpolation of arrays on other grids."""

import numpy as np
from numba import uint64

from bids_mrfseg.kernels import inline, kernel, over_ranges
from bids_mrfseg.volume import Volume

_NO_SHIFT = np.zeros((3, 0, 0, 0), np.float32)


def pull(
    sources: np.ndarray,
    matrix: np.ndarray,
    shape: tuple[int, ...],
    shift: np.ndarray | None = None,
    shift_matrix: np.ndarray | None = None,
    *,
    outside: float | None = None,
) -> np.ndarray:
    """Sample an array, or a stack of them, at `matrix @ voxel + shift_matrix @ shift[:, voxel]`.

    Beyond the source's voxels the value is `outside`, or that of the nearest edge if it is None.
    """
    stack = np.require(sources, np.float32, ["C", "W"]).reshape(-1, *sources.shape[-3:])
    out = np.empty((len(stack), *shape), np.float32)
    steps = np.eye(3) if shift_matrix is None else shift_matrix[:3, :3]
    both = np.ascontiguousarray(np.hstack([matrix[:3], steps]), np.float32)
    moves = _NO_SHIFT if shift is None else np.ascontiguousarray(shift, np.float32)
    fill = np.float32(np.inf if outside is None else outside)
    over_ranges(lambda a, b: _pull_planes(stack, both, moves, fill, out, a, b), shape[0], 4)
    return out.reshape(*sources.shape[:-3], *shape)


def regrid(
    volume: Volume, affine: np.ndarray, shape: tuple[int, ...], *, outside: float | None = None
) -> np.ndarray:
    """The volume's values on another grid of the same space."""
    return pull(volume.data, np.linalg.solve(volume.affine, affine), shape, outside=outside)


@inline
def locate(position: float, size: int, stride: int) -> tuple[int, int, float]:
    """The offset of the voxel below a position, the step to the next, and the way between them."""
    position = position if position > 0 else np.float32(0)
    position = position if position < np.float32(size - 1) else np.float32(size - 1)
    below = np.int32(position)
    step = stride if below < size - 1 else 0
    return uint64(below * stride), uint64(step), position - np.float32(below)


@inline
def blend(flat: np.ndarray, base: int, x: tuple, y: tuple, z: tuple) -> float:
    """Interpolate a flattened array at a point that `locate` has placed on each axis."""
    a = uint64(base) + x[0] + y[0] + z[0]
    b, c, d = a + y[1], a + x[1], a + x[1] + y[1]
    va = flat[a] + z[2] * (flat[a + z[1]] - flat[a])
    vb = flat[b] + z[2] * (flat[b + z[1]] - flat[b])
    vc = flat[c] + z[2] * (flat[c + z[1]] - flat[c])
    vd = flat[d] + z[2] * (flat[d + z[1]] - flat[d])
    near, far = va + y[2] * (vb - va), vc + y[2] * (vd - vc)
    return near + x[2] * (far - near)


@kernel
def _pull_planes(
    sources: np.ndarray,
    m: np.ndarray,
    shift: np.ndarray,
    fill: float,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    count, nx, ny, nz = sources.shape
    flat = sources.reshape(sources.size)
    shifted, bounded = shift.size > 0, fill != np.inf
    row = np.empty((3, out.shape[3]), np.float32)
    for i in range(start, stop):
        for j in range(out.shape[2]):
            for a in range(3):
                first, step = np.float32(m[a, 0] * i + m[a, 1] * j + m[a, 3]), m[a, 2]
                for k in range(out.shape[3]):
                    row[a, k] = first + step * np.float32(k)
                for b in range(3):
                    weight = m[a, 4 + b]
                    if shifted and weight != 0:
                        for k in range(out.shape[3]):
                            row[a, k] += weight * shift[b, i, j, k]
            for k in range(out.shape[3]):
                px, py, pz = row[0, k], row[1, k], row[2, k]
                beyond = bounded and not (
                    -0.5 <= px <= nx - 0.5 and -0.5 <= py <= ny - 0.5 and -0.5 <= pz <= nz - 0.5
                )
                x, y, z = locate(px, nx, ny * nz), locate(py, ny, nz), locate(pz, nz, nz // nz)
                for c in range(count):
                    out[c, i, j, k] = fill if beyond else blend(flat, c * nx * ny * nz, x, y, z)
