"""Voxel-based morphometry by nilearn, a piece of the brain at a time so that memory stays small."""

from collections.abc import Callable
from dataclasses import dataclass

import nibabel as nb
import numpy as np
import pandas as pd
from nilearn.glm.second_level import SecondLevelModel
from nilearn.mass_univariate import permuted_ols

from bids_mrfseg.compute.threads import in_parallel
from bids_mrfseg.group.stats.design import Design

_VALUES_IN_A_PIECE = 1 << 19  # each permutation reads them all, so they should stay in the cache
_VALUES_IN_A_MODEL = 1 << 24
_LONGEST_AXIS = 32_767  # of a NIfTI-1 image


@dataclass(frozen=True)
class VoxelTest:
    """Each array has a value for each voxel."""

    effect: np.ndarray
    z: np.ndarray
    p: np.ndarray  # two-sided, and corrected for the family-wise error


def pieces(values: np.ndarray, size: int = _VALUES_IN_A_PIECE) -> list[np.ndarray]:
    count = -(-values.shape[1] // min(size // len(values) + 1, _LONGEST_AXIS))
    return np.array_split(values, count, axis=1)


def fit_voxels(
    values: np.ndarray,
    design: Design,
    column: int,
    permutations: int,
    seed: int,
    advance: Callable[[], None],
) -> VoxelTest:
    """`values` is (scans, voxels). `advance` is called once for each of its `pieces`."""
    # nilearn's permutations mistake a constant confound for the tested one, so it adds its own.
    confounds = np.delete(design.matrix, [0, column], axis=1)

    def permute(piece: np.ndarray) -> dict[str, np.ndarray]:
        # One seed gives every piece the same permutations, so their maxima are the brain's.
        found = permuted_ols(
            design.matrix[:, [column]],
            piece.astype(float),
            confounds - confounds.mean(axis=0) if confounds.size else None,
            n_perm=permutations,
            random_state=seed,
            output_type="dict",
        )
        advance()
        return found

    found = in_parallel(permute, pieces(values))
    scores = np.abs(np.concatenate([each["t"][0] for each in found]))
    maxima = np.sort(np.max([each["h0_max_t"][0] for each in found], axis=0))
    as_large = permutations - np.searchsorted(maxima, scores)
    fits = [_second_level(piece, design, column) for piece in pieces(values, _VALUES_IN_A_MODEL)]
    effect, z = np.concatenate(fits, axis=1)
    return VoxelTest(effect, z, (as_large + 1) / (permutations + 1))


def _second_level(values: np.ndarray, design: Design, column: int) -> np.ndarray:
    """(2, voxels): the effect and its z."""
    image = nb.Nifti1Image(values.T[:, None, None].astype(float), np.eye(4))
    everywhere = nb.Nifti1Image(np.ones(image.shape[:3], np.uint8), np.eye(4))
    # Columns of one size, since a pseudo-inverse would lose a small one beside age cubed.
    scales = np.abs(design.matrix).max(axis=0)
    matrix = pd.DataFrame(design.matrix / scales, columns=design.names)
    model = SecondLevelModel(mask_img=everywhere).fit(image, design_matrix=matrix)
    maps = model.compute_contrast(np.eye(len(scales))[column], output_type="all")
    effect, z = (maps[name].get_fdata().ravel() for name in ("effect_size", "z_score"))
    return np.stack([effect / scales[column], z])
