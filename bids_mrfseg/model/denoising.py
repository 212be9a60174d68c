"""Edge-preserving denoising whose strength follows the noise measured in the scan.

Each voxel becomes a mean of its 26 neighbours and itself, weighted by how alike they are in a
guide image (a joint bilateral filter). The first guide is the image slightly blurred.
"""

from itertools import product

import numpy as np

from bids_mrfseg.kernels import kernel, over_ranges
from bids_mrfseg.model.sweep import exp32

K = dict(g=0.55, h=1.4, h2=0, s=2)
_STEPS = np.array([step for step in product((-1, 0, 1), repeat=3) if any(step)])
_ABSENT = np.float32(1e6)  # a guide value so far from any other that its voxel has no weight
_NOISE_VOXELS = 50_000


def denoise(
    images: np.ndarray, known: np.ndarray, spacing: tuple[float, float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Denoise (channels, x, y, z) images where they are `known`, and give each channel's noise.

    No voxel on a face of the array may be known.
    """
    noise = np.array([noise_level(*pair, spacing) for pair in zip(images, known, strict=True)])
    squares = ((_STEPS * spacing) ** 2).sum(axis=1) / min(spacing) ** 2
    unit = np.where(known, np.float32(0), _ABSENT)
    blurred = _filter(images, unit, known[0], squares / (2 * K["g"] ** 2))
    for h in (K["h"], K["h2"]):
        if h:
            scale = 1 / (h * np.maximum(noise, 1e-4) * np.sqrt(len(noise)))
            guide = np.where(
                known, blurred * scale.astype(np.float32)[:, None, None, None], _ABSENT
            )
            blurred = _filter(images, guide, known[0], squares / (2 * K["s"] ** 2))
    return blurred, noise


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


def _filter(
    images: np.ndarray, guide: np.ndarray, inside: np.ndarray, remoteness: np.ndarray
) -> np.ndarray:
    lines = inside.reshape(-1, inside.shape[2])
    filled = np.flatnonzero(lines.any(axis=1))
    starts = filled * lines.shape[1] + lines.argmax(axis=1)[filled]
    stops = (filled + 1) * lines.shape[1] - lines[:, ::-1].argmax(axis=1)[filled]
    near = remoteness < 4
    offsets, remoteness = (_STEPS @ inside.strides)[near], remoteness[near].astype(np.float32)
    result = np.zeros_like(images)
    flat = [array.reshape(len(images), -1) for array in (images, guide, result)]
    over_ranges(
        lambda a, b: _filter_lines(starts[a:b], stops[a:b], offsets, remoteness, *flat), len(starts)
    )
    return result


@kernel
def _filter_lines(
    starts: np.ndarray,
    stops: np.ndarray,
    offsets: np.ndarray,
    remoteness: np.ndarray,
    images: np.ndarray,
    guide: np.ndarray,
    result: np.ndarray,
) -> None:
    longest = 0
    for line in range(len(starts)):
        longest = max(longest, stops[line] - starts[line])
    weight, total = np.empty(longest, np.float32), np.empty(longest, np.float32)
    for line in range(len(starts)):
        # Unsigned indices need no test for negative ones, which would stop the loops vectorising.
        here, size = np.uint64(starts[line]), np.uint64(stops[line] - starts[line])
        for i in range(size):
            total[i] = 1
        for c in range(len(images)):
            for i in range(size):
                result[c, here + i] = images[c, here + i]
        for d in range(len(offsets)):
            there, far = np.uint64(starts[line] + offsets[d]), remoteness[d]
            for i in range(size):
                weight[i] = far
            for c in range(len(images)):
                for i in range(size):
                    difference = guide[c, here + i] - guide[c, there + i]
                    weight[i] += difference * difference
            for i in range(size):
                weight[i] = exp32(-weight[i])
                total[i] += weight[i]
            for c in range(len(images)):
                for i in range(size):
                    result[c, here + i] += weight[i] * images[c, there + i]
        for c in range(len(images)):
            for i in range(size):
                result[c, here + i] /= total[i]
