"""Smoothing, distances and block means of 3D arrays; several times faster than scipy's."""

from collections.abc import Sequence

import numpy as np
from numba import uint64
from scipy import ndimage

from bids_mrfseg.kernels import inline, kernel, over_ranges
from bids_mrfseg.volume import Volume

Lengths = float | Sequence[float] | np.ndarray


def smooth(array: np.ndarray, sigma: Lengths) -> np.ndarray:
    """A Gaussian filter over the last three axes, sigma in voxels, with the edges repeated."""
    taps = []
    for width in np.maximum(np.broadcast_to(sigma, 3), 1e-3):
        reach = int(2.5 * width + 0.5)
        weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        taps.append(weights / weights.sum())
    return _separable(array, taps, minimum=False)


def box_mean(array: np.ndarray, radius: int) -> np.ndarray:
    width = 2 * radius + 1
    return _separable(array, [np.full(width, 1 / width)] * 3, minimum=False)


def distance_to(mask: np.ndarray, spacing: Lengths, limit: float) -> np.ndarray:
    """The Euclidean distance to the mask, exact up to `limit`, and `limit` from there on."""
    taps = [
        (step * np.arange(-int(limit / step), int(limit / step) + 1)) ** 2
        for step in np.broadcast_to(spacing, 3)
    ]
    squares = _separable(~mask * np.float32(limit**2), taps, minimum=True)
    return np.sqrt(squares, out=squares)


def dilate(mask: np.ndarray, spacing: Lengths, radius: float) -> np.ndarray:
    return distance_to(mask, spacing, radius + 0.01) <= radius


def erode(mask: np.ndarray, spacing: Lengths, radius: float) -> np.ndarray:
    return ~dilate(~mask, spacing, radius)


def connected_to(mask: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The pieces of the mask that hold a seed."""
    pieces, count = ndimage.label(mask)
    kept = np.zeros(count + 1, bool)
    kept[pieces[seeds & mask]] = True
    return kept[pieces]


def fill_holes(mask: np.ndarray) -> np.ndarray:
    faces = np.ones(mask.shape, bool)
    faces[1:-1, 1:-1, 1:-1] = False
    return ~connected_to(~mask, faces)


def crop(volume: Volume, box: tuple[slice, ...]) -> Volume:
    affine = volume.affine.copy()
    affine[:3, 3] += affine[:3, :3] @ [side.start for side in box]
    return Volume(np.ascontiguousarray(volume.data[box]), affine)


def coarsen(volume: Volume, spacing: float) -> Volume:
    """Means over the largest blocks of whole voxels whose sides are about `spacing` mm or less."""
    factors = np.clip((1.1 * spacing / np.array(volume.spacing)).astype(int), 1, volume.data.shape)
    data = volume.data
    for axis, factor in enumerate(factors):
        if factor > 1:
            rows = np.moveaxis(data, axis, 0)
            total = rows[::factor].astype(np.float32)
            for offset in range(1, factor):
                part = rows[offset::factor]
                total[: len(part)] += part
                total[len(part) :] += rows[-1]
            data = np.moveaxis(total / np.float32(factor), 0, axis)
    to_fine = np.diag([*factors, 1.0])
    to_fine[:3, 3] = (factors - 1) / 2
    return Volume(np.ascontiguousarray(data, np.float32), volume.affine @ to_fine)


def blurred(volume: Volume, sigma: float) -> Volume:
    """The volume at a resolution of `sigma` mm, on as coarse a grid as that allows."""
    coarse = coarsen(volume, sigma)
    variance = (sigma / np.array(coarse.spacing)) ** 2 - 1 / 12  # a voxel is a blur of its own
    return Volume(smooth(coarse.data, np.sqrt(variance.clip(0))), coarse.affine)


def _separable(array: np.ndarray, taps: list[np.ndarray], minimum: bool) -> np.ndarray:
    source = np.ascontiguousarray(array, np.float32).reshape(-1)
    out = np.empty_like(source)
    x, y, z = (weights.astype(np.float32) for weights in taps)
    shape = array.shape[-3:]
    planes = source.size // (shape[1] * shape[2])
    over_ranges(lambda a, b: _filter_planes(source, *shape, x, y, z, minimum, out, a, b), planes, 4)
    return out.reshape(array.shape)


@inline
def _merge(
    out: np.ndarray, at: int, source: np.ndarray, start: int, count: int, tap: float, minimum: bool
) -> None:
    # Unsigned indices spare the test for negative ones, which would stop the loops vectorising.
    to, origin = uint64(at), uint64(start)
    if minimum:
        for n in range(uint64(count)):
            old, new = out[to + n], source[origin + n] + tap
            out[to + n] = new if new < old else old
    else:
        for n in range(uint64(count)):
            out[to + n] += source[origin + n] * tap


@kernel
def _filter_planes(
    source: np.ndarray,
    nx: int,
    ny: int,
    nz: int,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    minimum: bool,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """A separable sum of products, or minimum of sums. Each tap is one long run over a plane."""
    rx, ry, rz = len(x) // 2, len(y) // 2, len(z) // 2
    area, wide = ny * nz, nz + 2 * rz
    blank = np.float32(np.inf if minimum else 0.0)
    padded = np.empty((ny + 2 * ry) * wide + 2 * rz, np.float32)
    plane = np.empty(len(padded), np.float32)
    for index in range(start, stop):
        i = index % nx
        for n in range(len(plane)):
            plane[n] = blank
        for t in range(len(x)):
            other = index - i + min(max(i + t - rx, 0), nx - 1)
            _merge(plane, i - i, source, other * area, area, x[t], minimum)
        for j in range(ny + 2 * ry):
            row, to = min(max(j - ry, 0), ny - 1) * nz, j * wide
            for k in range(rz):
                padded[to + k], padded[to + rz + nz + k] = plane[row], plane[row + nz - 1]
            for n in range(uint64(nz)):
                padded[uint64(to + rz) + n] = plane[uint64(row) + n]
        for n in range(len(plane)):
            plane[n] = blank
        for t in range(len(y)):
            _merge(plane, i - i, padded, t * wide, ny * wide, y[t], minimum)
        for n in range(len(padded)):
            padded[n] = blank
        for t in range(len(z)):
            _merge(padded, i - i, plane, t, ny * wide, z[t], minimum)
        for j in range(ny):
            for n in range(uint64(nz)):
                out[uint64(index * area + j * nz) + n] = padded[uint64(j * wide) + n]
