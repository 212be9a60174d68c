"""Edge-preserving denoising whose strength follows the noise measured in the scan.

Each voxel becomes a mean of itself and its neighbours, weighted by how alike their surroundings are
in a slightly blurred copy of the image: non-local means (Buades 2005) at its smallest.
"""

from itertools import product

import numpy as np

from bids_mrfseg.compute.kernels import Floats2, Longs1, aligned, kernel
from bids_mrfseg.compute.threads import over_ranges
from bids_mrfseg.model.sweep.vectors import exp32

# Lengths are in units of the voxel's shortest side.
_BLUR = 0.55
_REACH = 2.02  # all 26 neighbours of a cubic voxel; none across thick slices
_TOLERANCE = 0.85  # the difference between patches, in noise levels, that weighs 1/e
_CENTRE, _FACE = np.float32(0.3), np.float32(0.7 / 6)  # a patch is a voxel and its six neighbours
_STEPS = np.array([step for step in product((-1, 0, 1), repeat=3) if any(step)])
_NOISE_VOXELS = 50_000


def denoise(
    images: np.ndarray, known: np.ndarray, spacing: tuple[float, float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Denoise (channels, x, y, z) images where they are `known`, and give each channel's noise.

    The images are 0 elsewhere, and nothing is known within two voxels of a face of the array.
    """
    noise = np.array([noise_level(*pair, spacing) for pair in zip(images, known, strict=True)])
    sides = np.array(spacing) / min(spacing)
    # Each channel adds its noise to a difference, but seldom the same edges.
    widths = _TOLERANCE * np.maximum(noise, 1e-4) * len(noise) ** 0.25
    guide = np.stack([_blurred(*pair, sides) for pair in zip(images, widths, strict=True)])

    strides = np.array(known[0].strides)
    offsets = _STEPS[np.linalg.norm(_STEPS * sides, axis=1) <= _REACH] @ strides
    lines = known[0].reshape(-1, known.shape[-1])
    filled = np.flatnonzero(lines.any(axis=1))
    starts = filled * lines.shape[1] + lines.argmax(axis=1)[filled]
    stops = (filled + 1) * lines.shape[1] - lines[:, ::-1].argmax(axis=1)[filled]
    result = np.zeros_like(images)
    flat = [array.reshape(len(images), -1) for array in (images, guide, result)]

    def filter_lines(a: int, b: int) -> None:
        _filter_lines(starts[a:b], stops[a:b], offsets, strides, *flat, aligned((2, strides[1])))

    over_ranges(filter_lines, len(starts))
    return result, noise


def _blurred(image: np.ndarray, unit: float, sides: np.ndarray) -> np.ndarray:
    taps = np.exp(-np.square(sides / _BLUR) / 2).astype(np.float32)
    flat = image.ravel() / np.float32(unit * np.prod(1 + 2 * taps))
    for step, tap in zip(np.array(image.strides) // image.itemsize, taps, strict=True):
        pairs = flat[: -2 * step] + flat[2 * step :]
        pairs *= tap
        flat[step:-step] += pairs
    return flat.reshape(image.shape)


def noise_level(image: np.ndarray, known: np.ndarray, spacing: tuple[float, float, float]) -> float:
    """The spread of a voxel about the mean of its neighbours, where the image is bright and flat.

    Slope, level and that residual are independent under white noise, so choosing biases nothing.
    """
    places = np.flatnonzero(known)
    places = places[:: len(places) // _NOISE_VOXELS + 1]
    strides = np.array(known.strides)[np.array(spacing) < 2 * min(spacing)]
    around = places + np.concatenate([[0], strides, -strides])[:, None]
    values = image.ravel()[around[:, known.ravel()[around].all(axis=0)]]
    if not values.size:
        return 0.0
    ahead, behind = np.split(values[1:], 2)
    slope, level = np.square(ahead - behind).sum(axis=0), values.mean(axis=0)
    chosen = level >= np.percentile(level, 25)
    chosen &= slope <= np.percentile(slope[chosen], 30)
    residuals = (values[0] - level)[chosen] * np.sqrt(len(values) / (len(values) - 1))
    return 1.4826 * float(np.median(np.abs(residuals)))


@kernel
def _filter_lines(
    starts: Longs1,
    stops: Longs1,
    offsets: Longs1,
    strides: Longs1,
    images: Floats2,
    guide: Floats2,
    result: Floats2,
    work: Floats2,
) -> None:
    # Unsigned indices need no test for negative ones, which would stop the loops vectorising.
    x, y, z = np.uint64(strides[0]), np.uint64(strides[1]), np.uint64(strides[2])
    zero = np.float32(0)
    weight, total = work[0], work[1]
    for line in range(len(starts)):
        here, size = np.uint64(starts[line]), np.uint64(stops[line] - starts[line])
        for i in range(size):
            total[i] = 1
        for c in range(len(images)):
            for i in range(size):
                result[c, here + i] = images[c, here + i]
        for offset in offsets:
            there = np.uint64(starts[line] + offset)
            for i in range(size):
                weight[i] = 0
            for c in range(len(images)):
                g = guide[c]
                for i in range(size):
                    a, b = here + i, there + i
                    around = (g[a - x] - g[b - x]) ** 2 + (g[a + x] - g[b + x]) ** 2
                    around += (g[a - y] - g[b - y]) ** 2 + (g[a + y] - g[b + y]) ** 2
                    around += (g[a - z] - g[b - z]) ** 2 + (g[a + z] - g[b + z]) ** 2
                    weight[i] += _CENTRE * (g[a] - g[b]) ** 2 + _FACE * around
            for i in range(size):
                share = exp32(-weight[i])
                weight[i] = share if images[0, there + i] > zero else zero
                total[i] += weight[i]
            for c in range(len(images)):
                for i in range(size):
                    result[c, here + i] += weight[i] * images[c, there + i]
        for c in range(len(images)):
            for i in range(size):
                result[c, here + i] /= total[i]
