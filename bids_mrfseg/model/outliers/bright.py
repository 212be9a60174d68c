"""Bright outliers: vessels, enhancing dura, choroid plexus and fat.

They outshine WM, or are as bright but are islands: true WM is all of one piece.
"""

import numpy as np

from bids_mrfseg.images.morphology import dilate
from bids_mrfseg.images.reconstruction import water_level
from bids_mrfseg.model.outliers.features import Features

# In whiteness, where GM is 0 and WM is 1.
_BRIGHTER_THAN_WM, _AS_BRIGHT = 1.5, 0.9
_ISLAND_HEIGHT, _SHORE_HEIGHT = 0.5, 0.1
_LEAST_EXCESS = 0.15  # of WM's intensity, which is more where GM and WM are close
_MOST_WM = 0.3
_HALO_MM = 3.0  # blur and the thinner dura beside them would pass for GM
_MOST_TISSUE_IN_HALO = 0.85


def find_bright(features: Features) -> np.ndarray:
    whiteness = np.where(features.mask, features.whiteness, np.float32(features.fluid))
    mainland = ((features.wm > 0.5) & (whiteness > 0.5)) | features.nuclei
    height = whiteness + water_level(-whiteness.clip(features.fluid, 1), mainland)
    possible = features.mask & (((features.wm < _MOST_WM) & ~features.nuclei) | features.abnormal)
    island = (height > _ISLAND_HEIGHT) & (whiteness > _AS_BRIGHT)
    ceiling = max(_BRIGHTER_THAN_WM, 1 + _LEAST_EXCESS * (1 - features.black))
    core = possible & (island | (whiteness > ceiling))
    if not core.any():
        return core
    halo = (height > _SHORE_HEIGHT) | (features.gm + features.wm < _MOST_TISSUE_IN_HALO)
    return possible & halo & dilate(core, features.spacing, _HALO_MM)
