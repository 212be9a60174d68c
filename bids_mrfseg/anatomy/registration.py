"""Registration of the atlas to a scan: a search for the affine, then a warp."""

import logging
from dataclasses import dataclass

import numpy as np

from bids_mrfseg.anatomy.affine import RARE_TURNS, linear_scale, refine_pose, search_pose
from bids_mrfseg.anatomy.background import quieten
from bids_mrfseg.anatomy.checks import check_registration
from bids_mrfseg.anatomy.filters import coarsen, crop
from bids_mrfseg.anatomy.interpolation import regrid
from bids_mrfseg.anatomy.template import brain_grid, template_depth
from bids_mrfseg.anatomy.warp import fit_warp, invert
from bids_mrfseg.errors import BadDataError
from bids_mrfseg.flags import Flag
from bids_mrfseg.volume import Volume, bounding_box

logger = logging.getLogger(__name__)

_SURE_POSE = 0.5
_MOST_SCALP_IF_STRIPPED = 0.04


@dataclass(frozen=True)
class Registration:
    """The template's point x lies at `matrix @ (x + field(x))` in the scan, in RAS millimetres.

    The scan's point y lies at `z + inverse(z)` in the template, where `matrix @ z = y`.
    Both fields are (3, x, y, z) on `brain_grid(FIELD_SPACING)`, and repeat their edges beyond it.
    """

    matrix: np.ndarray
    field: np.ndarray
    inverse: np.ndarray
    stripped: bool  # the scan came without skull and scalp
    measures: dict[str, float]
    flags: tuple[Flag, ...]


def register(
    t1w: Volume,
    *,
    brain_mask: np.ndarray | None = None,
    lesion: np.ndarray | None = None,
    skull_strip: str = "auto",
) -> Registration:
    """Register brain to brain if the scan is stripped or has a mask, and else head to head.

    `skull_strip` is "auto", "force" (the scan is a whole head) or "skip" (it is stripped).
    """
    head = _working_image(t1w)
    masked = brain_mask is not None
    scan = head if brain_mask is None else _working_image(t1w, brain_mask)
    brain_only = masked or skull_strip == "skip"
    pose = search_pose(scan, brain_only)
    if pose.score < _SURE_POSE:
        pose = max(pose, search_pose(scan, brain_only, RARE_TURNS), key=lambda p: p.score)
    scalp = _scalp_share(head, pose.matrix)
    logger.debug("Affine correlation %.3f; scalp share %.3f", pose.score, scalp)
    stripped = scalp < _MOST_SCALP_IF_STRIPPED if skull_strip == "auto" else skull_strip == "skip"
    return _fit(t1w, scan, pose.matrix, lesion, stripped, brain_only=masked or stripped)


def register_brain(
    t1w: Volume, mask: np.ndarray, start: Registration, lesion: np.ndarray | None
) -> Registration:
    """Register again, brain to brain, now that there is a mask."""
    scan = _working_image(t1w, mask)
    return _fit(t1w, scan, start.matrix, lesion, start.stripped, brain_only=True)


def _fit(
    t1w: Volume,
    scan: Volume,
    matrix: np.ndarray,
    lesion: np.ndarray | None,
    stripped: bool,
    brain_only: bool,
) -> Registration:
    pose = refine_pose(scan, matrix, brain_only)
    white = _white_level(scan, pose.matrix)
    # Fat and vessels would outweigh the brain's own edges.
    scan = Volume(np.minimum(scan.data / np.float32(white), np.float32(1.25)), scan.affine)
    sound = np.zeros(t1w.data.shape, bool)
    sound[bounding_box(t1w.data > 0)] = True
    if lesion is not None:
        sound &= ~lesion
    seen = coarsen(Volume(sound, t1w.affine), 2.0)
    field, fit, cerebellum_fit = fit_warp(scan, seen, pose.matrix, brain_only)
    measures = {
        "registration_fit": fit,
        "cerebellum_fit": cerebellum_fit,
        "affine_fit": pose.score,
        "head_scale": linear_scale(pose.matrix),
    }
    # A head's registration is only a step towards the brain's, which is the one judged.
    flags = check_registration(pose.matrix, measures) if brain_only else ()
    inverse = invert(field, precise=brain_only)
    return Registration(pose.matrix, field, inverse, stripped, measures, flags)


def _working_image(t1w: Volume, mask: np.ndarray | None = None) -> Volume:
    """The scan at about 1 mm or coarser, without its padding, and with 1 for its maximum."""
    data = t1w.data if mask is None else t1w.data * mask
    filled = data > 0
    if not filled.any():
        where = "" if mask is None else " inside the brain mask"
        raise BadDataError(f"The T1w holds only zeros{where}. Check the scan and any mask given.")
    image = crop(Volume(data, t1w.affine), bounding_box(filled, margin=4))
    image = coarsen(quieten(image) if mask is None else image, 1.0)
    return Volume(image.data / image.data.max(), image.affine)


def _in_template(scan: Volume, matrix: np.ndarray) -> np.ndarray:
    """The scan on `brain_grid(3.0)`, NaN beyond its field of view."""
    grid = brain_grid(3.0)
    return regrid(scan, matrix @ grid.affine, grid.shape, outside=np.nan)


def _white_level(scan: Volume, matrix: np.ndarray) -> float:
    values = _in_template(scan, matrix)[template_depth(3.0) > 5]
    values = values[values > 0]
    return float(np.percentile(values, 85)) if values.size else 1.0


def _scalp_share(head: Volume, matrix: np.ndarray) -> float:
    """How much of a shell round the brain holds tissue.

    Defacing, padding and cropping all leave scalp in the corners of the brain's box.
    """
    depth = template_depth(3.0)
    shell = _in_template(head, matrix)[(depth < -8) & (depth > -22)]
    shell = shell[np.isfinite(shell)]
    return float(np.mean(shell > 0.25 * _white_level(head, matrix))) if shell.size else 0.0
