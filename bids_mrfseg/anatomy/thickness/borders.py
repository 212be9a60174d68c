"""The cortex's two borders along each ray, to a fraction of a voxel.

Blur moves brightness about but keeps its sum. So the GM between the crest of a blade of WM and the
floor of the next sulcus can be summed, though the blade is nowhere white nor the sulcus black.
Where two banks touch, that floor is midway between their WM.

Places are in samples, and profiles are (samples, rays).
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from bids_mrfseg.anatomy.thickness.rays import START, STEP_MM, Regions

_TURN = 0.15  # of the step from GM to WM: a profile that comes back by this much has turned
_EDGE_SIGMAS = 1.25  # how far a border's blur is followed; beyond are dura and vessels
_DEEP_SIGMAS = 3.0  # below the border, where WM's level is read
_GM_RANGE = (0.25, 0.85)  # of the way from CSF to WM
_ROUNDS = 3
_THINNEST_MM = 0.9  # no cortex is thinner, and bare WM is blurred into one of 0.7
_THICKEST_MM = 6.0  # a longer ray runs along the cortex


@dataclass(frozen=True)
class Levels:
    gm: float
    wm: float
    csf: float


@dataclass(frozen=True)
class Borders:
    thickness: np.ndarray  # in mm; NaN where a ray crossed no cortex
    middle: np.ndarray


def find_borders(
    profiles: np.ndarray, sigmas: np.ndarray, levels: Levels, regions: Regions
) -> Borders:
    """`sigmas` is the blur along each ray, in mm."""
    sigmas, csf, turn = sigmas / STEP_MM, levels.csf, _TURN * (levels.wm - levels.gm)
    crest = START - _floor(-profiles[START::-1], turn)[0]
    floor, has_turned = _floor(profiles[START:], turn)
    floor += START
    peak = _at(profiles, crest)
    sums = _accumulated(np.add, profiles) - profiles / 2
    # From the crest outwards this only falls, so it meets any level once.
    samples = np.arange(len(profiles), dtype=np.float32)[:, None]
    falling = _accumulated(np.minimum, np.where(samples + 1 > crest, profiles, np.inf))

    gm, wm = (np.full_like(crest, level) for level in (levels.gm, levels.wm))
    for _ in range(_ROUNDS):
        # 1. Where the profile is halfway between two tissues, the borders are roughly known.
        inner = np.maximum(_crossing(falling, np.minimum((wm + gm) / 2, peak)), crest)
        outer = _crossing(falling, (gm + csf) / 2)
        has_end = has_turned | (outer < floor)
        outer = np.minimum(outer, floor)

        # 2. WM's level, from the blades that are wide enough to show most of it.
        deep = np.maximum(crest, inner - _DEEP_SIGMAS * sigmas)
        share = ndtr((inner - deep) / sigmas) - ndtr((2 * crest - inner - deep) / sigmas)
        excess = regions.mean((_at(profiles, deep) - gm) / share.clip(0.05), share**4)
        wm = gm + np.maximum(excess, turn)

        # 3. Each border is where a sharp edge would give the same sum.
        first = np.maximum(crest, inner - _EDGE_SIGMAS * sigmas)
        last = np.minimum(floor, outer + _EDGE_SIGMAS * sigmas)
        middle = (inner + outer) / 2
        to_middle = _at(sums, middle)
        inner = first + (to_middle - _at(sums, first) - gm * (middle - first)) / (wm - gm)
        outer = middle + (_at(sums, last) - to_middle - csf * (last - middle)) / (gm - csf)
        middle = (inner + outer) / 2

        # 4. GM's level, from between them. Myelin makes the motor and visual cortex bright.
        is_sound = has_end & (outer > inner) & ((outer - inner) * STEP_MM < _THICKEST_MM)
        gm = regions.mean(_at(profiles, middle), is_sound)
        gm = gm.clip(*(csf + part * (wm - csf) for part in _GM_RANGE))

    thickness = _without_overlap((outer - inner) / sigmas) * sigmas * STEP_MM
    return Borders(np.where(is_sound & (thickness > _THINNEST_MM), thickness, np.nan), middle)


def _floor(profiles: np.ndarray, turn: float) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each one's first trough, or its end; and whether it has a trough.

    That is halfway between the trough's walls. The lowest sample would be one that noise chose.
    """
    falling = _accumulated(np.minimum, profiles)
    has_turned = _accumulated(np.logical_or, profiles > falling + turn)
    after = np.minimum(len(profiles) - _count(has_turned), len(profiles) - 1)
    level = _pick(falling, after) + turn
    near, far = _crossing(falling, level), _between(profiles, after, level)
    return np.where(has_turned[-1], (near + far) / 2, np.float32(len(profiles) - 1)), has_turned[-1]


def _without_overlap(seen: np.ndarray) -> np.ndarray:
    """Both are in sigmas. In a thin cortex the blurs of WM and of CSF meet, and look like GM."""
    true = np.linspace(0, 30, 600)
    half = true / 2
    spilt = np.exp(-(half**2) / 2) / np.sqrt(2 * np.pi) - half * ndtr(-half)
    return np.interp(seen, true + 4 * spilt, true).astype(np.float32)


def _crossing(falling: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Where profiles that never rise come down to the level, or their end."""
    after = _count(falling > level)
    place = _between(falling, after.clip(1, len(falling) - 1), level)
    return np.where(after < len(falling), place, np.float32(len(falling) - 1))


def _between(profiles: np.ndarray, after: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Where the level is met, between the sample `after` and the one before it."""
    before, then = _pick(profiles, after - 1), _pick(profiles, after)
    back = np.divide(then - level, then - before, out=np.zeros_like(then), where=then != before)
    return after.astype(np.float32) - back.clip(0, 1)


def _at(profiles: np.ndarray, places: np.ndarray) -> np.ndarray:
    places = places.clip(0, len(profiles) - 1.001)
    whole = np.floor(places)
    before, after = (_pick(profiles, whole.astype(np.int32) + step) for step in (0, 1))
    return before + (places - whole) * (after - before)


def _pick(profiles: np.ndarray, samples: np.ndarray) -> np.ndarray:
    return profiles.ravel().take(samples * profiles.shape[1] + np.arange(profiles.shape[1]))


def _count(chosen: np.ndarray) -> np.ndarray:
    return chosen.view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.int32)


def _accumulated(operation: np.ufunc, profiles: np.ndarray) -> np.ndarray:
    """As `operation.accumulate`, which is many times slower down the first axis."""
    result = profiles.copy()
    for before, row in pairwise(result):
        operation(before, row, out=row)
    return result
