"""The brain mask and the intracranial volume."""

from dataclasses import dataclass

import numpy as np

from bids_mrfseg.anatomy.checks import check_coverage, check_mask, check_scalp
from bids_mrfseg.anatomy.levelling import level
from bids_mrfseg.anatomy.surface import TISSUE_GREYNESS, find_cavity, find_tissue, wrap_in_fluid
from bids_mrfseg.errors import BadDataError
from bids_mrfseg.flags import Flag
from bids_mrfseg.images.background import quieten
from bids_mrfseg.images.filters import connected_to, crop, every, fill_holes, lattice, smooth
from bids_mrfseg.images.interpolation import regrid
from bids_mrfseg.registration.affine import linear_scale
from bids_mrfseg.registration.atlas import load_atlas
from bids_mrfseg.registration.register import Registration, register_brain
from bids_mrfseg.registration.resampling import box_in_scan, template_on_grid
from bids_mrfseg.volume import Volume, bounding_box

_REACH_MM = 10  # of the template, beyond the atlas's brain
_LEAST_REDUCTION = 1.24  # a smaller one saves too little time to be worth its blur
_NO_BRAIN = "No brain was found in the T1w. Is it a scan of a head?"


@dataclass(frozen=True)
class Brain:
    mask: np.ndarray
    registration: Registration  # brain to brain
    intracranial_ml: float
    measures: dict[str, float]
    flags: tuple[Flag, ...]  # the registration keeps its own


def find_brain(
    t1w: Volume,
    registration: Registration,
    *,
    brain_mask: np.ndarray | None = None,
    lesion: np.ndarray | None = None,
) -> Brain:
    """The brain with the CSF on it, and any lesion. A given mask is used as it is."""
    mask = brain_mask
    if mask is None and registration.stripped:
        mask = _what_was_left(t1w, registration)
    # With a mask to hand, only the intracranial volume is sought, which needs no detail.
    scan, depth = _surroundings(t1w, registration, 1.05 if mask is None else 2.0)
    spacing = np.array(scan.spacing) / linear_scale(registration.matrix)
    image = level(scan, registration, depth > 2)

    def on_scan(array: np.ndarray) -> np.ndarray:
        return regrid(Volume(array, t1w.affine), scan.affine, scan.data.shape) > 0.5

    if mask is None:
        tissue = find_tissue(image, depth, spacing)
    else:
        tissue = on_scan(mask) & (image.greyness > TISSUE_GREYNESS)
    if lesion is not None:
        tissue |= on_scan(lesion)
    cavity = find_cavity(image, tissue, depth, spacing, registration.stripped)

    final, expected = registration, depth > -1
    if mask is None:
        held = wrap_in_fluid(image, tissue, cavity) if registration.t1_weighted else expected
        # A cut that found no brain is flagged below; the atlas then gives something to look at.
        found = Volume(held if 2 * held.sum() > expected.sum() else expected, scan.affine)
        mask = regrid(found, t1w.affine, t1w.data.shape, outside=0) > 0.5
        if not t1w.data[mask].any():
            raise BadDataError(_NO_BRAIN)
        final = register_brain(t1w, mask, registration, lesion)
    else:
        held = on_scan(mask)
    if lesion is not None and brain_mask is None:
        mask = mask | lesion

    mask_ml = np.count_nonzero(mask) * t1w.voxel_ml
    shared_ml, expected_ml = (
        np.count_nonzero(m) * scan.voxel_ml for m in (held & expected, expected)
    )
    mask_fit = 2 * shared_ml / (mask_ml + expected_ml)
    coverage, flags = check_coverage(t1w, mask, final.matrix, linear_scale(final.matrix))
    flags += check_mask(mask_fit, given=brain_mask is not None)
    if final is not registration:
        flags += check_scalp(t1w, mask)
    measures = final.measures | {"mask_fit": float(mask_fit), "coverage": coverage}
    volume = max(np.count_nonzero(cavity) * scan.voxel_ml, mask_ml)
    return Brain(mask, final, float(volume), measures, flags)


def _surroundings(
    t1w: Volume, registration: Registration, step: float
) -> tuple[Volume, np.ndarray]:
    """The scan round the brain, and each voxel's depth in the atlas's brain.

    Voxels much finer than `step` template millimetres are resampled to that size.
    """
    box = box_in_scan(load_atlas().depth > -4 * _REACH_MM, registration, t1w)
    if not t1w.data[box].any():
        raise BadDataError(_NO_BRAIN)
    filled = bounding_box(t1w.data[box] > 0, margin=4 * registration.stripped)
    scan = quieten(crop(crop(t1w, box), filled))
    ratio = step * linear_scale(registration.matrix) / np.array(scan.spacing)
    ratio[ratio < _LEAST_REDUCTION] = 1
    if ratio.max() > 1:
        shape = np.maximum(np.rint(scan.data.shape / ratio), 1).astype(int)
        ratio = scan.data.shape / shape
        to_fine = np.diag([*ratio, 1.0])
        to_fine[:3, 3] = (ratio - 1) / 2
        source = Volume(smooth(scan.data, 0.3 * np.sqrt((ratio**2 - 1).clip(0))), scan.affine)
        scan = Volume(regrid(source, scan.affine @ to_fine, tuple(shape)), scan.affine @ to_fine)
    return scan, _depth(registration, scan)


def _depth(registration: Registration, like: Volume) -> np.ndarray:
    return template_on_grid(load_atlas().depth, registration, like, outside=-127) / np.float32(4)


def _what_was_left(t1w: Volume, registration: Registration) -> np.ndarray:
    """All of a stripped scan that stands above its background, which need not be zero."""
    sample = every(t1w, 3.0)
    depth = _depth(registration, sample)
    far, deep = sample.data[depth < -15], sample.data[depth > 5]
    background = np.percentile(far, 98) if far.size else 0
    if not deep.size or background > 0.4 * np.median(deep):
        background = 0
    seeds = np.zeros(t1w.data.shape, bool)
    seeds[lattice(t1w, 3.0)] = depth > 0
    above = t1w.data > background
    mask, box = np.zeros_like(above), bounding_box(above, margin=1)
    kept = connected_to(above[box], seeds[box])
    mask[box] = fill_holes(kept if kept.any() else above[box])
    return mask
