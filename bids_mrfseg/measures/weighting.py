"""Whether a scan is T1-weighted, judged by where its bright tissue lies.

The fit finds three classes in any scan. Named by brightness, those of another contrast lie in the
wrong places; held in place by the atlas, they have the wrong brightness. So both are checked.
"""

from collections.abc import Sequence

import numpy as np

from bids_mrfseg.images.filters import distance_to
from bids_mrfseg.tissue import Region, Tissue

# Real T1w scans gave 0.3 or more; a T2w or FLAIR with classes named by brightness, under 0.
MIN_WM_DEPTH_EXCESS = 0.1
# Real T1w scans gave 0.8 or more, and FLAIR scans 0.45 or less.
MIN_BRIGHTER_INSIDE = 0.6
_SPACING_MM = 2
_DEEPEST_MM = 60.0
_FEWEST_VOXELS = 1000


def is_t1_weighted(
    corrected: np.ndarray, labels: np.ndarray, regions: np.ndarray, spacing: Sequence[float]
) -> bool:
    """True also where there is too little cerebrum to judge, since its volumes are then flagged."""
    steps = [max(1, round(_SPACING_MM / size)) for size in spacing]
    coarse = tuple(slice(None, None, step) for step in steps)
    corrected, labels, regions = corrected[coarse], labels[coarse], regions[coarse]
    sampling = np.multiply(steps, spacing)
    tissue = (labels == Tissue.GM) | (labels == Tissue.WM)
    judged = tissue & (regions == Region.CEREBRUM)
    if np.count_nonzero(judged) < _FEWEST_VOXELS:
        return True
    depth = distance_to(regions == 0, sampling, _DEEPEST_MM)[judged]
    from_csf = distance_to(~tissue, sampling, _DEEPEST_MM)[judged]
    return (
        _wm_depth_excess(labels[judged] == Tissue.WM, depth) >= MIN_WM_DEPTH_EXCESS
        and _brighter_inside(corrected[judged], from_csf) >= MIN_BRIGHTER_INSIDE
    )


def _wm_depth_excess(is_wm: np.ndarray, depth: np.ndarray) -> float:
    """WM's share of the tissue deep in the brain, less its share near the surface."""
    return float(_band(is_wm, depth, 60, 90).mean() - _band(is_wm, depth, 0, 20).mean())


def _brighter_inside(values: np.ndarray, from_csf: np.ndarray) -> float:
    """The share of the tissue furthest from CSF that is brighter than the cortex.

    The quarter nearest to CSF is passed over, since partial volume darkens it in a FLAIR too.
    """
    cortex = np.median(_band(values, from_csf, 25, 50))
    return float(np.mean(_band(values, from_csf, 75, 100) > cortex))


def _band(values: np.ndarray, distance: np.ndarray, low: float, high: float) -> np.ndarray:
    """The values between two percentiles of the distance."""
    near, far = np.percentile(distance, [low, high], method="nearest")
    return values[(distance >= near) & (distance <= far)]
