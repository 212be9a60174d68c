"""Measuring a scan's blur, and bringing every scan to the same.

Where a voxel holds two tissues, blur keeps their sums. But round a thin cortex or a white branch
of the cerebellum it mixes WM with CSF, to the brightness of GM. No fit undoes that, so volumes
agree between protocols only if they are measured at one resolution.
"""

import numpy as np
from scipy import fft

from bids_mrfseg.compute.threads import in_pieces, thread_count
from bids_mrfseg.images.filters import coarsen, distance_to, local_mean, smooth
from bids_mrfseg.images.interpolation import regrid
from bids_mrfseg.volume import Volume

Spacing = tuple[float, float, float]

_COMMON_BLUR = 0.5  # mm², a Gaussian's variance: about that of a 1 mm scan that was resampled
_MOST_SHARPENING = 0.2  # mm²; more would raise ringing and noise, not anatomy
# Cycles per mm. Below this band the spectrum shows the folds of the cortex, and not its edges.
_BAND = (0.17, 0.37)
_BIN = 0.02
COARSEST_MM = 1.55  # a coarser axis holds too little of the band, and takes the others' blur
_USUAL_BLUR = 0.2  # for a scan that is coarse along every axis
_SHARP_POWER = -3.0  # the slope of the log spectrum there, in an image with no blur
_CONE = 0.85  # the cosine within which a frequency counts for an axis
_LOCAL_MM = 8.0
_TAPER_MM = (2.0, 10.0)
_WORKING_MM = 2.0
_FILL_MM = 1.0


def measure_blur(image: np.ndarray, known: np.ndarray, spacing: Spacing) -> np.ndarray:
    """The variance in mm², along each axis, of the Gaussian that would give the brain's spectrum.

    Noise counts as sharpness, since it widens the tissues' histogram as blur narrows it.
    """
    contrast = _tapered_contrast(image, known, spacing)
    shape = [fft.next_fast_len(size, real=True) for size in image.shape]
    spectrum = fft.rfftn(contrast, shape, workers=thread_count())
    axes = _frequencies(shape, spacing)
    index = np.ix_(*(np.flatnonzero(np.abs(axis) < _BAND[1]) for axis in axes))
    axes = [axis[chosen] for axis, chosen in zip(axes, index, strict=True)]
    radius = np.sqrt(sum(axis**2 for axis in axes))
    flattened = np.abs(spectrum[index]) ** 2 * radius**-_SHARP_POWER
    in_band = (radius > _BAND[0]) & (radius < _BAND[1])

    blur = np.full(3, np.nan)
    for number, (axis, side) in enumerate(zip(axes, spacing, strict=True)):
        chosen = in_band & (np.abs(axis) > _CONE * radius)
        if side < COARSEST_MM:
            blur[number] = _gaussian_variance(radius[chosen], flattened[chosen])
    seen = np.isfinite(blur)
    blur[~seen] = blur[seen].mean() if seen.any() else _USUAL_BLUR
    return blur


def to_common_resolution(
    image: np.ndarray, known: np.ndarray, spacing: Spacing, blur: np.ndarray
) -> np.ndarray:
    """Blur or sharpen an image that has this `blur`. What is not `known` plays no part."""
    # The brain is continued outwards, or its edge would be blurred with the zeros beyond.
    filled = np.where(known, image, local_mean(image, known, _FILL_MM / np.array(spacing)))
    shape = [fft.next_fast_len(size, real=True) for size in image.shape]
    spectrum = fft.rfftn(filled, shape, workers=thread_count())
    added = np.maximum(_COMMON_BLUR - blur, -_MOST_SHARPENING)
    for number, axis in enumerate(np.ix_(*_frequencies(shape, spacing))):
        reach = np.inf if added[number] > 0 else _BAND[1]
        squares = np.minimum(axis**2, reach**2)
        spectrum *= np.exp(-2 * np.pi**2 * added[number] * squares).astype(np.float32)
    filtered = fft.irfftn(spectrum, shape, overwrite_x=True, workers=thread_count())
    return filtered[tuple(map(slice, image.shape))]


def _tapered_contrast(image: np.ndarray, known: np.ndarray, spacing: Spacing) -> np.ndarray:
    """The image over its local mean, so free of bias, fading to 0 before the mask's own edge."""
    affine = np.diag([*spacing, 1.0])
    total, support = (coarsen(Volume(array, affine), _WORKING_MM) for array in (image, known))
    sides = np.array(total.spacing)
    near, weight = smooth(np.stack([total.data, support.data]), _LOCAL_MM / sides)
    depth = distance_to(np.pad(support.data, 1) < 0.5, sides, _TAPER_MM[1])[1:-1, 1:-1, 1:-1]
    taper = smooth(np.interp(depth, _TAPER_MM, (0, 1)), _WORKING_MM / sides)
    coarse = Volume(np.stack([weight / (near + np.float32(1e-6)), taper]), total.affine)
    gain, taper = regrid(coarse, affine, image.shape)

    def contrast(
        image: np.ndarray, gain: np.ndarray, taper: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        return (np.minimum(image * gain, np.float32(1.8)) - 1) * taper * known

    return in_pieces(contrast, image, gain, taper, known)


def _frequencies(shape: list[int], spacing: Spacing) -> list[np.ndarray]:
    kinds = (fft.fftfreq, fft.fftfreq, fft.rfftfreq)
    return [f(n, side).astype(np.float32) for f, n, side in zip(kinds, shape, spacing, strict=True)]


def _gaussian_variance(frequencies: np.ndarray, powers: np.ndarray) -> float:
    """From the line of log power against squared frequency; NaN if there is too little to fit."""
    bins = ((frequencies - _BAND[0]) / _BIN).astype(int)
    counts = np.bincount(bins)
    filled = counts > 0
    squares, means = (
        np.bincount(bins, v)[filled] / counts[filled] for v in (frequencies**2, powers)
    )
    if len(means) < 3 or means.min() <= 0:
        return np.nan
    return float(-np.polyfit(squares, np.log(means), 1)[0] / (4 * np.pi**2))
