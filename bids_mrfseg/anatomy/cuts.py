"""Graph cuts over the undecided voxels of a 3D array."""

import numpy as np

from bids_mrfseg.model.mrf.maxflow import minimum_cut

_OPPOSITE = (1, 0, 3, 2, 5, 4)


class Lattice:
    """The six-neighbour graph of the `free` voxels, beside others that are fixed in or out.

    Parting two voxels costs the lesser of their `strength`, per mm² of the face between them.
    Beyond the array's faces nothing is charged.
    """

    def __init__(
        self, free: np.ndarray, inside: np.ndarray, strength: np.ndarray, spacing: np.ndarray
    ) -> None:
        self.free, self.inside = free, inside & ~free
        padded = np.pad(free, 1)
        nodes = np.flatnonzero(padded)
        numbers = np.full(padded.size, -1, np.int32)
        numbers[nodes] = np.arange(len(nodes), dtype=np.int32)
        strengths, fixed_in = np.pad(strength, 1).ravel(), np.pad(self.inside, 1).ravel()
        own = strengths[nodes]

        self._neighbours = np.empty((len(nodes), 6), np.int32)
        self._capacities = np.empty((len(nodes), 6), np.float32)
        self._pull = np.zeros(len(nodes), np.float32)
        for edge in range(6):
            axis = edge // 2
            others = nodes + (-1) ** edge * padded.strides[axis]
            capacity = np.minimum(own, strengths[others]) / np.float32(spacing[axis])
            neighbours = numbers[others]
            fixed = neighbours < 0
            self._pull += np.where(fixed_in[others], capacity, -capacity) * fixed
            self._neighbours[:, edge], self._capacities[:, edge] = neighbours, capacity * ~fixed

    def cut(self, gain: np.ndarray) -> np.ndarray:
        """The best inside, given what each free voxel gains, per mm³, by being in it."""
        inside = self.inside.copy()
        preference = -(gain + self._pull).astype(np.float32)
        inside[self.free] = minimum_cut(preference, self._neighbours, self._capacities, _OPPOSITE)
        return inside
