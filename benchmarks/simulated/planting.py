"""Disease planted in a healthy head. Each takes a T1w, its labels and its bias field."""

from itertools import cycle, islice, product
from typing import NamedTuple

import numpy as np

from bids_mrfseg.images.filters import distance_to, smooth
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import Volume

PLACES = ("deep", "cortex", "ventricle")
_FLAIR = np.array([0, 1.2, 1, 0.25], np.float32)  # by label, over WM
_FLAIR_LESION, _FLAIR_NOISE = 0.65, 0.08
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


class SmallLesion(NamedTuple):
    place: str
    width_mm: float
    voxels: np.ndarray  # flat indices


def small_lesions(
    ml: float, t1w: Volume, labels: np.ndarray, structures: np.ndarray
) -> list[SmallLesion]:
    """Balls 3 to 6 mm wide in the cerebral WM: deep, or touching the cortex or a ventricle."""
    random, spacing = np.random.default_rng(round(ml)), np.array(t1w.spacing)
    white = (labels == Tissue.WM) & np.isin(structures, (2, 41))
    depth = distance_to(~white, spacing, 8.0)
    to_cortex = distance_to((structures > 1000) & (labels == Tissue.GM), spacing, 8.0)
    to_ventricle = distance_to(np.isin(structures, (4, 43)), spacing, 8.0)
    inside = np.flatnonzero(depth > 1.5)
    depth, to_cortex, to_ventricle = (m.ravel()[inside] for m in (depth, to_cortex, to_ventricle))
    lesions: list[SmallLesion] = []
    centres, planted = np.empty((0, 3)), 0.0
    for width, place in islice(cycle(product((3, 4, 5, 6), PLACES)), 2000):
        gap = {"deep": np.where(depth > width / 2 + 2, 0, np.inf), "cortex": to_cortex}
        near = gap.get(place, to_ventricle - 0.5) <= width / 2 + 0.7
        fitting = inside[near & (depth >= width / 2 - 0.3)]
        centre = np.array(np.unravel_index(random.choice(fitting), labels.shape))
        if (np.linalg.norm(centres - centre * spacing, axis=1) < 10).any():
            continue
        cube = np.indices((9, 9, 9)).reshape(3, -1).T - 4
        away = np.linalg.norm((cube - random.uniform(-0.5, 0.5, 3)) * spacing, axis=1)
        voxels = np.ravel_multi_index((centre + cube[away <= width / 2]).T, labels.shape)
        lesions.append(SmallLesion(place, width, voxels[white.ravel()[voxels]]))
        centres = np.vstack([centres, centre * spacing])
        if (planted := planted + len(lesions[-1].voxels) * t1w.voxel_ml) >= ml:
            break
    return lesions


def with_lesions(
    lesions: list[SmallLesion], t1w: Volume, labels: np.ndarray, bias: np.ndarray
) -> tuple[Volume, Volume]:
    """The T1w, where each is 0.6 to 1.2 of the way from WM to GM, and a FLAIR made up for it."""
    random, sigma = np.random.default_rng(0), _BLUR_MM / np.array(t1w.spacing)
    strength = np.zeros(labels.shape, np.float32)
    for lesion in lesions:
        strength.ravel()[lesion.voxels] = random.uniform(0.6, 1.2)
    strength = smooth(strength, sigma)
    gm, wm = (level_of(tissue, t1w, labels, bias) for tissue in (Tissue.GM, Tissue.WM))
    flair = smooth(_FLAIR[labels], sigma) + _FLAIR_LESION * strength
    flair += (labels > 0) * _FLAIR_NOISE * random.standard_normal(labels.shape, np.float32)
    darkened = t1w.data * (1 - (1 - gm / wm) * strength)
    return Volume(darkened, t1w.affine), Volume(flair.clip(0), t1w.affine)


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
