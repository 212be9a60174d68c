"""The atlas as registration sees it: blurred, with or without the head, on grids round the brain."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from bids_mrfseg.anatomy.atlas import load_atlas
from bids_mrfseg.anatomy.filters import blurred
from bids_mrfseg.anatomy.interpolation import regrid
from bids_mrfseg.volume import Volume

BRAIN_CENTRE = np.array([0.0, -20.0, 10.0])
_CORNER = np.array([-84.0, -118.0, -78.0])
_EXTENT = np.array([168.0, 204.0, 174.0])


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]
    affine: np.ndarray


def brain_grid(spacing: float) -> Grid:
    """A grid in template space that holds the brain and about 12 mm round it."""
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = _CORNER
    return Grid(tuple(int(n) + 1 for n in np.ceil(_EXTENT / spacing)), affine)


@cache
def template_image(sigma: float, stripped: bool) -> Volume:
    """The T1w template at a resolution of `sigma` mm, with WM near 1."""
    if sigma > 2:
        return blurred(template_image(2.0, stripped), np.sqrt(sigma**2 - 4))
    atlas = load_atlas()
    data = atlas.t1w * (atlas.depth > -4) if stripped else atlas.t1w
    image = blurred(Volume(data, atlas.affine), sigma)
    return Volume(image.data / np.float32(227), image.affine)


@cache
def template_depth(spacing: float) -> np.ndarray:
    """Millimetres below the brain's surface, on `brain_grid(spacing)`."""
    atlas, grid = load_atlas(), brain_grid(spacing)
    return regrid(Volume(atlas.depth, atlas.affine), grid.affine, grid.shape) / 4
