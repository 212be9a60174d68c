"""Bringing a map of fractions to given totals, by the least change in their odds."""

import numpy as np

from bids_mrfseg.threads import in_pieces

_SAMPLE = 200_000
_NEWTON_STEPS = 8
_NEAR_ENOUGH = 1e-6
_MOST_LOG_ODDS = 3.0


def with_totals(fractions: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Multiply each row of (classes, sites) by one factor, and normalise each site again.

    Of all maps with these totals, that is the nearest in relative entropy (Csiszár 1975). A pure
    voxel stays pure, and an edge moves by a part of a voxel.
    """
    few = fractions[:, :: fractions.shape[1] // _SAMPLE + 1].astype(float, order="C")
    change = totals / fractions.shape[1] - fractions.mean(axis=1, dtype=float)
    wanted, logs = few.mean(axis=1) + change, np.zeros(len(few))
    for _ in range(_NEWTON_STEPS):
        tilted = _tilted(few, logs)
        shares = tilted.mean(axis=1)
        slopes = np.diag(shares + 1e-6) - tilted @ tilted.T / few.shape[1]
        if np.abs(wanted - shares).max() < _NEAR_ENOUGH:
            break
        logs += np.linalg.solve(slopes, wanted - shares).clip(-1, 1)
        logs = (logs - logs.mean()).clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS)
    return in_pieces(lambda part: _tilted(part, logs), fractions, axis=-1)


def _tilted(fractions: np.ndarray, logs: np.ndarray) -> np.ndarray:
    scaled = fractions * np.exp(logs).astype(fractions.dtype)[:, None]
    return scaled / scaled.sum(axis=0)
