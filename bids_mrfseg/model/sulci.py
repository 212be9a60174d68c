"""Keeping sulci open in the labels. A narrow one is nowhere mostly CSF."""

import numpy as np

from bids_mrfseg.model.problem import Problem
from bids_mrfseg.tissue import Tissue

# The mean CSF fraction of the voxel that a drop of CSF lies in, from narrow sulci to wide ones;
# and for each, the fraction from which a voxel is labelled CSF.
_PURITIES, _LEAST_CSF = (0.53, 0.66, 0.85), (0.3, 0.47, 0.5)
_LEAST_IN_CEREBELLUM = 0.4  # its folia are so fine that any voxel of its cortex holds some


def sulcal_csf(fractions: np.ndarray, problem: Problem) -> np.ndarray:
    """The voxels to be labelled CSF, though it may not be their largest fraction; packed."""
    gm, wm, csf = (fractions[tissue.row] for tissue in Tissue)
    purity = np.square(csf).sum(dtype=float) / max(csf.sum(dtype=float), 1e-9)
    sulcal = (csf > np.interp(purity, _PURITIES, _LEAST_CSF)) & (gm >= wm)
    if problem.cerebellum is not None:
        sulcal &= (csf > _LEAST_IN_CEREBELLUM) | ~problem.cerebellum[problem.mask]
    # Sulci are lined with cortex. The ventricles and cisterns beside the deep structures are wide.
    for structure in problem.priors.structures if problem.priors else ():
        sulcal[structure.voxels] = False
    return sulcal
