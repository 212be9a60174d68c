"""Sums over the anatomy's labels, each with the scatter among its own parts."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from bids_mrfseg.longitudinal.space import Space
from bids_mrfseg.tissue import Tissue

OCTANTS = 8
_BLOCK_MM = 5.0


@dataclass(frozen=True)
class Cells:
    """The voxels of each tissue, gathered by label and by block, so that later sums are small."""

    of_voxel: np.ndarray  # the cell of each of the `voxels`
    voxels: np.ndarray  # flat places in a (3, voxels) array
    labels: np.ndarray  # (cells,)
    tissues: np.ndarray  # (cells,) rows
    centres: np.ndarray  # (3, cells), in blocks

    @classmethod
    def of(cls, labels: np.ndarray, mask: np.ndarray, space: Space) -> "Cells":
        """`labels` is (3, voxels), packed by the mask, with a small number for each; 0 is none."""
        x, y, z = ((space.along(axis) // _BLOCK_MM).astype(np.int32) for axis in range(3))
        x, y, z = x - x[0], y - y[0], z - z[0]
        blocks = (x[-1] + 1, y[-1] + 1, z[-1] + 1)
        shape = (len(Tissue), *map(int, blocks), int(labels.max()) + 1)
        block = ((x[:, None, None] * blocks[1] + y[:, None]) * blocks[2] + z)[mask]
        voxels = np.flatnonzero(labels)
        keys = np.arange(len(Tissue))[:, None] * int(np.prod(blocks)) + block
        found, of_voxel = np.unique(
            keys.take(voxels) * shape[-1] + labels.take(voxels), return_inverse=True
        )
        tissues, *centres, own = np.unravel_index(found, shape)
        return cls(of_voxel, voxels, own, tissues, np.array(centres))

    def sums(self, amounts: np.ndarray) -> np.ndarray:
        """(cells,) of (3, voxels)."""
        return np.bincount(self.of_voxel, amounts.take(self.voxels), len(self.labels))

    def chosen(self, labels: Collection[int], tissues: Collection[Tissue]) -> np.ndarray:
        rows = [tissue.row for tissue in tissues]
        return np.flatnonzero(np.isin(self.labels, list(labels)) & np.isin(self.tissues, rows))

    def by_octant(self, chosen: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """(visits, 8) of (visits, cells), about the centre of the chosen cells' tissue."""
        centres, weights = self.centres[:, chosen], sums[:, chosen].mean(axis=0).clip(0) + 1e-12
        middle = centres @ weights / weights.sum() if len(chosen) else np.zeros(3)
        octants = [4, 2, 1] @ (centres > middle[:, None])
        return np.array([np.bincount(octants, own[chosen], OCTANTS) for own in sums])
