"""Smoothing, distances and block means of 3D arrays; several times faster than scipy's."""

from collections.abc import Sequence

import numpy as np
from numba import uint64
from scipy import ndimage

from bids_mrfseg.kernels import inline, kernel, over_ranges
from bids_mrfseg.volume import Volume

Lengths = float | Sequence[float] | np.ndarray

_START, _SUM, _LEAST = range(3)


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


def connected_to(mask: np.ndarray, seeds: np.ndarray, more_than: float = 0) -> np.ndarray:
    """The pieces of the mask that hold a seed, or more than so many."""
    pieces, count = ndimage.label(mask)
    return (np.bincount(pieces[seeds & mask], minlength=count + 1) > more_than)[pieces]


def fill_holes(mask: np.ndarray) -> np.ndarray:
    faces = np.ones(mask.shape, bool)
    faces[1:-1, 1:-1, 1:-1] = False
    return ~connected_to(~mask, faces)


def crop(volume: Volume, box: tuple[slice, ...]) -> Volume:
    affine = volume.affine.copy()
    affine[:3, 3] += affine[:3, :3] @ [side.start for side in box]
    return Volume(np.ascontiguousarray(volume.data[box]), affine)


def lattice(volume: Volume, spacing: float) -> tuple[slice, ...]:
    """The index of voxels that are about `spacing` mm apart."""
    return tuple(slice(None, None, max(round(spacing / side), 1)) for side in volume.spacing)


def every(volume: Volume, spacing: float) -> Volume:
    """Those voxels alone, with no averaging."""
    index = lattice(volume, spacing)
    return Volume(volume.data[index], volume.affine @ np.diag([*(s.step for s in index), 1]))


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
    """Filter with symmetric taps: a sum of products or, if `minimum`, the least of sums."""
    source = np.require(array, np.float32, ["C", "W"]).reshape(-1)
    out = np.empty_like(source)
    halves = tuple(weights[len(weights) // 2 :].astype(np.float32) for weights in taps)
    nx, ny, nz = array.shape[-3:]
    room = (ny + len(taps[1])) * (nz + len(taps[2]))

    def filter_planes(start: int, stop: int) -> None:
        padded, plane = np.zeros(room, np.float32), np.zeros(room, np.float32)
        _filter_planes(source, (nx, ny, nz), halves, minimum, padded, plane, out, start, stop)

    over_ranges(filter_planes, source.size // (ny * nz), 4)
    return out.reshape(array.shape)


@inline
def _add_taps(
    out: np.ndarray, source: np.ndarray, low: int, high: int, count: int, tap: float, mode: int
) -> None:
    # Unsigned indices spare the test for negative ones, which would stop the loops vectorising.
    left, right = uint64(low), uint64(high)
    if mode == _START:
        for n in range(uint64(count)):
            out[n] = source[left + n] * tap
    elif mode == _SUM:
        for n in range(uint64(count)):
            out[n] += (source[left + n] + source[right + n]) * tap
    else:
        for n in range(uint64(count)):
            a, b, old = source[left + n], source[right + n], out[n]
            new = (a if a < b else b) + tap
            out[n] = new if new < old else old


@kernel
def _filter_planes(
    source: np.ndarray,
    shape: tuple[int, int, int],
    taps: tuple[np.ndarray, np.ndarray, np.ndarray],
    minimum: bool,
    padded: np.ndarray,
    plane: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Each pair of taps is one long run over a padded plane, which stays in the cache."""
    nx, ny, nz = shape
    ry, rz = len(taps[1]) - 1, len(taps[2]) - 1
    area, wide = ny * nz, nz + 2 * rz
    for index in range(start, stop):
        i = index % nx
        for axis in range(3):
            for t in range(len(taps[axis])):
                mode = _START if t == 0 else _LEAST if minimum else _SUM
                tap = np.float32(1) if minimum and t == 0 else taps[axis][t]
                if axis == 0:
                    low, high = index - min(t, i), index + min(t, nx - 1 - i)
                    _add_taps(plane, source, low * area, high * area, area, tap, mode)
                elif axis == 1:
                    _add_taps(plane, padded, (ry - t) * wide, (ry + t) * wide, ny * wide, tap, mode)
                else:
                    _add_taps(padded, plane, rz - t, rz + t, ny * wide, tap, mode)
            for j in range(ny + 2 * ry if axis == 0 else 0):
                row, to = min(max(j - ry, 0), ny - 1) * nz, j * wide
                for k in range(rz):
                    padded[to + k], padded[to + rz + nz + k] = plane[row], plane[row + nz - 1]
                for n in range(uint64(nz)):
                    padded[uint64(to + rz) + n] = plane[uint64(row) + n]
        for j in range(ny):
            for n in range(uint64(nz)):
                out[uint64(index * area + j * nz) + n] = padded[uint64(j * wide) + n]
