"""Large abnormal regions: infarcts, tumours and cavities.

They are unlike the atlas and also unlike the other hemisphere, which age and atrophy are not.
All is done on a coarse grid of the template, which is symmetric.
"""

from dataclasses import replace

import numpy as np

from bids_mrfseg.anatomy.brain import Brain
from bids_mrfseg.anatomy.normalisation import Normalised
from bids_mrfseg.compute.preparing import prepared
from bids_mrfseg.compute.threads import in_pieces
from bids_mrfseg.flags import Flag
from bids_mrfseg.images.filters import blurred, local_mean
from bids_mrfseg.images.interpolation import regrid, regrid_mask
from bids_mrfseg.images.morphology import connected_to, dilate, erode
from bids_mrfseg.registration.atlas import Atlas, load_atlas
from bids_mrfseg.registration.register import Registration, register_brain
from bids_mrfseg.registration.resampling import grid_to_scan, scan_on_grid
from bids_mrfseg.registration.template import brain_grid, template_cerebellum, template_depth
from bids_mrfseg.volume import Volume

_SPACING = 3.0
_VOXEL_ML = _SPACING**3 / 1000
_POOLING_MM = 5.0
_INSIDE_MM = 2.0
# Oddness is in steps from one tissue to the next.
_SUSPECT, _SUSPECT_ML = 0.3, 4.0  # after a warp that has done its best to hide the region
_ODD, _LEAST_ML = 0.4, 10.0
_BILATERAL = 0.4  # the share of its oddness that a region keeps though its mirror has it too
_GREY, _MASS_MM = (0.35, 1.3), 12.5  # no cortex, however folded, holds a ball of this radius
_SPREAD_MM = 15.0  # how far a warp can draw a region together
_MARGIN_MM = 4.0


def with_abnormal(brain: Brain, t1w: Volume, lesion: np.ndarray | None = None) -> Brain:
    image, brain = brain.normalised, replace(brain, normalised=None)
    if image is None or not brain.registration.t1_weighted:
        return brain
    scan = Volume(image.data, image.affine)
    held = regrid_mask(Volume(brain.proper, t1w.affine), scan)
    known = np.ones_like(held) if lesion is None else ~regrid_mask(Volume(lesion, t1w.affine), scan)
    tissues = on_tissue_scale(image, scan, held, known)
    final, region = _apart_from_abnormal(t1w, brain.proper, tissues, brain.registration, lesion)
    flags = brain.flags if region is None else (*brain.flags, abnormal_flag(region, t1w))
    measures = brain.measures | final.measures
    return replace(brain, registration=final, abnormal=region, measures=measures, flags=flags)


def _apart_from_abnormal(
    t1w: Volume,
    mask: np.ndarray,
    tissues: Volume,
    registration: Registration,
    lesion: np.ndarray | None,
) -> tuple[Registration, np.ndarray | None]:
    """Register again without what looks abnormal, if anything does, and see if it still does."""
    suspect = suspect_region(tissues, registration, t1w)
    if suspect is None:
        return registration, None
    hidden = suspect if lesion is None else suspect | lesion
    registration = register_brain(t1w, mask, registration, hidden)
    return registration, abnormal_region(tissues, registration, t1w)


def on_tissue_scale(
    image: Normalised, scan: Volume, brain: np.ndarray, known: np.ndarray
) -> Volume:
    """CSF is 0, as is all outside the brain; GM is 1 and WM 2. NaN where it is not `known`."""

    def scaled(values: np.ndarray) -> np.ndarray:
        below = ((values - image.csf) / (image.gm - image.csf)).clip(0, 1)
        return below + ((values - image.gm) / (1 - image.gm)).clip(0, 3)

    data = np.where(brain, image.data, np.float32(image.csf))
    data[~known] = np.nan
    coarse = blurred(Volume(data, scan.affine), 1.5)
    return Volume(in_pieces(scaled, coarse.data), coarse.affine)


def suspect_region(tissues: Volume, registration: Registration, like: Volume) -> np.ndarray | None:
    """What a second warp should not look at, on the grid of `like`; None in a normal brain."""
    core = _large(_oddness(tissues, registration) > _SUSPECT, _SUSPECT_ML)
    if not core.any():
        return None
    unwarped = replace(registration, field=0 * registration.field, inverse=0 * registration.field)
    extent = (_oddness(tissues, unwarped) > _ODD) & ~_by_ventricles()
    extent = connected_to(extent & dilate(core, _SPACING, _SPREAD_MM), core)
    region = _in_scan(core, registration, like) | _in_scan(extent, unwarped, like)
    return dilate(region, like.spacing, _MARGIN_MM)


def abnormal_region(tissues: Volume, registration: Registration, like: Volume) -> np.ndarray | None:
    """The region, by a warp that was kept from it; None if it proves too small."""
    oddness = _oddness(tissues, registration)
    region = connected_to(oddness > _SUSPECT, _large(oddness > _ODD, _LEAST_ML))
    return _in_scan(region, registration, like) if region.any() else None


def abnormal_flag(region: np.ndarray, t1w: Volume) -> Flag:
    message = (
        f"A region of about {np.count_nonzero(region) * t1w.voxel_ml:.0f} ml is unlike the atlas "
        "and the other side, as an infarct, a tumour or a cavity is. It is counted as the tissues "
        "that it looks like. To leave it out, correct its desc-abnormal_mask, name that "
        "<stem>_label-L_mask.nii.gz, and run again with --derivatives and --force."
    )
    return Flag("abnormal_tissue", message)


def _oddness(tissues: Volume, registration: Registration) -> np.ndarray:
    seen = scan_on_grid(tissues, registration, brain_grid(_SPACING), outside=np.nan)
    inside = (template_depth(_SPACING) > _INSIDE_MM) & np.isfinite(seen)
    excess = np.nan_to_num(seen) - _expected()
    excess = local_mean(excess, inside, _POOLING_MM / _SPACING) * inside
    size = np.abs(excess)
    oddness = (np.sign(excess) * (excess - excess[::-1])).clip(_BILATERAL * size, size)
    # A grey mass across the midline is like its mirror, and not far from the atlas's mean.
    grey = (seen > _GREY[0]) & (seen < _GREY[1]) & inside & ~_may_be_thick()
    return np.maximum(oddness, dilate(erode(grey, _SPACING, _MASS_MM), _SPACING, _MASS_MM))


def _large(mask: np.ndarray, ml: float) -> np.ndarray:
    return connected_to(mask, mask, more_than=ml / _VOXEL_ML)


def _in_scan(mask: np.ndarray, registration: Registration, like: Volume) -> np.ndarray:
    return grid_to_scan(Volume(mask, brain_grid(_SPACING).affine), registration, like) > 0.5


def _coarse(array: np.ndarray) -> np.ndarray:
    grid = brain_grid(_SPACING)
    return regrid(blurred(Volume(array, Atlas.affine), 2.0), grid.affine, grid.shape)


@prepared
def _expected() -> np.ndarray:
    return (_coarse(load_atlas().gm) + 2 * _coarse(load_atlas().wm)) / 255


@prepared
def _by_ventricles() -> np.ndarray:
    return dilate(_coarse(load_atlas().structure("lateral_ventricle")) > 0.3, _SPACING, 6.0)


@prepared
def _may_be_thick() -> np.ndarray:
    nuclei = load_atlas().structure("thalamus", "caudate", "putamen", "hippocampus", "amygdala")
    return dilate((_coarse(nuclei) > 0.5) | template_cerebellum(_SPACING), _SPACING, _SPACING)
