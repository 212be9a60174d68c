"""Moving the borders between labels into the sulci and fissures."""

import numpy as np

from bids_mrfseg.images.filters import Lengths
from bids_mrfseg.images.growing import grow_labels
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import bounding_box, unpack

_CSF_COST, _WM_COST = 20, 3  # of a millimetre, beyond that of one in GM
_DOUBT_MM = 2.0  # how far the warp may have put a border from its place
_DOUBT = 4  # the cost of starting that near to a border, and again of starting outside GM


def regrown(
    labels: np.ndarray,
    fractions: np.ndarray,
    open_to: np.ndarray,
    mask: np.ndarray,
    spacing: Lengths,
) -> np.ndarray:
    """Grow labels through the cortex, rather from the middle of each than from its border.

    The arrays are packed by `mask`. Paths keep to `open_to`, and what none reaches gets 0.
    """
    if not (labels * open_to).any():
        return np.zeros_like(labels)
    mask = mask[bounding_box(mask)]
    gm, wm, csf = (fractions[tissue.row] for tissue in Tissue)
    image = unpack(labels * open_to, mask)
    doubt = _DOUBT * (_near_another(image, spacing)[mask] + (1 - gm))
    cost = np.full(mask.shape, np.inf, np.float32)
    cost[mask] = np.where(open_to, 1 + _CSF_COST * csf + _WM_COST * wm, np.inf)
    return grow_labels(image, cost, spacing, unpack(doubt, mask))[mask]


def _near_another(image: np.ndarray, spacing: Lengths) -> np.ndarray:
    """Where a different label, other than 0, lies within the doubt along an axis."""
    near = np.zeros(image.shape, bool)
    for axis, side in enumerate(np.broadcast_to(spacing, 3)):
        rows, flags = np.moveaxis(image, axis, 0), np.moveaxis(near, axis, 0)
        for step in range(1, round(_DOUBT_MM / side) + 1):
            low, high = rows[:-step], rows[step:]
            differs = (low != high) & (low > 0) & (high > 0)
            flags[:-step] |= differs
            flags[step:] |= differs
    return near
