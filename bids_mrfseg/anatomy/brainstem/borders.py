"""The borders of the parts. Each is a plane, and a voxel that one crosses is shared."""

from collections.abc import Mapping

import numpy as np

from bids_mrfseg.anatomy.brainstem.names import Part
from bids_mrfseg.anatomy.brainstem.template import Landmark

# All are in the template's millimetres, and model-labelled.
_MEDULLA_LENGTH = 20  # to just below the obex, which is too faint to find
_CRUS_SIDE_X = 18  # beyond are the geniculate bodies and the optic tract
_FLOOR = ((-45, -50), (-36, -15))  # (y, z) of the fourth ventricle's
_PONS_SIDE = ((11, -41), (18, -24))  # (x, y): that ventricle's corner, and the trigeminal root
_SCP_X, _SCP_Z, _SCP_LENGTH = (1, 9), (-31, -18), 5
_WARPS_ERROR, _MCP_SLACK = 1.5, 0.5

_OBAS_LINE = (Landmark.SUPERIOR_NOTCH, Landmark.FOOT_OF_THE_TECTUM)
_TOP_LINE = (Landmark.TOP_OF_THE_TECTUM, Landmark.MAMMILLARY_BODIES)
NEEDS = dict.fromkeys(Part, (*_OBAS_LINE, Landmark.INFERIOR_NOTCH)) | {
    Part.MIDBRAIN: (*_OBAS_LINE, *_TOP_LINE)
}


def share_out(
    points: np.ndarray,
    by_pons: np.ndarray,
    depths: np.ndarray,
    landmarks: Mapping[Landmark, np.ndarray],
) -> np.ndarray:
    """(parts, n): each one's share of the 1 mm voxels at these (3, n) points.

    The points have the midsagittal plane at x = 0, and the landmarks are (y, z) on it. `by_pons`
    is the same points in the template as it is fitted to the pons, so that the peduncles' borders
    follow that. `depths` is (2, n): how far the atlas puts each within the brainstem, and within
    that with the cerebellar WM.
    """
    x, sagittal = points[0], points[1:]
    notch, plate = (landmarks[landmark] for landmark in _OBAS_LINE)
    above_pons = _left_of(sagittal, plate, notch)
    parallel = landmarks[Landmark.INFERIOR_NOTCH] - notch
    above_medulla = _left_of(sagittal, plate + parallel, notch + parallel)
    above_midbrain = _left_of(sagittal, *(landmarks[landmark] for landmark in _TOP_LINE))

    side = np.abs(by_pons[0])
    behind_floor = _left_of(by_pons[1:], *np.array(_FLOOR))
    within_pons = _left_of(np.stack([side, by_pons[1]]), *np.array(_PONS_SIDE))
    scp = _inside(
        *(behind_floor, _SCP_LENGTH - behind_floor, side - _SCP_X[0], _SCP_X[1] - side),
        *(by_pons[2] - _SCP_Z[0], _SCP_Z[1] - by_pons[2]),
    )
    level = _inside(-above_pons, above_medulla, -behind_floor)
    near = depths[0] + _WARPS_ERROR
    # Cortex lies against a middle peduncle, and in a coarse scan no edge is seen between the two.
    mcp = level * _inside(-within_pons, depths[1] + _MCP_SLACK)
    shares = {
        Part.MIDBRAIN: _inside(above_pons, -above_midbrain, _CRUS_SIDE_X - np.abs(x), near)
        * (1 - scp),
        Part.PONS: level * _inside(within_pons),
        Part.MEDULLA: _inside(-above_medulla, above_medulla + _MEDULLA_LENGTH, near),
        Part.SCP: scp,
        Part.LEFT_MCP: mcp * _inside(-x),
        Part.RIGHT_MCP: mcp * _inside(x),
    }
    return np.stack([shares[part] for part in Part])


def foot_of_medulla(landmarks: Mapping[Landmark, np.ndarray]) -> np.ndarray:
    """The (4,) plane whose product with (x, y, z, 1) is a point's height above that foot."""
    notch, plate = (landmarks[landmark] for landmark in _OBAS_LINE)
    up = _to_left(plate, notch)
    return np.array([0, *up, _MEDULLA_LENGTH - up @ landmarks[Landmark.INFERIOR_NOTCH]])


def _to_left(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    along = (end - start) / np.linalg.norm(end - start)
    return np.array([-along[1], along[0]])


def _left_of(points: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """How far (2, n) points lie to the left of a line, as one goes along it."""
    return _to_left(start, end) @ (points - start[:, None])


def _inside(*depths: np.ndarray) -> np.ndarray:
    return (np.array(depths) + 0.5).clip(0, 1).prod(axis=0)
