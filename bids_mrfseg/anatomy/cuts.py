"""Graph cuts over the undecided voxels of a 3D array."""

import numpy as np

from bids_mrfseg.compute.threads import over_ranges
from bids_mrfseg.model.mrf.maxflow import minimum_cut

_NODES_IN_A_PIECE = 1 << 14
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
        offsets = np.array([sign * step for step in padded.strides for sign in (1, -1)])[:, None]
        sides = np.repeat(spacing, 2).astype(np.float32)[:, None]

        self._neighbours = np.empty((len(nodes), 6), np.int32)
        self._capacities = np.empty((len(nodes), 6), np.float32)
        self._pull = np.empty(len(nodes), np.float32)

        def link(start: int, stop: int) -> None:
            own = nodes[start:stop]
            others = own + offsets
            capacities = np.minimum(strengths.take(own), strengths.take(others)) / sides
            neighbours = numbers.take(others)
            to_fixed = capacities * (neighbours < 0)
            signs = 2 * fixed_in.take(others).view(np.int8) - 1
            self._pull[start:stop] = (to_fixed * signs).sum(axis=0)
            self._neighbours[start:stop] = neighbours.T
            self._capacities[start:stop] = (capacities - to_fixed).T

        over_ranges(link, len(nodes), len(nodes) // _NODES_IN_A_PIECE + 1)

    def cut(self, gain: np.ndarray) -> np.ndarray:
        """The best inside, given what each free voxel gains, per mm³, by being in it."""
        inside = self.inside.copy()
        preference = -(gain + self._pull).astype(np.float32)
        inside[self.free] = minimum_cut(preference, self._neighbours, self._capacities, _OPPOSITE)
        return inside
