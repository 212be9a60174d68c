"""Maps of fractions: brought to given totals, rounded, and turned into labels."""

import numpy as np

from bids_mrfseg.compute.threads import in_pieces
from bids_mrfseg.tissue import Tissue

_SAMPLE = 200_000
_NEWTON_STEPS = 8
_NEAR_ENOUGH = 1e-5
_MOST_LOG_ODDS = 3.0


def with_totals(fractions: np.ndarray, totals: np.ndarray, steps: int = 0) -> np.ndarray:
    """Multiply each row of (classes, sites) by one factor, and normalise each site again.

    Of all maps with these totals, that is the nearest in relative entropy (Csiszár 1975). A pure
    voxel stays pure, and an edge moves by a part of a voxel.

    With `steps` it is the rounded map that has the totals. Rounding afterwards would drop the
    traces of one tissue in another, which depend on the noise.
    """
    few = fractions[:, :: fractions.shape[1] // _SAMPLE + 1].astype(float, order="C")
    change = totals / fractions.shape[1] - fractions.mean(axis=1, dtype=float)
    wanted, logs = few.mean(axis=1) + change, np.zeros(len(few))

    def moved(part: np.ndarray) -> np.ndarray:
        scaled = part * np.exp(logs).astype(part.dtype)[:, None]
        return rounded(scaled, steps) if steps else scaled / scaled.sum(axis=0)

    for _ in range(_NEWTON_STEPS):
        tilted = moved(few)
        shares = tilted.mean(axis=1)
        if np.abs(wanted - shares).max() < _NEAR_ENOUGH:
            break
        slopes = np.diag(shares + 1e-6) - tilted @ tilted.T / few.shape[1]
        logs += np.linalg.solve(slopes, wanted - shares).clip(-1, 1)
        logs = (logs - logs.mean()).clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS)
    return in_pieces(moved, fractions, axis=-1)


def rounded(fractions: np.ndarray, steps: int) -> np.ndarray:
    """In multiples of 1 / `steps`. The running sums are rounded, so each site's add up to 1."""
    sums = fractions.copy()
    for row in range(1, len(sums)):
        sums[row] += sums[row - 1]
    sums *= steps / sums[-1]
    np.rint(sums, out=sums)
    sums[1:] -= sums[:-1].copy()
    return sums / steps


def largest_tissue(fractions: np.ndarray) -> np.ndarray:
    """The label of each voxel's largest fraction, from (3, voxels)."""
    gm, wm, csf = (fractions[tissue.row] for tissue in Tissue)
    labels = np.where(gm >= wm, np.uint8(Tissue.GM), np.uint8(Tissue.WM))
    labels[csf > np.maximum(gm, wm)] = Tissue.CSF
    return labels
