"""The brain mask and the intracranial volume."""

from dataclasses import dataclass

import numpy as np

from bids_mrfseg.anatomy.affine import linear_scale
from bids_mrfseg.anatomy.atlas import load_atlas
from bids_mrfseg.anatomy.filters import coarsen, crop, fill_holes
from bids_mrfseg.anatomy.intensity import level
from bids_mrfseg.anatomy.interpolation import regrid
from bids_mrfseg.anatomy.registration import Registration, register_brain
from bids_mrfseg.anatomy.resampling import template_on_grid
from bids_mrfseg.anatomy.surface import find_cavity, find_tissue, wrap_in_fluid
from bids_mrfseg.flags import Flag
from bids_mrfseg.volume import Volume, bounding_box


@dataclass(frozen=True)
class Brain:
    mask: np.ndarray
    registration: Registration  # brain to brain
    intracranial_ml: float
    measures: dict[str, float]
    flags: tuple[Flag, ...]


def find_brain(
    t1w: Volume,
    registration: Registration,
    *,
    brain_mask: np.ndarray | None = None,
    lesion: np.ndarray | None = None,
) -> Brain:
    """The brain with the CSF on it. A given mask is used as it is."""
    if brain_mask is not None or registration.stripped:
        mask = fill_holes(t1w.data > 0) if brain_mask is None else brain_mask
        return Brain(mask, registration, mask.sum() * t1w.voxel_ml, registration.measures, ())
    scan = coarsen(t1w, 1.0)
    depth = template_on_grid(load_atlas().depth, registration, scan) / 4
    box = bounding_box(depth > -14)
    scan, depth = crop(scan, box), depth[box]
    spacing = np.array(scan.spacing) / linear_scale(registration.matrix)
    image = level(scan, registration, depth > 2)
    tissue = find_tissue(image, depth, spacing)
    cavity = find_cavity(image, tissue, depth, spacing)
    found = Volume(wrap_in_fluid(image, tissue, cavity, spacing), scan.affine)
    mask = regrid(found, t1w.affine, t1w.data.shape, outside=0) > 0.5
    final = register_brain(t1w, mask, registration, lesion)
    return Brain(mask, final, float(cavity.sum() * scan.voxel_ml), final.measures, ())
