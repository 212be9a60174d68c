"""Intracranial volume, from the far side of the dark band that the skull's inner table makes.

The near side will not do. CSF is often as dark as bone, so that side is the brain's own surface,
and shrinks with it. Rays run outwards from the middle of the head. Lengths are the template's
millimetres, and a ray's offsets count from the atlas's surface.
"""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from bids_mrfseg.compute.preparing import prepared
from bids_mrfseg.compute.threads import in_pieces
from bids_mrfseg.images.filters import blurred, smooth
from bids_mrfseg.images.interpolation import at_points
from bids_mrfseg.model.intensity.resolution import measure_blur
from bids_mrfseg.registration.affine import linear_scale
from bids_mrfseg.registration.template import BRAIN_CENTRE, brain_grid, template_depth
from bids_mrfseg.volume import Volume

_RAYS = 1600
_STEP = 0.5
_OFFSETS = np.arange(-14, 22, _STEP)
_BLUR = 1.1  # mm², for every scan: whether a thin dura shows must not depend on the protocol
_BRIGHTEST = 1.2  # of WM; fat counts for no more
_LEAST_RISE = 0.08  # of WM: a ray with less has left the field of view, or the head
_TABLE_MM = 1.6  # from the dura to the far side of the dark band
_SCATTER_MM = 1.5  # of one ray about the surface


@dataclass(frozen=True)
class Skull:
    intracranial_ml: float
    seen: float  # the share of the rays that met something beyond the brain


@dataclass(frozen=True)
class _Search:
    """Where to look for a rise in brightness, from a surface, and how to pool what is found."""

    offsets: np.ndarray
    reach: float  # beyond which a rise counts for little
    power: int  # of the slope
    first: float  # after so much rise, a later one counts 1/e
    pooling: float  # the distance over which rays agree
    outward: float  # the weight of a ray that finds it further out than its neighbours


# Where the skull has no bright marrow the first rise is the scalp, so the nearer rays are trusted.
_FROM_BRAIN = _Search(np.arange(-2, 16, _STEP), 12.0, 2, 0.2, 22.0, 0.1)
_AGAIN = _Search(np.arange(-4, 4.1, _STEP), 2.5, 3, np.inf, 15.0, 0.3)
_PROFILE_POOLING = 5.0
_BRAIN_POOLING = 10.0


@dataclass(frozen=True)
class _Rays:
    directions: np.ndarray  # (rays, 3), evenly spread
    radii: np.ndarray  # of the atlas's surface
    squares: np.ndarray  # (rays, rays): the squared distances between their places on it

    def pool(self, sigma: float) -> np.ndarray:
        def rows(squares: np.ndarray) -> np.ndarray:
            weights = np.exp(np.maximum(squares / np.float32(-2 * sigma**2), -30))
            return weights / weights.sum(axis=1, keepdims=True)

        return in_pieces(rows, self.squares)


def find_skull(image: Volume, brain: np.ndarray, matrix: np.ndarray) -> Skull:
    """`image` has WM at 1, `brain` is its solid tissue, and `matrix` the atlas's affine."""
    rays, spacing = _rays(), np.array(image.spacing)
    points = BRAIN_CENTRE + rays.directions[:, None] * (rays.radii[:, None] + _OFFSETS)[..., None]
    voxels = np.moveaxis(apply_affine(np.linalg.solve(image.affine, matrix), points), -1, 0)
    blur = measure_blur(image.data * brain, brain, image.spacing)
    sigma = np.sqrt((_BLUR * linear_scale(matrix) ** 2 - blur).clip(0)) / spacing
    profiles = at_points(smooth(image.data, sigma), voxels, outside=0)
    solid = at_points(smooth(brain, 0.9 / spacing), voxels, outside=0)

    outermost = np.maximum.accumulate(solid[:, ::-1] > 0.5, axis=1).sum(axis=1)
    surface = _agreed(_OFFSETS[0] + _STEP * outermost, rays.pool(_BRAIN_POOLING), outward=2)
    surface, seen = _rise(profiles.clip(0, _BRIGHTEST), surface, _FROM_BRAIN)
    surface, _ = _rise(profiles.clip(0, _BRIGHTEST), surface, _AGAIN)
    radii = (rays.radii + surface - _TABLE_MM) * linear_scale(matrix)
    return Skull(float(4 / 3 * np.pi * np.mean(radii**3)) / 1000, seen)


def _rise(profiles: np.ndarray, surface: np.ndarray, search: _Search) -> tuple[np.ndarray, float]:
    """The surface moved to the rise in brightness, and the share of the rays that have one."""
    rays = _rays()
    aligned = [
        np.interp(search.offsets + at, _OFFSETS, row)
        for at, row in zip(surface, profiles, strict=True)
    ]
    slopes = np.diff(rays.pool(_PROFILE_POOLING) @ np.array(aligned, np.float32)).clip(0)
    places, risen = search.offsets[:-1] + _STEP / 2, np.cumsum(slopes, axis=1) - slopes / 2
    weights = slopes**search.power * np.exp(-risen / search.first - (places / search.reach) ** 2)
    moves = weights @ places / (weights.sum(axis=1) + 1e-30)
    seen = slopes.sum(axis=1) > _LEAST_RISE
    moves[~seen] = np.median(moves[seen]) if seen.any() else 0
    return _agreed(surface + moves, rays.pool(search.pooling), search.outward), float(seen.mean())


def _agreed(offsets: np.ndarray, pool: np.ndarray, outward: float) -> np.ndarray:
    """A smooth surface through the offsets, which stray ones do not move."""
    offsets = offsets.astype(np.float32)
    surface = pool @ offsets
    for _ in range(5):
        weights = 1 / (1 + ((offsets - surface) / _SCATTER_MM) ** 2)
        weights[offsets > surface] *= outward
        surface = pool @ (weights * offsets) / (pool @ weights)
    return surface


@prepared
def _rays() -> _Rays:
    place = np.arange(_RAYS) + 0.5
    height, turn = 1 - 2 * place / _RAYS, place * np.pi * (3 - np.sqrt(5))  # a Fibonacci lattice
    across = np.sqrt(1 - height**2)
    directions = np.stack([across * np.cos(turn), across * np.sin(turn), height], axis=1)
    brain = blurred(Volume(template_depth(2.0) > 0, brain_grid(2.0).affine), 3.0)
    lengths = np.arange(30, 110, _STEP)
    points = BRAIN_CENTRE + directions[:, None] * lengths[:, None]
    voxels = np.moveaxis(apply_affine(np.linalg.inv(brain.affine), points), -1, 0)
    inside = at_points(brain.data, voxels, outside=0) > 0.5
    radii = lengths[0] + _STEP * inside.cumprod(axis=1).sum(axis=1)
    ends = (directions.T * radii).astype(np.float32)
    return _Rays(directions, radii, np.add.reduce([np.square(a[:, None] - a) for a in ends]))
