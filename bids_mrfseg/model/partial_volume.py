"""Mixed classes: voxels that hold two tissues, in any proportion (Woods 2011, 3.1).

A mixed class is a row of Gaussians at even steps between two tissues, whose means and covariances
are the tissues' own in those proportions. A voxel's expected proportions are its fractions, and
they are what its neighbours see.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from bids_mrfseg.model.mixture import Mixture, floored
from bids_mrfseg.model.sweep import Sums

_STEPS = 4
_TISSUES = 3


@dataclass(frozen=True)
class MixedClasses(Mixture):
    """The pure tissues come first. The weights are shares of the whole, not of a class."""

    @property
    def parameter_count(self) -> int:
        channels = self.means.shape[1]
        return _TISSUES * (2 + channels * (channels + 3) // 2) - 1

    def refit(self, sums: Sums) -> Mixture:
        found, shares = self.moments(sums), self.membership
        counts = found.counts + 1e-6
        # The means solve a weighted regression of each component's mean on its proportions.
        weighted = shares.T * (counts / self.covariances[:, 0, 0])
        means = np.linalg.solve(weighted @ shares, weighted @ found.means)
        offsets = found.means - shares @ means
        scatter = found.covariances + offsets[:, :, None] * offsets[:, None, :]
        covariances = np.stack([floored(c) for c in scatter[:_TISSUES]])
        mixed = counts[_TISSUES:].reshape(-1, _STEPS).mean(axis=1).repeat(_STEPS)
        weights = np.concatenate([counts[:_TISSUES], mixed]) / counts.sum()
        return replace(
            self,
            weights=weights,
            means=shares @ means,
            covariances=np.tensordot(shares, covariances, 1),
        )


def with_mixed_classes(pure: Mixture) -> MixedClasses:
    corners = np.eye(_TISSUES)
    steps = np.arange(1, _STEPS + 1) / (_STEPS + 1)
    mixes = [f * a + (1 - f) * b for a, b in combinations(corners, 2) for f in steps]
    shares = np.vstack([corners, *mixes])
    weights = np.where(shares.max(axis=1) == 1, 1, 0.5 / _STEPS)
    # The pure Gaussians were widened by the mixed voxels that they had to explain.
    covariances = np.tensordot(shares, pure.covariances / 2, 1)
    return MixedClasses(shares, weights / weights.sum(), shares @ pure.means, covariances)
