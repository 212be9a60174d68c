"""A library of tissue mixtures from labelled scans, and the start that it gives a new scan.

The method is the alternating kernel and mixture estimator (AKM) of Priebe and co-workers (2004).
"""

from dataclasses import dataclass

import numpy as np

from bids_mrfseg.tissue import Tissue

MAX_COMPONENTS = 6

_BINS = 512
# This lies in white matter however much CSF the mask holds.
_UNIT_PERCENTILE = 90
# Keeps a few vessels or blank voxels from deciding which scan is the likeliest.
_STRAY_DENSITY = 1e-4


@dataclass(frozen=True)
class Component:
    """A Gaussian, in the units of `intensity_unit`. One scan's weights sum to 1."""

    tissue: Tissue
    weight: float
    mean: float
    variance: float


@dataclass(frozen=True)
class TrainedScan:
    name: str
    components: tuple[Component, ...]


@dataclass(frozen=True)
class AkmLibrary:
    scans: tuple[TrainedScan, ...]


@dataclass(frozen=True)
class AkmStart:
    """One entry per component, in the units of the new scan."""

    tissues: tuple[Tissue, ...]
    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    scan: str


def likeliest_start(library: AkmLibrary, intensities: np.ndarray) -> AkmStart:
    """The mixture of the training scan that best explains these T1w intensities (not logs)."""
    unit = intensity_unit(intensities)
    centres, counts = histogram(intensities / unit)

    def log_likelihood(scan: TrainedScan) -> float:
        weights, means, variances = _parameters(scan)
        density = weights @ gaussians(centres, means, np.sqrt(variances))
        return float(counts @ np.log(density + _STRAY_DENSITY))

    scan = max(library.scans, key=log_likelihood)
    weights, means, variances = _parameters(scan)
    tissues = tuple(component.tissue for component in scan.components)
    return AkmStart(tissues, weights / weights.sum(), means * unit, variances * unit**2, scan.name)


def intensity_unit(intensities: np.ndarray) -> float:
    """What a brain's intensities are divided by, so that scans can be compared."""
    return float(np.percentile(intensities, _UNIT_PERCENTILE)) or 1.0


def histogram(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres and counts of fine bins, with an empty margin for a kernel's tails."""
    low, high = np.percentile(values, [0.01, 99.99])
    margin = 0.1 * (high - low) or 0.01
    counts, edges = np.histogram(values, _BINS, (float(low - margin), float(high + margin)))
    return (edges[1:] + edges[:-1]).astype(float) / 2, counts.astype(float)


def gaussians(points: np.ndarray, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Normal densities, (components, points)."""
    scores = (points - means[:, None]) / deviations[:, None]
    return np.exp(-(scores**2) / 2) / (np.sqrt(2 * np.pi) * deviations[:, None])


def _parameters(scan: TrainedScan) -> np.ndarray:
    return np.array([(part.weight, part.mean, part.variance) for part in scan.components]).T
