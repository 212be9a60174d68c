"""Affines that bring each visit onto the mean of all: by the brain, and for its scale by the skull.

Each step moves every visit towards the mean by Gauss-Newton, with the mean's gradient. The steps
then sum to nothing, so the space stays in the middle, whatever the visits' order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm

from bids_mrfseg.images.filters import distance_to, local_mean
from bids_mrfseg.longitudinal.space import Space, at_resolution
from bids_mrfseg.longitudinal.visit import Visit
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import Volume

SPACING, BLUR_MM = 2.0, 1.2
_FIRST_SPACING, _FIRST_BLUR_MM = 4.0, 2.5
_MOST_STEPS = 12
_SETTLED = 0.005  # of a voxel, in the largest move
_SHADING_MM = 8.0
_OUTLYING = 3.0  # spreads, beyond which a difference pulls no harder
_RADIUS_MM = 70.0
_SKULL_MM = (3.0, 10.0)  # from the brain mask: beyond the dura, and short of most of the scalp
_SKULL_FOOT_MM = 25.0  # above the brain's lowest point; below it is the neck, which bends
_LEAST_SKULL = 0.3  # the share of it that all visits show


@dataclass(frozen=True)
class Alignment:
    space: Space  # at `SPACING`
    sources: list[Volume]  # the visits at `BLUR_MM`
    matrices: list[np.ndarray]  # (4, 4): from the middle's millimetres to each visit's
    fractions: np.ndarray  # (3, *space.shape): the mean of the visits'

    @property
    def tissue(self) -> np.ndarray:
        return self.fractions[Tissue.GM.row] + self.fractions[Tissue.WM.row] > 0.25


@dataclass(frozen=True)
class Scales:
    """The logarithm of each visit's skull's volume, about their mean."""

    values: np.ndarray  # (visits,)
    parts: np.ndarray  # (visits, octants): what each octant's own misfit adds, for an error


def align_brains(visits: Sequence[Visit]) -> Alignment:
    space = Space.round(visits, SPACING, margin=_SKULL_MM[1] + SPACING)
    matrices = [visit.pose for visit in visits]
    sources = [at_resolution(visit.image, BLUR_MM) for visit in visits]
    rough = [at_resolution(source, _FIRST_BLUR_MM) for source in sources]
    for grid, images in ((replace(space, spacing=_FIRST_SPACING), rough), (space, sources)):
        inside = mean_fractions(grid, visits, matrices)[: Tissue.CSF.row].sum(axis=0) > 0.25
        matrices, _ = _fit(grid, images, matrices, inside)
    return Alignment(space, sources, matrices, mean_fractions(space, visits, matrices))


def mean_fractions(
    space: Space, visits: Sequence[Visit], matrices: Sequence[np.ndarray]
) -> np.ndarray:
    total = np.zeros((len(Tissue), *space.shape), np.float32)
    for visit, matrix in zip(visits, matrices, strict=True):
        total += space.sample(Volume(visit.fractions, visit.image.affine), matrix, outside=0)
    return total / np.float32(255 * len(visits))


def skull_scales(aligned: Alignment) -> Scales | None:
    """An adult's skull keeps its size, so its change is the scanner's. None if too little shows."""
    space, brain = aligned.space, aligned.fractions.sum(axis=0) > 0.5
    away = distance_to(brain, space.spacing, _SKULL_MM[1])
    above = space.along(2) > space.places(brain)[2].min() + _SKULL_FOOT_MM
    skull = (away > _SKULL_MM[0]) & (away < _SKULL_MM[1] - 0.01) & above
    seen = np.isfinite(sum(map(space.sample, aligned.sources, aligned.matrices)))
    if np.count_nonzero(seen & skull) < _LEAST_SKULL * np.count_nonzero(skull):
        return None
    matrices, parts = _fit(space, aligned.sources, aligned.matrices, skull)
    values = np.linalg.slogdet(np.array(matrices))[1]
    return Scales(values - values.mean(), parts)


def _fit(
    space: Space, sources: Sequence[Volume], matrices: Sequence[np.ndarray], region: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Also gives (visits, 8): the change of log volume that each octant's misfit still asks for."""
    matrices, centre = list(matrices), space.places(region).mean(axis=1, keepdims=True)
    for _ in range(_MOST_STEPS):
        images = np.array(list(map(space.sample, sources, matrices)))
        mean = images.mean(axis=0)
        slopes = np.array(np.gradient(mean, space.spacing))
        used = region & np.isfinite(slopes.sum(axis=0) + mean)
        places = (space.places(used) - centre) / np.float32(_RADIUS_MM)
        terms = np.vstack([places, np.ones_like(places[:1])])
        design = (slopes[:, used][:, None] * terms).reshape(12, -1)
        misfits = np.array([_without_shading(image, mean, used, space) for image in images])
        misfits -= misfits.mean(axis=0)
        spread = np.sqrt(np.square(misfits).mean(axis=0))
        weights = 1 / (1 + (spread / (_OUTLYING * np.median(spread) + 1e-9)) ** 2)
        inverse = np.linalg.pinv(((design * weights) @ design.T).astype(float))
        misfits *= weights
        steps = -(misfits @ design.T) @ inverse
        matrices = [
            m @ _as_matrix(step, centre[:, 0]) for m, step in zip(matrices, steps, strict=True)
        ]
        if np.abs(steps).max() < _SETTLED * space.spacing:
            break
    growth = inverse[[0, 5, 10]].sum(axis=0) @ design / _RADIUS_MM
    octants = [4, 2, 1] @ (places > 0)
    return matrices, np.array([np.bincount(octants, growth * own, 8) for own in misfits])


def _without_shading(
    image: np.ndarray, mean: np.ndarray, used: np.ndarray, space: Space
) -> np.ndarray:
    """The image less the mean in the voxels `used`, once their local brightness is the same."""
    sigma = _SHADING_MM / space.spacing
    image, mean = np.where(used, image, 0), np.where(used, mean, 0)
    ratio = local_mean(image / (mean + np.float32(1e-6)), mean, sigma, otherwise=1)
    return image[used] / ratio[used] - mean[used]


def _as_matrix(step: np.ndarray, centre: np.ndarray) -> np.ndarray:
    generator = np.zeros((4, 4))
    generator[:3] = step.reshape(3, 4)
    generator[:3, :3] /= _RADIUS_MM
    generator[:3, 3] -= generator[:3, :3] @ centre
    return expm(generator)
