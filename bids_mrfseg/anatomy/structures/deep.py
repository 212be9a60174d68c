"""The nuclei and the ventricles. The atlas says which is near, and the tissues where it ends."""

from functools import partial

import numpy as np

from bids_mrfseg.anatomy.structures import names
from bids_mrfseg.anatomy.structures.names import Part
from bids_mrfseg.compute.preparing import prepared
from bids_mrfseg.compute.threads import in_pieces
from bids_mrfseg.images.filters import crop, smooth
from bids_mrfseg.images.morphology import dilate
from bids_mrfseg.registration.atlas import Atlas, load_atlas
from bids_mrfseg.registration.resampling import maps_at_places
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import Volume, bounding_box

_BLUR_MM = 1.2  # about the warp's error in the deep brain
# How readily a part takes the GM, the WM and the CSF of a voxel. It needs a claim of 1: so the
# hippocampus takes GM where its chance is 0.2 or more, and WM nowhere.
_CLAIMS: dict[Part, tuple[float, float, float]] = {
    **dict.fromkeys((*names.NUCLEI, names.FOREBRAIN), (5, 0, 0)),
    names.AMYGDALA: (3, 0, 0),  # no WM parts it from the GM beside it
    # Bridges of GM cross the capsules, and the ventricle's wall looks grey: both stay the WM's.
    **dict.fromkeys((names.CAUDATE, names.PUTAMEN, names.CEREBRAL_WM), (4, 0, 0)),
    # These hold so many fibres that they are nearly as bright as WM.
    **dict.fromkeys((names.THALAMUS, names.PALLIDUM, names.VENTRAL_DC, names.CHIASM), (5, 2, 0)),
    # What looks grey in a ventricle is its choroid plexus.
    **dict.fromkeys(names.VENTRICLES, (1.2, 0, 20)),
    names.THIRD_VENTRICLE: (3, 0, 20),  # in the young it is thinner than a voxel, and looks grey
}
# The cortex and the outer CSF come last, as rivals that stand for no label.
_RIVALS = ((5, 0, 0), (0, 0, 20))
_CLEAR_OF_VENTRICLES_MM = 2.0
_LEAST_CSF = 0.15  # in a grey voxel of the third ventricle; one with less is its wall


def label_deep(places: np.ndarray, is_right: np.ndarray, csf: np.ndarray) -> np.ndarray:
    """(3, voxels) labels, or 0, at these (3, voxels) places of the atlas's left half.

    `csf` is each voxel's fraction of that.
    """
    near, seen = maps_at_places(_chances(), places)
    numbers = [(part.left, part.right) for part in _CLAIMS] + [(0, 0)] * len(_RIVALS)
    labels = np.zeros(places.shape, np.int16)
    weights = np.array([*_CLAIMS.values(), *_RIVALS], "f4").T
    for tissue in (Tissue.CSF, Tissue.WM, Tissue.GM):
        if tissue == Tissue.GM:
            seen[list(_CLAIMS).index(names.THIRD_VENTRICLE)] *= csf[near] >= _LEAST_CSF
        taker = in_pieces(partial(_strongest, weights[tissue.row]), seen, axis=-1)
        labels[tissue.row, near] = np.array(numbers)[taker, is_right[near].view(np.uint8)]
    return labels


def _strongest(weights: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The part with the strongest claim, or -1, the last rival, if none has a claim of 1."""
    takers = np.flatnonzero(weights)
    claims = chances[takers] * weights[takers, None]
    best, strongest = claims.max(axis=0, initial=1), np.full(chances.shape[1], -1, np.int8)
    for taker, claim in zip(takers[::-1], claims[::-1], strict=True):
        strongest[claim >= best] = taker
    return strongest


@prepared
def _chances() -> Volume:
    atlas = load_atlas()
    wanted = [label for part in _CLAIMS for label in part.cerebra_labels]
    box = bounding_box(np.isin(atlas.redrawn[: Atlas.midline + 1], wanted, kind="table"), margin=4)
    box = (slice(box[0].start, Atlas.midline + 5), *box[1:])
    cerebra = crop(Volume(atlas.redrawn, Atlas.affine), box)

    def among(*parts: Part) -> np.ndarray:
        return np.isin(cerebra.data, [label for part in parts for label in part.cerebra_labels])

    fluid = (atlas.gm[box].astype(int) + atlas.wm[box] < 128) & (cerebra.data == 0)
    outer = fluid & ~dilate(among(*names.VENTRICLES), 1.0, _CLEAR_OF_VENTRICLES_MM)
    maps = np.stack([*map(among, _CLAIMS), among(*names.PARCELS), outer])
    return Volume(smooth(maps, _BLUR_MM), cerebra.affine)
