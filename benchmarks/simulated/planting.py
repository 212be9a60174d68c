"""Disease planted in a healthy head. Each takes a T1w, its labels and its bias field."""

import numpy as np

from bids_mrfseg.images.filters import distance_to, smooth
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import Volume

_BLUR_MM = 0.6
_CLEAR_MM = 1.5  # of other tissues, which the blur would otherwise change


def level_of(tissue: Tissue, t1w: Volume, labels: np.ndarray, bias: np.ndarray) -> float:
    return float(
        np.percentile((t1w.data / bias)[labels == tissue], 20 if tissue == Tissue.CSF else 50)
    )


def wm_lesions(
    ml: float, t1w: Volume, labels: np.ndarray, bias: np.ndarray, cerebrum: np.ndarray
) -> tuple[Volume, np.ndarray]:
    """Patches of many sizes, most in the deep WM, from a little brighter than GM to darker."""
    random, spacing = np.random.default_rng(0), np.array(t1w.spacing)
    depth = distance_to((labels != Tissue.WM) | ~cerebrum, spacing, 5.0)
    chance, shade = (smooth(random.standard_normal(labels.shape), mm / spacing) for mm in (3, 8))
    chance = np.where(depth > _CLEAR_MM, chance / chance.std() + 0.3 * depth, -np.inf)
    mask = chance > np.sort(chance, axis=None)[-round(ml / t1w.voxel_ml)]
    gm, wm = (level_of(tissue, t1w, labels, bias) for tissue in (Tissue.GM, Tissue.WM))
    darkening = (1 - gm / wm) * (1 + 0.2 * shade / shade.std()) * smooth(mask, _BLUR_MM / spacing)
    return Volume(t1w.data * (1 - darkening), t1w.affine), mask


def ball(
    level: float,
    ml: float,
    place: tuple[float, ...],
    t1w: Volume,
    labels: np.ndarray,
    bias: np.ndarray,
) -> tuple[Volume, np.ndarray]:
    """The brain within a ball takes one level. `place` is in shares of the brain's box."""
    voxels = np.argwhere(labels > 0)
    centre = voxels.min(axis=0) + np.ptp(voxels, axis=0) * place
    axes = np.ix_(
        *((np.arange(n) - c) * s for n, c, s in zip(labels.shape, centre, t1w.spacing, strict=True))
    )
    distance = np.where(labels > 0, sum(axis**2 for axis in axes), np.inf)
    mask = distance < np.sort(distance, axis=None)[round(ml / t1w.voxel_ml)]
    share = smooth(mask, _BLUR_MM / np.array(t1w.spacing))
    filling = level * bias * np.random.default_rng(0).normal(1, 0.05, mask.shape).astype(np.float32)
    return Volume(t1w.data + share * (filling - t1w.data), t1w.affine), mask
