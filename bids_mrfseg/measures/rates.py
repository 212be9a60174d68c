"""Yearly rates of change, in per cent: the slope of the logarithm of a volume, by least squares."""

from collections.abc import Sequence

import numpy as np


def slope_weights(years: Sequence[float | None]) -> np.ndarray | None:
    """The slope is these times the visits' values. None unless each has a time, and two differ."""
    times = np.array(years, float)
    if len(times) < 2 or not np.ptp(times) > 0:
        return None
    times -= times.mean()
    return times / (times @ times)


def yearly_rate(volumes: np.ndarray, weights: np.ndarray | None) -> float:
    """NaN without times, or where a visit has no volume above 0."""
    if weights is None or not (volumes > 0).all():
        return np.nan
    return float(100 * weights @ np.log(volumes))
