"""The voxels of a mask as a list of sites, sorted into coding sets, with their neighbours."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from bids_mrfseg.compute.threads import in_parallel
from bids_mrfseg.volume import bounding_box

MARGIN = 2  # voxels round the box, so that no neighbour, nor a neighbour's, lies outside it


@dataclass(frozen=True)
class Lattice:
    mask: np.ndarray
    box: tuple[slice, ...]
    spacing: tuple[float, float, float]
    slice_axis: int
    order: np.ndarray  # each site's place in `array[mask]`
    flat: np.ndarray  # each site's place in `array.ravel()`
    places: np.ndarray  # each site's place in the box with its margin, ravelled
    coding_sets: tuple[range, ...]
    directions: np.ndarray  # (d, 3) steps; those within the slice come first
    neighbours: np.ndarray  # (sites, d) uint32; `size` stands for one outside the mask

    @property
    def size(self) -> int:
        return len(self.flat)

    @property
    def distances(self) -> np.ndarray:
        return np.linalg.norm(self.directions * self.spacing, axis=1)

    @property
    def opposite(self) -> np.ndarray:
        """For each direction, the one that leads back."""
        return (self.directions[:, None] == -self.directions).all(axis=2).argmax(axis=1)

    def take(self, array: np.ndarray) -> np.ndarray:
        """The values of a 3D array at the sites."""
        return array.ravel().take(self.flat)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A 3D array of the sites' values, with zeros outside the mask."""
        array = np.zeros(self.mask.shape, values.dtype)
        array.ravel()[self.flat] = values
        return array

    def in_box(self, values: np.ndarray) -> np.ndarray:
        """The sites' values in the mask's box, with zeros outside the mask and for a margin."""
        array = np.zeros([side.stop - side.start + 2 * MARGIN for side in self.box], values.dtype)
        array.ravel()[self.places] = values
        return array

    def packed(self, values: np.ndarray) -> np.ndarray:
        """Rows of values at the sites, in the order of `array[mask]`."""
        result = np.empty(values.shape, values.dtype)
        for source, target in zip(values, result, strict=True):
            target[self.order] = source
        return result


def build_lattice(
    mask: np.ndarray, spacing: tuple[float, float, float], neighbours: int, slice_axis: int = 2
) -> Lattice:
    box = bounding_box(mask)
    padded = np.pad(mask[box], MARGIN)
    colours = _colours(padded.shape, neighbours)[padded]
    order = np.argsort(colours, kind="stable")
    ends = np.cumsum(np.bincount(colours)).tolist()
    places = np.flatnonzero(padded)[order]

    site_at = np.full(padded.size, len(places), np.uint32)
    site_at[places] = np.arange(len(places), dtype=np.uint32)
    directions = _directions(neighbours, slice_axis)
    offsets = directions @ np.array(padded.strides)
    table = np.empty((len(places), len(directions)), np.uint32)
    step = 1 << 14

    def look_up(start: int) -> None:
        table[start : start + step] = site_at.take(places[start : start + step, None] + offsets)

    in_parallel(look_up, range(0, len(places), step))
    sets = tuple(range(a, b) for a, b in zip([0, *ends], ends, strict=False))
    flat = np.flatnonzero(mask)[order]
    return Lattice(mask, box, spacing, slice_axis, order, flat, places, sets, directions, table)


def _colours(shape: tuple[int, ...], neighbours: int) -> np.ndarray:
    """The fewest sets of which no two voxels are neighbours (Chan 2018, appendix B)."""
    x, y, z = np.ix_(*((np.arange(size) % 2).astype(np.uint8) for size in shape))
    if neighbours == 6:
        return x ^ y ^ z
    if neighbours == 18:
        return 2 * (x ^ z) + (y ^ z)
    if neighbours == 26:
        return 4 * x + 2 * y + z
    return np.zeros(shape, np.uint8)


def _directions(neighbours: int, slice_axis: int) -> np.ndarray:
    reach = {0: 0, 6: 1, 18: 2, 26: 3}[neighbours]
    steps = [s for s in product((-1, 0, 1), repeat=3) if 0 < np.count_nonzero(s) <= reach]
    steps.sort(key=lambda step: step[slice_axis] != 0)
    return np.array(steps, np.int64).reshape(-1, 3)
