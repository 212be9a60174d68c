"""What the registered atlas expects at each voxel of a scan."""

import numpy as np

from bids_mrfseg.anatomy.atlas import load_atlas
from bids_mrfseg.anatomy.registration import Registration
from bids_mrfseg.anatomy.resampling import sample_template
from bids_mrfseg.model.problem import Priors
from bids_mrfseg.volume import Volume


def tissue_priors(registration: Registration, t1w: Volume, mask: np.ndarray) -> Priors:
    atlas = load_atlas()
    gm, wm = sample_template([atlas.gm, atlas.wm], registration, t1w, mask) / np.float32(255)
    tissues = np.stack([gm, wm, np.maximum(1 - gm - wm, 0)])
    return Priors(tissues / tissues.sum(axis=0))
