"""A linear model for each volume, with the false discovery rate held within each family."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from bids_mrfseg.group.stats.design import Design

_NO_VARIANCE = 1e-20  # of the sum of squares: rounding error, in a measure that the design gives


@dataclass(frozen=True)
class Effect:
    """A row of regions.tsv."""

    measure: str
    n: int
    estimate: float
    ci_low: float
    ci_high: float
    p: float
    q: float
    family: str
    contrast: str
    mean_ml: float


def fit_family(family: str, measures: Mapping[str, np.ndarray], design: Design) -> list[Effect]:
    """Leaves out a measure that a scan lacks, or that does not vary beyond the design."""
    complete = {name: values for name, values in measures.items() if np.isfinite(values).all()}
    if not complete:
        return []
    outcomes = np.stack(list(complete.values()), axis=1)
    basis, triangle = np.linalg.qr(design.matrix)
    inverse = np.linalg.inv(triangle)
    estimates = inverse @ (basis.T @ outcomes)
    squares = np.square(outcomes - design.matrix @ estimates).sum(axis=0)
    errors = np.sqrt(np.outer(np.square(inverse).sum(axis=1), squares / design.freedom))
    varies = squares > _NO_VARIANCE * np.square(outcomes).sum(axis=0)
    reach = float(stats.t.ppf(0.975, design.freedom))
    effects = []
    for column, contrast in design.tested.items():
        for index, name in enumerate(complete):
            if varies[index]:
                estimate, error = float(estimates[column, index]), float(errors[column, index])
                p = float(2 * stats.t.sf(abs(estimate / error), design.freedom))
                low, high = estimate - reach * error, estimate + reach * error
                count, mean = len(outcomes), float(outcomes[:, index].mean())
                effects.append(
                    Effect(name, count, estimate, low, high, p, p, family, contrast, mean)
                )
    qs = stats.false_discovery_control([effect.p for effect in effects]) if effects else []
    return [replace(effect, q=float(q)) for effect, q in zip(effects, qs, strict=True)]
