"""Moving the borders between labels into the sulci and fissures."""

import numpy as np

from bids_mrfseg.images.filters import Lengths, distance_to, local_mean, smooth
from bids_mrfseg.images.growing import grow_labels
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import Volume, bounding_box, unpack

_CSF_COST, _WM_COST = 20, 3  # of a millimetre, beyond that of one in GM
_DOUBT_MM = 2.0  # how far the warp may have put a border from its place
_DOUBT = 4  # the cost of starting that near to a border, and again of starting outside GM
_FISSURE_MM, _FOLIA_MM = 0.5, 3.0  # the sigmas of the two brightnesses that are compared
_DARKNESS = 5  # a millimetre costs e times as much for each fifth by which it is darker
_CORE_COST = 10
_LEAST_DOUBT_MM = 2.25  # with which the thinnest lobules keep the volume that the warp gave them
_LOBULES_DOUBT_MM, _LOBULES_DOUBT = 3.0, 2  # the cost of starting each millimetre nearer than that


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
    doubt = _DOUBT * (_near_another(image, spacing, _DOUBT_MM)[mask] + (1 - gm))
    cost = np.full(mask.shape, np.inf, np.float32)
    cost[mask] = np.where(open_to, 1 + _CSF_COST * csf + _WM_COST * wm, np.inf)
    return grow_labels(image, cost, spacing, unpack(doubt, mask))[mask]


def regrown_lobules(
    labels: np.ndarray, t1w: Volume, tissue: np.ndarray, core: np.ndarray, open_to: np.ndarray
) -> np.ndarray:
    """As `regrown`, for the cerebellum. All are 3D, and `tissue` is the sum of GM and WM.

    Most of its fissures are too narrow to count as CSF, and are only darker than the folia. Each
    lobule grows from one branch of WM, so that is cheap to follow, but the `core` is not.
    """
    spacing = np.array(t1w.spacing)
    around = local_mean(t1w.data, tissue, _FOLIA_MM / spacing)
    darkness = 1 - smooth(t1w.data, _FISSURE_MM / spacing) / np.maximum(around, np.float32(1e-6))
    cost = np.exp(_DARKNESS * darkness.clip(-0.2, 0.4)) + np.float32(_CORE_COST) * core
    seeds = labels * open_to
    border = _near_another(seeds, 1.0, 1.0)
    depth = distance_to(border, spacing, _LOBULES_DOUBT_MM)
    # A lobule too thin to have a sure middle would lose to all its neighbours.
    ranks = np.searchsorted(np.unique(seeds), seeds)
    usual = np.bincount(ranks.ravel(), depth.ravel()) / np.bincount(ranks.ravel())
    doubt = (np.minimum(_LEAST_DOUBT_MM + usual, _LOBULES_DOUBT_MM)[ranks] - depth).clip(0)
    return grow_labels(seeds, np.where(open_to, cost, np.inf), spacing, _LOBULES_DOUBT * doubt)


def _near_another(image: np.ndarray, spacing: Lengths, mm: float) -> np.ndarray:
    """Where a different label, other than 0, lies within `mm` along an axis."""
    near = np.zeros(image.shape, bool)
    for axis, side in enumerate(np.broadcast_to(spacing, 3)):
        rows, flags = np.moveaxis(image, axis, 0), np.moveaxis(near, axis, 0)
        for step in range(1, round(mm / side) + 1):
            low, high = rows[:-step], rows[step:]
            differs = (low != high) & (low > 0) & (high > 0)
            flags[:-step] |= differs
            flags[step:] |= differs
    return near
