"""The brainstem's surface, to a fraction of a voxel.

Blur mixes its WM with the CSF outside into a rim as grey as GM, which a sum of GM and WM counts
whole: that sum grows with the voxels' size. Halfway between the two sides' levels stays put.
"""

import numpy as np

from bids_mrfseg.images.filters import local_mean, smooth

_INSIDE_MM, _OUTSIDE_MM = 3.0, 2.0  # the sigmas over which the two sides' levels are taken
_EDGE_MM = 1.0
_BRIGHTEST_OUTSIDE = 0.75  # of the inside: that of cortex. Anything brighter is a vessel.
_STEEPNESS = 2.0  # so the quarter of the step that is nearest to each level is left to noise


def tissue_share(t1w: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """The share of each 1 mm voxel that is inside, given a `rough` share that is a voxel out."""
    share = rough
    for _ in range(2):
        near = smooth(share, _EDGE_MM)
        inside = local_mean(t1w, _ramp(near, 0.85, 1), _INSIDE_MM)
        relative = t1w / np.maximum(inside, np.float32(1e-6))
        beyond = _ramp(near, 0.15, 0.02) * (t1w > 0)
        outside = local_mean(np.minimum(relative, _BRIGHTEST_OUTSIDE), beyond, _OUTSIDE_MM)
        step = (relative - outside) / (1 - outside)
        share = (0.5 + _STEEPNESS * (step - 0.5)).clip(0, 1) * _ramp(near, 0.05, 0.25)
        share = np.maximum(share, _ramp(near, 0.9, 1))
    return share


def _ramp(values: np.ndarray, none: float, whole: float) -> np.ndarray:
    return ((values - none) / (whole - none)).clip(0, 1)
