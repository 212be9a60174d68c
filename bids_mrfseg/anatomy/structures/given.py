"""A user's atlas, on a scan."""

from collections.abc import Mapping

import numpy as np
from nibabel.affines import apply_affine

from bids_mrfseg.anatomy.brainstem.grid import BOX
from bids_mrfseg.anatomy.structures.borders import regrown_lobules
from bids_mrfseg.anatomy.structures.labelling import Labelling, gather_labels
from bids_mrfseg.images.filters import crop
from bids_mrfseg.images.growing import grow_labels
from bids_mrfseg.images.interpolation import nearest_values
from bids_mrfseg.images.morphology import dilate
from bids_mrfseg.model.intensity.proportions import largest_tissue
from bids_mrfseg.registration.atlas import Atlas, load_atlas
from bids_mrfseg.registration.register import Registration
from bids_mrfseg.registration.resampling import places_in_atlas
from bids_mrfseg.tissue import CEREBELLUM, Tissue
from bids_mrfseg.volume import Volume, bounding_box, unpack

_MOSTLY = 0.8  # of its labelled volume, in the cerebellum, for an atlas to be the cerebellum's
_COVERING = 0.6  # of the cerebellum's cortex, for it to be meant to fill that
_PEDUNCLE_MM = 3  # round CerebrA's own brainstem, which holds the middle peduncles


def label_with_atlas(
    atlas: Volume,
    names: Mapping[int, str],
    scan: Volume,
    registration: Registration,
    mask: np.ndarray,
    fractions: np.ndarray,
    cerebellum: np.ndarray,
) -> Labelling:
    """`fractions` is packed by `mask`. A label's `volume_ml` is its GM and WM."""
    places = places_in_atlas(registration, scan, mask)
    labels = _labels_at(atlas, places)
    is_cerebellar, is_covering = _kind(atlas)
    if is_cerebellar:
        inside = cerebellum[mask]
        labels *= inside
        if is_covering and labels.any():
            box = bounding_box(cerebellum & mask)
            part = labels[inside], fractions[:, inside], _on_peduncles(places[:, inside])
            labels[inside] = _filled(*part, (cerebellum & mask)[box], crop(scan, box))
    each = np.broadcast_to(labels, fractions.shape)
    return gather_labels(each, fractions, mask, names, scan.voxel_ml, (Tissue.GM, Tissue.WM))


def _labels_at(atlas: Volume, places: np.ndarray) -> np.ndarray:
    """At (3, points) places in the voxels of our own atlas; 0 beyond the user's."""
    voxels = apply_affine(np.linalg.solve(atlas.affine, Atlas.affine), places.T).T
    return nearest_values(np.pad(atlas.data, 1), voxels + 1)


def _kind(atlas: Volume) -> tuple[bool, bool]:
    """Whether it lies in the cerebellum, and whether it covers the cortex there."""
    own, every = load_atlas(), np.s_[::2, ::2, ::2]
    brain = own.mask[every]
    labelled = _labels_at(atlas, 2 * np.argwhere(brain).T) > 0
    cerebellum = np.isin(own.regions[every][brain], CEREBELLUM)
    cortex = cerebellum & (own.gm[every][brain] > 127)
    is_cerebellar = (labelled & cerebellum).sum() > _MOSTLY * labelled.sum()
    return bool(is_cerebellar), bool(labelled[cortex].mean() > _COVERING)


def _on_peduncles(places: np.ndarray) -> np.ndarray:
    """The middle ones have no cortex, though their blurred surface is as grey."""
    near = dilate(load_atlas().structure("brainstem", box=BOX), 1.0, _PEDUNCLE_MM)
    corner = np.array([[side.start] for side in BOX], np.float32)
    return nearest_values(near.view(np.uint8), places - corner) > 0


def _filled(
    labels: np.ndarray, fractions: np.ndarray, bare: np.ndarray, mask: np.ndarray, t1w: Volume
) -> np.ndarray:
    """The labels that are mostly GM share the cortex out. The others, the nuclei, stay put.

    The first three are packed by `mask`. Where it is `bare` of cortex they spread only to voxels
    that are mostly GM, for each of those has a lobule.
    """
    gm, wm = fractions[Tissue.GM.row], fractions[Tissue.WM.row]
    ranks = np.unique(labels, return_inverse=True)[1]
    fixed = (labels > 0) & (np.bincount(ranks, wm) > np.bincount(ranks, gm))[ranks]
    largest = largest_tissue(fractions)
    is_core = (labels == 0) & ((largest == Tissue.WM) | bare & (largest == Tissue.CSF))
    seeds, tissue, core, open_to = (unpack(x, mask) for x in (labels, gm + wm, is_core, ~fixed))
    grown = regrown_lobules(seeds, t1w, tissue, core, open_to)
    if not grown[mask].all():  # an island, or what a nucleus shuts in
        grown = grow_labels(grown, np.ones(mask.shape), t1w.spacing)
    return np.where(fixed | is_core, labels, grown[mask])
