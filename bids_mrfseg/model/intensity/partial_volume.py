"""Mixed classes: voxels that hold two tissues, in any proportion (Woods 2011, 3.1).

A mixed class is a row of Gaussians at even steps between two tissues, whose means and covariances
are the tissues' own in those proportions. A voxel's expected proportions are its fractions, and
they are what its neighbours see.
"""

from dataclasses import dataclass, replace

import numpy as np

from bids_mrfseg.model.intensity.mixture import Mixture
from bids_mrfseg.model.sweep.kernel import Sums
from bids_mrfseg.tissue import Tissue

_STEPS = 4
_TISSUES = len(Tissue)
_PAIRS = ((Tissue.GM, Tissue.WM), (Tissue.GM, Tissue.CSF), (Tissue.WM, Tissue.CSF))
# WM and CSF can mix to the brightness of GM, so their mix is rare unless GM is ruled out.
_RARITY = np.repeat([1, 1, 0.03], _STEPS)
_DISAGREEMENT = 0.15  # between channels on where an edge lies, in squared steps
_FIRST_MIXED_WEIGHT = 0.3  # of a pure tissue's


@dataclass(frozen=True)
class MixedClasses(Mixture):
    """The pure tissues come first. The weights are shares of the whole, not of a class.

    Mixed voxels say little of the pure means, so those stay as the interior voxels gave them.
    """

    settled: bool = False  # the weights stay too

    @property
    def parameter_count(self) -> int:
        channels = self.means.shape[1]
        return _TISSUES * channels * (channels + 3) // 2 + 1

    def refit(self, sums: Sums) -> Mixture:
        """Fit how common mixing is. How common each tissue is, the atlas and the neighbours say."""
        if self.settled:
            return self
        pure, with_gm, _ = np.split(sums.counts + 1, [_TISSUES, -_STEPS])
        return replace(self, weights=_weights(with_gm.mean() / pure.mean()))


def with_mixed_classes(pure: Mixture) -> MixedClasses:
    corners = np.eye(_TISSUES)
    steps = np.arange(1, _STEPS + 1) / (_STEPS + 1)
    pairs = [(corners[a.row], corners[b.row]) for a, b in _PAIRS]
    shares = np.vstack([corners, *(f * a + (1 - f) * b for a, b in pairs for f in steps)])
    covariances = np.tensordot(shares, pure.covariances, 1)
    # A step stands for the proportions between its neighbours: a triangle, of this variance.
    gaps = np.array([(a - b) @ pure.means for a, b in pairs]).repeat(_STEPS, axis=0) * steps[0]
    covariances[_TISSUES:] += gaps[:, :, None] * gaps[:, None, :] / 6
    # A pure tissue much narrower than a step would lose its noisier voxels to the first step.
    for covariance, gap in zip(covariances, gaps[[0, 0, _STEPS]], strict=False):
        covariance += np.outer(gap, gap) * max(
            1 / 12 - covariance[0, 0] / max(gap[0] ** 2, 1e-12), 0
        )
    if (channels := gaps.shape[1]) > 1:
        covariances[_TISSUES:] += np.eye(channels) * _DISAGREEMENT * np.square(gaps[0]).sum()
    weights = _weights(_FIRST_MIXED_WEIGHT / _STEPS)
    return MixedClasses(shares, weights, shares @ pure.means, covariances)


def _weights(mixed: float) -> np.ndarray:
    weights = np.concatenate([np.ones(_TISSUES), mixed * _RARITY])
    return weights / weights.sum()
