"""Finding the midsagittal plane, the landmarks on it, and the size of the pons.

Shares and millimetres are those of the brainstem's grid.
"""

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from bids_mrfseg.anatomy.brainstem.grid import CORNER, Y, Z, values_at
from bids_mrfseg.anatomy.brainstem.template import Landmark

_SLAB_MM = 3.5  # the sigma of a midsagittal picture's thickness
_PATCH_MM = 3.0  # the sigma of the window round a landmark
_PATCH_REACH, _SEARCH_MM = 7, 5
_LEAST_LIKENESS = 0.8  # a correlation
# A plain edge is much like a notch too, but as much so all along: the best place has to lead.
_LEAST_LEAD, _APART_MM = 0.01, 3
_LEAST_PONS_LIKENESS = 0.6
_NOTCHES = (Landmark.SUPERIOR_NOTCH, Landmark.INFERIOR_NOTCH)
_FLATTENINGS = 2
_FLATTEST = 0.35  # of the template's belly; beside a flatter one a notch is a plain edge
_PONS_ALONG = (-0.08, -0.02, 1, 1.1)  # where it begins and ends, from the lower notch to the upper
_ROUNDS, _SETTLED_MM = 30, 0.01


def midsagittal_frame(share: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The turn and shift that take x = 0 to the plane in which these (3, n) points mirror best."""
    mirrored = points * [[-1], [1], [1]]
    free = np.zeros((3, 4), bool)
    free[0, 1:] = True
    # A plane that lies d aside puts the mirror image 2d aside.
    _, along_y, along_z, shift = _match(share, points, values_at(share, mirrored), free)[0] / 2
    across = np.array([1, -along_y, -along_z])
    forward = np.array([along_y, 1, 0])
    axes = np.column_stack([across, forward, np.cross(across, forward)])
    return from_matvec(axes / np.linalg.norm(axes, axis=0), [shift, 0, 0])


def pons_frame(share: np.ndarray, template: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """The affine that takes the template's pons, at these (3, n) points, to the scan's, if any."""
    free = np.ones((3, 4), bool)
    free[1:, 0] = False  # both sides are of one size
    wanted = values_at(template, points)
    affine = _match(share, points, wanted, free)
    seen = values_at(share, apply_affine(affine, points.T).T)
    return affine if seen.std() and np.corrcoef(seen, wanted)[0, 1] > _LEAST_PONS_LIKENESS else None


def find_landmarks(
    share: np.ndarray, template: np.ndarray, frame: np.ndarray, expected: np.ndarray
) -> dict[Landmark, np.ndarray]:
    """The (y, z) on the frame's x = 0 of those that are found near their (3, landmarks) places."""
    picture, wanted = _midsagittal_picture(share, frame), _midsagittal_picture(template, np.eye(4))
    starts = dict(zip(Landmark, expected[1:].T, strict=True))

    def find(mark: Landmark, depth: float = 1.0) -> np.ndarray | None:
        if depth < _FLATTEST:
            return None
        like = _flattened(wanted, depth) if depth < 1 else wanted
        return _find_landmark(picture, like, np.array(mark.value), starts[mark])

    # A pons that wastes grows flat, and its notches shallow. Those of a round one would match them
    # too near to each other, or not at all, so the template's is made as flat.
    own = _belly(wanted, *(np.array(mark.value) for mark in _NOTCHES))
    places = {mark: find(mark) for mark in Landmark}
    for _ in range(_FLATTENINGS):
        ends = [starts[mark] if (at := places[mark]) is None else at for mark in _NOTCHES]
        for mark, depth in zip(_NOTCHES, _belly(picture, *ends) / own, strict=True):
            places[mark] = find(mark, depth)
    return {mark: place for mark, place in places.items() if place is not None}


def _by_notches(top: np.ndarray, foot: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The way forward from their line; and each pixel's millimetres that way, and share along."""
    length = np.linalg.norm(top - foot)
    up, y, z = (top - foot) / length, Y[0] - foot[0], Z[0] - foot[1]
    forward = np.array([up[1], -up[0]])
    return forward, forward[0] * y + forward[1] * z, (up[0] * y + up[1] * z) / length


def _belly(picture: np.ndarray, top: np.ndarray, foot: np.ndarray) -> np.ndarray:
    """How far the upper and the lower pons stand out before the notches, against its length."""
    _, ahead, along = _by_notches(top, foot)
    halves = (1 - np.abs(along - np.reshape((0.7, 0.3), (2, 1, 1))) / 0.25).clip(0)
    areas = (picture * halves * (ahead + 0.5).clip(0, 1)).sum(axis=(1, 2))
    return areas / np.sum((top - foot) ** 2)


def _flattened(template: np.ndarray, depth: float) -> np.ndarray:
    """The template's picture, with the belly of the pons at this share of its depth."""
    forward, ahead, along = _by_notches(*(np.array(mark.value) for mark in _NOTCHES))
    of_pons = np.interp(along, _PONS_ALONG, (0, 1, 1, 0))
    moves = np.multiply.outer(forward, of_pons * ahead.clip(0) * (1 / depth - 1))
    return ndimage.map_coordinates(
        template, np.indices(template.shape) + moves, order=1, mode="nearest"
    )


def _midsagittal_picture(share: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """(y, z): the mean of a slab about the frame's x = 0."""
    across = np.arange(-6.0, 7)
    weights = np.exp(-0.5 * (across / _SLAB_MM) ** 2)
    points = np.stack(np.broadcast_arrays(across[:, None, None], Y, Z), axis=-1)
    slab = values_at(share, np.moveaxis(apply_affine(frame, points), -1, 0))
    return np.tensordot(weights / weights.sum(), slab, 1)


def _find_landmark(
    picture: np.ndarray, template: np.ndarray, place: np.ndarray, start: np.ndarray
) -> np.ndarray | None:
    """The (y, z) near `start` that looks most as `place` does in the template, if one does.

    A notch's tip moves as blur fills it, but the walls that meet there do not.
    """
    steps = np.arange(-_PATCH_REACH, _PATCH_REACH + 1)
    weights = np.exp(-0.5 * (steps[:, None] ** 2 + steps**2) / _PATCH_MM**2).ravel()
    weights /= weights.sum()
    start = np.rint(start)
    wanted = _around(template, place, _PATCH_REACH).ravel()
    wanted = wanted - wanted @ weights
    area = _around(picture, start, _PATCH_REACH + _SEARCH_MM)
    seen = sliding_window_view(area, (len(steps),) * 2).reshape(-1, len(weights))
    seen = seen - (seen @ weights)[:, None]
    likeness = (
        seen @ (weights * wanted) / np.sqrt((seen**2 @ weights) * (wanted**2 @ weights) + 1e-9)
    )

    shifts = np.arange(-_SEARCH_MM, _SEARCH_MM + 1)
    likeness = likeness.reshape(len(shifts), -1)
    best = shifts[np.array(np.unravel_index(likeness.argmax(), likeness.shape))]
    elsewhere = likeness[np.hypot(shifts[:, None] - best[0], shifts - best[1]) >= _APART_MM].max()
    stands_out = likeness.max() > max(_LEAST_LIKENESS, elsewhere + _LEAST_LEAD)
    if not stands_out or np.abs(best).max() == _SEARCH_MM:
        return None
    fine = best[:, None] + np.linspace(-1, 1, 101)
    nodes = np.meshgrid(*(fine + _SEARCH_MM), indexing="ij")
    between = ndimage.map_coordinates(likeness, nodes, mode="nearest")
    peak = np.unravel_index(between.argmax(), between.shape)
    return start + fine[[0, 1], peak]


def _around(picture: np.ndarray, place: np.ndarray, reach: int) -> np.ndarray:
    rows, columns = (place - CORNER[1:, 0]).astype(int)[:, None] + np.arange(-reach, reach + 1)
    return picture.take(rows, 0, mode="clip").take(columns, 1, mode="clip")


def _match(
    share: np.ndarray, points: np.ndarray, wanted: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """The affine under which the share is as wanted at the points, by Gauss and Newton.

    `free` is (3, 4): those of its entries that may leave the identity's.
    """
    maps = np.stack([share, *np.gradient(share)])
    affine, homogeneous = np.eye(4), np.vstack([points, np.ones(points.shape[1])])
    rows, columns = np.nonzero(free)
    for _ in range(_ROUNDS):
        seen = values_at(maps, affine[:3] @ homogeneous)
        slopes = seen[1 + rows] * homogeneous[columns]
        step = np.zeros((3, 4))
        step[free] = np.linalg.lstsq(slopes @ slopes.T, slopes @ (wanted - seen[0]), rcond=None)[0]
        affine[:3] += step
        if np.abs(step @ homogeneous).max() < _SETTLED_MM:
            break
    return affine
