"""Drawing the atlas's surface back where the head's warp has carried it over the skull.

The step from scalp to air, or from marrow to bone, looks like the template's from cortex to bone,
and can draw the warp out to it. Only their order tells them apart: the brain's comes first.
"""

import numpy as np

from bids_mrfseg.anatomy.rays import STEP, template_rays
from bids_mrfseg.volume import Volume

_OFFSETS = np.arange(-15, 8, STEP)  # from the warped atlas's surface
_BRIGHTEST = 1.2  # of WM; fat counts for no more
_POOLING_MM = 6.0
_LEAST_DIP = 0.08  # of WM
_GAP_MM = 1.0  # from the cortex to the darkest of the band
_LEAST_WHITE = 0.05  # of the rays, to show a gyrus


def find_overshoot(
    image: Volume, white: np.ndarray, depth: np.ndarray, matrix: np.ndarray
) -> np.ndarray:
    """For each ray, how far the atlas's surface lies beyond the brain's.

    `image` has WM at 1, and `white` is the WM that is joined to the brain's middle.
    `depth` is that in the warped atlas, whose affine is `matrix`.
    """
    rays = template_rays()
    offsets = rays.outermost(Volume(depth, image.affine), matrix, 0.0)[:, None] + _OFFSETS
    pool = rays.pool(_POOLING_MM)
    # A sulcus darkens a few rays and the skull all of them, so the bright ones count for most.
    profiles = np.cbrt(pool @ rays.sample(image, matrix, offsets).clip(0, _BRIGHTEST) ** 3)
    band = _first_band(profiles)
    shares = pool @ rays.sample(Volume(white, image.affine), matrix, offsets)
    under_gyrus = ((shares > _LEAST_WHITE) & (band[:, None] < _OFFSETS)).any(axis=1)
    overshoot = np.median(((_GAP_MM - band).clip(0) * ~under_gyrus)[rays.neighbours], axis=1)
    overshoot *= _joined_to_vault(overshoot > 0)
    return np.maximum(overshoot, np.median(overshoot[rays.neighbours], axis=1))


def _first_band(profiles: np.ndarray) -> np.ndarray:
    """The offset at which each profile is darkest between its first fall and rise, or infinity."""
    fallen = np.maximum.accumulate(profiles, axis=1) - profiles > _LEAST_DIP
    lows = np.where(fallen, profiles, np.inf)
    above = profiles - np.minimum.accumulate(lows, axis=1)
    risen = np.logical_or.accumulate(above > _LEAST_DIP, axis=1)
    return np.where(risen[:, -1], _OFFSETS[np.where(risen, np.inf, lows).argmin(axis=1)], np.inf)


def _joined_to_vault(chosen: np.ndarray) -> np.ndarray:
    """A band that runs under the base alone is the tentorium or the Sylvian fissure."""
    rays = template_rays()
    joined = chosen & (rays.directions[:, 2] > 0)
    while not np.array_equal(joined, grown := chosen & joined[rays.neighbours].any(axis=1)):
        joined = grown
    return joined
