"""Fields of brightness that coils lay over a head. Each takes a T1w and its brain mask."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec

from bids_mrfseg.anatomy.brain import find_brain
from bids_mrfseg.images import read_scan
from bids_mrfseg.images.filters import smooth
from bids_mrfseg.images.interpolation import regrid
from bids_mrfseg.registration.register import register
from bids_mrfseg.volume import Volume, bounding_box

SIDES = {
    "left": (-1, 0, 0),
    "right": (1, 0, 0),
    "back": (0, -1, 0),
    "front": (0, 1, 0),
    "bottom": (0, 0, -1),
    "top": (0, 0, 1),
}
_NODES, _REACH = 65, 2.0  # fields are drawn on a cube, in units of the brain's half widths
_HELMET = 1.5
_LOOP_RADIUS = 0.45


def helmet(
    t1w: Volume, mask: np.ndarray, ratio: float, dark_side: str | None = None, loops: int = 32
) -> np.ndarray:
    """The root sum of squares of loops on a helmet, of which those on one side may be dead."""
    turn = np.arange(loops) * np.pi * (3 - np.sqrt(5))
    height = np.linspace(0.97, -0.6, loops)
    across = np.sqrt(1 - height**2)
    places = np.stack([across * np.cos(turn), across * np.sin(turn), height], axis=1)
    if dark_side:
        places = places[places @ SIDES[dark_side] < 0.2]
    x, y, z = _cube()
    squares = sum(
        (_LOOP_RADIUS**2 + (x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) ** -3.0
        for a, b, c in _HELMET * places
    )
    return _spanning(_on_head(np.log(squares), t1w, mask), mask, ratio)


def seven_tesla(t1w: Volume, mask: np.ndarray, ratio: float = 4.0) -> np.ndarray:
    """Standing waves: a bright centre, and dark temporal lobes."""
    x, y, z = _cube()
    centre = np.exp(-(x**2 + y**2 + z**2) / 0.6)
    temporal = np.exp(-((np.abs(x) - 0.8) ** 2 + (y - 0.1) ** 2 + (z + 0.55) ** 2) / 0.25)
    return _spanning(_on_head(centre - 0.8 * temporal, t1w, mask), mask, ratio)


def measured_pattern(pair: Sequence[Path]) -> np.ndarray:
    """The log ratio of one acquisition without and with the scanner's correction, on the cube."""
    uneven, corrected = (read_scan(path).volume for path in pair)
    mask = find_brain(corrected, register(corrected)).mask
    ratio = np.log((smooth(uneven.data, 1.5) + 1e-3) / (smooth(corrected.data, 1.5) + 1e-3))
    return regrid(Volume(ratio, np.eye(4)), _cube_to_voxels(mask), (_NODES,) * 3)


def measured(t1w: Volume, mask: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    return np.exp(_on_head(pattern, t1w, mask))


def _cube() -> tuple[np.ndarray, ...]:
    return np.ix_(*[np.linspace(-_REACH, _REACH, _NODES)] * 3)


def _cube_to_voxels(mask: np.ndarray) -> np.ndarray:
    low, high = np.array([(side.start, side.stop - 1) for side in bounding_box(mask)]).T
    half = _REACH * (high - low) / 2
    return from_matvec(np.diag(2 * half / (_NODES - 1)), (low + high) / 2 - half)


def _on_head(cube: np.ndarray, t1w: Volume, mask: np.ndarray) -> np.ndarray:
    return regrid(Volume(cube, t1w.affine @ _cube_to_voxels(mask)), t1w.affine, mask.shape)


def _spanning(shape: np.ndarray, mask: np.ndarray, ratio: float) -> np.ndarray:
    """A field of that log shape, whose 99th percentile in the brain is `ratio` times its 1st."""
    low, middle, high = np.percentile(shape[mask], [1, 50, 99])
    return np.exp((shape - middle) * np.float32(np.log(ratio) / (high - low)))
