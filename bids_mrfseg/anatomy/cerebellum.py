"""The division of the brain mask into cerebrum, brainstem and the parts of the cerebellum."""

from dataclasses import dataclass

import numpy as np

from bids_mrfseg.anatomy.atlas import load_atlas
from bids_mrfseg.anatomy.brain import Brain
from bids_mrfseg.anatomy.resampling import sample_template
from bids_mrfseg.flags import Flag
from bids_mrfseg.tissue import Region
from bids_mrfseg.volume import Volume, unpack


@dataclass(frozen=True)
class Regions:
    labels: np.ndarray  # 3D uint8 of `Region`, non-zero exactly in the brain mask
    flags: tuple[Flag, ...]


def find_regions(
    t1w: Volume, brain: Brain, *, cerebellum_mask: np.ndarray | None = None
) -> Regions:
    maps = [load_atlas().regions == region for region in Region]
    shares = sample_template(maps, brain.registration, t1w, brain.mask)
    inside = (
        shares[2:].sum(axis=0) > 0.5 if cerebellum_mask is None else cerebellum_mask[brain.mask]
    )
    labels = np.where(inside, shares[2:].argmax(axis=0) + 3, shares[:2].argmax(axis=0) + 1)
    return Regions(unpack(labels.astype(np.uint8), brain.mask), ())
