"""Trilinear interpolation of arrays on other grids."""

import numpy as np
from numba import uint64

from bids_mrfseg.kernels import inline, kernel, over_ranges
from bids_mrfseg.volume import Volume

_NO_SHIFT = np.zeros((3, 0, 0, 0), np.float32)
_POINTS_IN_A_ROW = 256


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

    def pull_planes(start: int, stop: int) -> None:
        points, values = (np.empty((rows, shape[2]), np.float32) for rows in (3, len(stack)))
        work = (points, np.empty(shape[2], np.int32), values, np.zeros(shape[2], bool))
        _pull_planes(stack, both, moves, fill, out, work, start, stop)

    over_ranges(pull_planes, shape[0], 4)
    return out.reshape(*sources.shape[:-3], *shape)


def regrid(
    volume: Volume, affine: np.ndarray, shape: tuple[int, ...], *, outside: float | None = None
) -> np.ndarray:
    """The volume's values on another grid of the same space."""
    return pull(volume.data, np.linalg.solve(volume.affine, affine), shape, outside=outside)


def at_points(sources: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(sources, n) values of a stack at (3, n) places in its voxels, with the edges repeated."""
    count = points.shape[1]
    padded = np.pad(points, ((0, 0), (0, -count % _POINTS_IN_A_ROW)))
    rows = padded.reshape(3, -1, 1, _POINTS_IN_A_ROW)
    return pull(sources, np.zeros((4, 4)), rows.shape[1:], rows).reshape(len(sources), -1)[
        :, :count
    ]


def nearest_values(array: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The array's values at the voxels nearest to (3, n) places, with the edges repeated."""
    index = np.ravel_multi_index(tuple(np.rint(points).astype(np.int32)), array.shape, mode="clip")
    return array.ravel().take(index)


@inline
def interpolate_points(
    sources: np.ndarray, points: np.ndarray, corners: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (c, n) from `sources` (c, x, y, z). Spoils `points` (3, n) and `corners` (n)."""
    nx, ny, nz = sources.shape[1:]
    count, flat = points.shape[1], sources.reshape(sources.size)
    # Finding the corners vectorises and reading them does not, so the two have their own loops.
    for n in range(count):
        corners[n] = 0
    for axis in range(3):
        size = sources.shape[axis + 1]
        last, last_corner = np.float32(size - 1), np.float32(size - 2 if size > 1 else 0)
        for n in range(count):
            position = points[axis, n] if points[axis, n] > 0 else np.float32(0)
            position = position if position < last else last
            corner = np.int32(position if position < last_corner else last_corner)
            points[axis, n] = position - np.float32(corner)
            corners[n] = corners[n] * np.int32(size) + corner
    dx, dy, dz = uint64(ny * nz * (nx > 1)), uint64(nz * (ny > 1)), uint64(nz > 1)
    for channel in range(len(out)):
        first = uint64(channel * nx * ny * nz)
        for n in range(count):
            a, y, z = first + uint64(corners[n]), points[1, n], points[2, n]
            b, c, d = a + dy, a + dx, a + dx + dy
            va = flat[a] + z * (flat[a + dz] - flat[a])
            vb = flat[b] + z * (flat[b + dz] - flat[b])
            vc = flat[c] + z * (flat[c + dz] - flat[c])
            vd = flat[d] + z * (flat[d + dz] - flat[d])
            near, far = va + y * (vb - va), vc + y * (vd - vc)
            out[channel, n] = near + points[0, n] * (far - near)


@kernel
def _pull_planes(
    sources: np.ndarray,
    m: np.ndarray,
    shift: np.ndarray,
    fill: float,
    out: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    start: int,
    stop: int,
) -> None:
    points, corners, values, beyond = work
    count = out.shape[3]
    for i in range(start, stop):
        for j in range(out.shape[2]):
            for a in range(3):
                first, step = np.float32(m[a, 0] * i + m[a, 1] * j + m[a, 3]), m[a, 2]
                for k in range(count):
                    points[a, k] = first + step * np.float32(np.int32(k))
                for b in range(3):
                    weight = m[a, 4 + b]
                    if shift.size > 0 and weight != 0:
                        for k in range(count):
                            points[a, k] += weight * shift[b, i, j, k]
                if fill != np.inf:
                    edge = sources.shape[a + 1] - 0.5
                    for k in range(count):
                        off = (points[a, k] < -0.5) | (points[a, k] > edge)
                        beyond[k] = off | (beyond[k] & (a > 0))
            interpolate_points(sources, points, corners, values)
            for c in range(len(out)):
                for k in range(count):
                    out[c, i, j, k] = fill if beyond[k] else values[c, k]
