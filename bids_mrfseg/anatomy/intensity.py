"""A quick bias correction and the tissues' levels, for drawing masks before the real fit."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_mrfseg.images.filters import every, lattice, smooth
from bids_mrfseg.images.interpolation import regrid
from bids_mrfseg.registration.atlas import load_atlas
from bids_mrfseg.registration.register import Registration
from bids_mrfseg.registration.resampling import template_on_grid
from bids_mrfseg.volume import Volume

_SAMPLE_MM = 4.0
_POWERS = [p for p in itertools.product(range(4), repeat=3) if sum(p) <= 3]
_NOISE_WANTED = 0.035


@dataclass(frozen=True)
class Levelled:
    """A scan without its bias and most of its noise, in which WM is 1."""

    data: np.ndarray
    csf: float
    gm: float
    darkest: float  # of the CSF within the brain; bone and air are darker

    @cached_property
    def greyness(self) -> np.ndarray:
        """The intensity on a scale from 0 in CSF to 1 in GM."""
        return (self.data - np.float32(self.csf)) / np.float32(self.gm - self.csf)


def level(scan: Volume, registration: Registration, brain: np.ndarray) -> Levelled:
    """Fit a cubic bias field to the GM and WM among a lattice of the voxels of `brain`."""
    coarse = every(scan, _SAMPLE_MM)
    chosen = brain[lattice(scan, _SAMPLE_MM)] & (coarse.data > 0)
    if np.count_nonzero(chosen) < 10 * len(_POWERS):
        return Levelled(scan.data / np.float32(scan.data.max() or 1), 0.25, 0.7, 0.2)

    atlas = load_atlas()
    gm, wm = (template_on_grid(m, registration, coarse)[chosen] / 255 for m in (atlas.gm, atlas.wm))
    priors = np.stack([(1 - gm - wm).clip(0), gm, wm]) + 0.05
    # Beyond the brain the polynomial would run wild, so it stops at the brain's box.
    axes = [
        np.interp(np.arange(size), [where.min(), where.max() + 1], [-1, 1])
        for size, where in zip(chosen.shape, np.nonzero(chosen), strict=True)
    ]
    x, y, z = np.meshgrid(*axes, indexing="ij", sparse=True)
    basis = np.stack([x**a * y**b * z**c for a, b, c in _POWERS])
    coefficients, csf, grey = _fit_bias(coarse.data[chosen].astype(float), basis[:, chosen], priors)

    log_bias = np.einsum("q,qxyz->xyz", coefficients, basis)
    log_bias = log_bias.clip(log_bias[chosen].min() - 0.05, log_bias[chosen].max() + 0.05)
    gain = regrid(Volume(np.exp(-log_bias), coarse.affine), scan.affine, scan.data.shape)
    data = _denoise(gain * scan.data, brain, scan.spacing)
    darkest = np.percentile(data[lattice(scan, _SAMPLE_MM)][chosen], 0.5)
    return Levelled(data, csf, grey, float(max(darkest, 0.02)))


def _fit_bias(
    values: np.ndarray, basis: np.ndarray, priors: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """EM for three tissues of one variance. Gives the log bias's coefficients, CSF and GM."""
    logs, shares = np.log(values), priors**3
    corrected, spread = values / np.median(values), 0.1
    for _ in range(12):
        shares /= shares.sum(axis=0) + 1e-4
        means = (shares * corrected).sum(axis=1) / (shares.sum(axis=1) + 1e-9) + 1e-9
        weights = shares[1:].sum(axis=0)
        expected = (shares[1:] * np.log(means[1:, None] / means[2])).sum(axis=0)
        gram = np.einsum("pn,qn->pq", basis * weights, basis)
        gram[1:, 1:] += 1e-4 * weights.sum() * np.eye(len(basis) - 1)
        moments = np.einsum("pn,n->p", basis, weights * logs - expected)
        coefficients = np.linalg.solve(gram + 1e-9 * np.eye(len(basis)), moments)
        corrected = np.exp(logs - np.einsum("p,pn->n", coefficients, basis))
        means = means / means[2]
        squares = (corrected - means[:, None]) ** 2
        spread = max(np.sqrt((shares * squares)[1:].sum() / (weights.sum() + 1e-9)), 0.02)
        shares = priors * np.exp(-0.5 * squares / spread**2)
    grey = float(np.clip(means[1], 0.3, 0.95))
    # Most CSF shares its voxel with tissue, so the pure level is near the darkest.
    return coefficients, float(np.clip(np.percentile(corrected, 1.5), 0.02, 0.7 * grey)), grey


def _denoise(data: np.ndarray, brain: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    """Smooth no more than the noise demands, since thin dark gaps part the cortex from the dura."""
    axis = int(np.argmin(spacing))
    rows = np.moveaxis(data, axis, -1)[::3, ::3]
    before, middle, after = rows[..., :-2], rows[..., 1:-1], rows[..., 2:]
    # In white noise the sum of three voxels says nothing of their second difference.
    white = np.moveaxis(brain, axis, -1)[::3, ::3, 1:-1] & (before + middle + after > 3 * 0.93)
    bends = (before - 2 * middle + after)[white]
    noise = np.median(np.abs(bends)) / (0.6745 * np.sqrt(6)) if bends.size else 0.0
    sigma = np.interp(noise / _NOISE_WANTED, [0.7, 1.2, 1.9, 2.8, 6], [0, 0.4, 0.5, 0.6, 1.0])
    return smooth(data, sigma * spacing[axis] / np.array(spacing)) if sigma > 0.2 else data
