"""Removing what the scanner changed between visits: the bias field, the tissues' levels, the blur.

Levels and blur are fitted away from the sulci, since a sulcus that widens looks much like a darker
CSF or a sharper scan. Each visit is brought to the mean of all, and none to another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from bids_mrfseg.images.filters import smooth
from bids_mrfseg.images.interpolation import pull
from bids_mrfseg.tissue import Tissue

_BIAS_MM = 5.0
_LEAST_IMAGE, _LEAST_BORDER = 1e-3, 1e-4
_SAMPLE_MM = 2.0
_PURE = 0.05  # the CSF in a voxel clear of the sulci, and the tissue in one of a ventricle
_MOST_DIFFERENCE = 0.15  # of WM's level: more is a lesion or a vessel
_ROUNDS = 3
_RIDGE = 1e-6


@dataclass(frozen=True)
class Difference:
    """A visit less the mean, which is 0 wherever some visit has no data."""

    residual: np.ndarray  # what is left: the anatomy's own change, and noise
    matched: np.ndarray  # what was taken off for its levels and its blur
    levels: np.ndarray  # (3,): that taken off each tissue, as a share of WM's level


class Matcher:
    """The mean of the visits' images, which are NaN where they have no data."""

    def __init__(self, images: Sequence[np.ndarray], fractions: np.ndarray, spacing: float) -> None:
        mean = reduce(np.add, images) / np.float32(len(images))
        self.fractions, self.spacing = fractions, spacing
        self.slopes = np.array([slope(mean, axis) for axis in range(3)]) / np.float32(spacing)
        self._bends = [
            _bend(mean, first, second)
            for first, second in combinations_with_replacement(range(3), 2)
        ]
        self.known = np.isfinite(sum(self._bends))
        for array in (mean, *self.slopes, *self._bends):
            array[~self.known] = 0
        self.mean = mean
        self.power = np.einsum("i...,i...", self.slopes, self.slopes)
        blurred_tissue = smooth(fractions[: Tissue.CSF.row].sum(axis=0), 0.7 / spacing)
        self.near_tissue = blurred_tissue > 0.1

        self._step = step = max(round(_SAMPLE_MM / spacing), 1)
        self._few = few = np.s_[::step, ::step, ::step]
        gm, wm, csf = fractions[:, *few]
        tissue = blurred_tissue[few]
        deep = smooth(gm + wm + csf, 3 / (step * spacing)) > 0.99
        self._used = self.known[few] & ((tissue > 1 - _PURE) | ((tissue < _PURE) & deep))
        # The last term is a move of the border between GM and WM. It is fitted, and left in.
        self._terms = np.array([gm, wm, csf, *(bend[few] for bend in self._bends), gm * wm])
        self._design = self._terms[:, self._used]
        normal = (self._design @ self._design.T).astype(float)
        self._inverse = np.linalg.inv(normal + _RIDGE * (normal.max() + 1) * np.eye(len(normal)))
        self._levels = self._inverse @ (self._design @ mean[few][self._used])
        self._shading = _Shading(mean[few], tissue, self.known[few], step * spacing)

    def difference(self, image: np.ndarray) -> Difference:
        image = np.where(self.known, image, np.float32(0))
        seen, mean = image[self._few], self.mean[self._few]
        bias, explained = np.ones_like(seen), np.zeros_like(seen)

        def misfit(most: float) -> np.ndarray:
            return (seen / bias - mean - explained).clip(-most, most)

        fitted = np.zeros(len(self._design))
        for most in (np.inf, *[_MOST_DIFFERENCE] * _ROUNDS):
            bias *= 1 + self._shading.of(misfit(most))
            fitted[-1] = 0
            fitted += self._inverse @ (self._design @ misfit(most)[self._used])
            # What brightens all tissues alike is the bias field's, so WM's level stays as it is.
            gain = fitted[Tissue.WM.row] / self._levels[Tissue.WM.row]
            fitted -= gain * self._levels
            bias *= np.float32(1 + gain)
            explained = np.tensordot(fitted[:-1].astype(np.float32), self._terms[:-1], 1)
        levels, blur = fitted[:3].astype(np.float32), fitted[3:-1].astype(np.float32)
        if self._step > 1:
            bias = pull(bias, np.diag([*[1 / self._step] * 3, 1]), image.shape)
        matched = np.tensordot(levels, self.fractions, 1)
        for weight, bend in zip(blur, self._bends, strict=True):
            matched += weight * bend
        matched *= self.known
        return Difference(image / bias - self.mean - matched, matched, levels)


class _Shading:
    """A local regression of a misfit on the image, beside a move of the border with CSF.

    With both in the fit the cortex can measure the bias, and a lost sliver is not taken for it.
    """

    def __init__(
        self, image: np.ndarray, tissue: np.ndarray, known: np.ndarray, spacing: float
    ) -> None:
        self._sigma = _BIAS_MM / spacing
        terms = np.array([image, tissue * (1 - tissue)])
        self._weighted = terms * (known & (tissue > _PURE))
        own, shared = smooth(self._weighted[0] * terms, self._sigma)
        border = smooth(self._weighted[1] * terms[1], self._sigma) + _LEAST_BORDER
        self._row = np.array([border, -shared]) / ((own + _LEAST_IMAGE) * border - shared**2)

    def of(self, misfit: np.ndarray) -> np.ndarray:
        return (self._row * smooth(self._weighted * misfit, self._sigma)).sum(axis=0)


def slope(image: np.ndarray, axis: int) -> np.ndarray:
    return (np.roll(image, -1, axis) - np.roll(image, 1, axis)) / np.float32(2)


def _bend(image: np.ndarray, first: int, second: int) -> np.ndarray:
    if first != second:
        return slope(slope(image, first), second)
    return np.roll(image, -1, first) + np.roll(image, 1, first) - 2 * image
