"""Mixed classes: voxels that hold two tissues, in any proportion (Woods 2011, 3.1).

A mixed class is a row of Gaussians at even steps between two tissues, whose means and covariances
are the tissues' own in those proportions. A voxel's expected proportions are its fractions, and
they are what its neighbours see.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from bids_mrfseg.model.knobs import K
from bids_mrfseg.model.mixture import Mixture
from bids_mrfseg.model.sweep import Sums
from bids_mrfseg.tissue import Tissue

_STEPS = 4
_TISSUES = len(Tissue)


@dataclass(frozen=True)
class MixedClasses(Mixture):
    """The pure tissues come first. The weights are shares of the whole, not of a class.

    Mixed voxels say little of the pure means, so those stay as the interior voxels gave them.
    """

    settled: bool = False  # the weights stay too

    @property
    def parameter_count(self) -> int:
        channels = self.means.shape[1]
        return _TISSUES * (2 + channels * (channels + 3) // 2) - 1

    def refit(self, sums: Sums) -> Mixture:
        if self.settled:
            return self
        counts = sums.t1w[:, 0] + 1
        pure, mixed = counts[:_TISSUES], counts[_TISSUES:].reshape(-1, _STEPS)
        # How common a tissue is, is for the atlas and the neighbours to say.
        weights = np.full(len(counts), pure.mean())
        weights[_TISSUES:] = mixed[:2].mean()
        weights[-_STEPS:] *= K["wc"] * 0.03
        return replace(self, weights=weights / weights.sum())

    def smoothed(self, strength: float) -> "MixedClasses":
        """The mixture for an MRF whose couplings round a voxel sum to `strength`.

        The Potts field rewards f·g for neighbours' fractions f and g, which favours pure voxels.
        Taking |f|²/2 from it leaves -|f - g|²/2, which asks only that they be alike.
        """
        purity = np.square(self.membership).sum(axis=1)
        weights = self.weights * np.exp(-K["quad"] * strength * (purity - 1) / 2)
        return replace(self, weights=weights / weights.sum(), settled=True)


def with_mixed_classes(pure: Mixture) -> MixedClasses:
    corners = np.eye(_TISSUES)
    steps = np.arange(1, _STEPS + 1) / (_STEPS + 1)
    pairs = list(combinations(corners, 2))
    shares = np.vstack([corners, *(f * a + (1 - f) * b for a, b in pairs for f in steps)])
    own = pure.covariances.copy()
    own[:] = (1 - K["tie"]) * own + K["tie"] * own[:2].mean(axis=0)
    own[0] *= K["gvar"]
    covariances = np.tensordot(shares, own, 1)
    covariances[_TISSUES:] *= K["mixvar"]
    # A step stands for all the proportions nearest to it.
    gaps = np.array([(a - b) @ pure.means for a, b in pairs]).repeat(_STEPS, axis=0) * steps[0]
    covariances[_TISSUES:] += gaps[:, :, None] * gaps[:, None, :] / 6
    weights = np.where(shares.max(axis=1) == 1, 1, K["mixw"] / _STEPS)
    weights[-_STEPS:] *= K["wc"] * 0.03
    return MixedClasses(shares, weights / weights.sum(), shares @ pure.means, covariances)
