"""What the atlas says of the brainstem: where to look, and what to look for."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from bids_mrfseg.anatomy.brainstem.grid import BOX, X, Y, Z, points_of
from bids_mrfseg.anatomy.structures import names
from bids_mrfseg.compute.preparing import prepared
from bids_mrfseg.images.filters import distance_to, smooth
from bids_mrfseg.registration.atlas import load_atlas

BLUR_MM = 1.0  # of the shares that are matched
# Of the brainstem's brightness: where its surface lies, and the range in which a voxel is mixed.
_HALFWAY, _RIM = 0.65, 0.4
_REACH_MM = 3.0
_PONS_Z = (-50, -22)


class Landmark(Enum):
    """Each is its (y, z) on the template's midline. They are model-labelled."""

    SUPERIOR_NOTCH = (-22, -21)
    INFERIOR_NOTCH = (-33, -47)
    FOOT_OF_THE_TECTUM = (-38, -14)
    TOP_OF_THE_TECTUM = (-27, -2)
    MAMMILLARY_BODIES = (-9, -17)


@dataclass(frozen=True)
class Template:
    """Maps on the brainstem's grid, and (3, n) points in its millimetres."""

    share: np.ndarray  # of each voxel that is brainstem or WM joined to it, blurred
    # (2, ...) millimetres, negative outside: in the brainstem with the diencephalon above it,
    # and in those with the cerebellar WM.
    depths: np.ndarray
    throughout: np.ndarray
    surface: np.ndarray  # points on either side of it
    pons_surface: np.ndarray


@prepared
def brainstem_template() -> Template:
    atlas = load_atlas()
    t1w = atlas.t1w[BOX].astype(np.float32)

    def of(*parts: names.Part) -> np.ndarray:
        return np.isin(atlas.redrawn[BOX], [part.cerebra_labels for part in parts], kind="table")

    stem = of(names.BRAINSTEM)
    tissue = (0.5 + (t1w / np.median(t1w[stem]) - _HALFWAY) / _RIM).clip(0, 1)
    bright = tissue > 0.5
    upright = bright & (stem | of(names.VENTRAL_DC))
    white = upright | bright & of(names.CEREBELLAR_WM)
    depths = np.stack([_depth(upright), _depth(white)])
    share = smooth(tissue * (depths[1] + 1.5).clip(0, 1), BLUR_MM)
    surface = (np.abs(share - 0.5) < 0.45) & (depths[0] > -2) & ((X + Y + Z) % 3 == 0)
    return Template(
        share,
        depths,
        points_of(stem & bright & (X % 3 == 0) & (Y % 3 == 0) & (Z % 3 == 0)),
        points_of(surface & (Z > -62) & (Z < -8)),
        points_of(surface & (_PONS_Z[0] < Z) & (_PONS_Z[1] > Z)),
    )


def _depth(mask: np.ndarray) -> np.ndarray:
    depth = distance_to(~mask, 1.0, _REACH_MM) - distance_to(mask, 1.0, _REACH_MM)
    return depth - np.sign(depth) / 2
