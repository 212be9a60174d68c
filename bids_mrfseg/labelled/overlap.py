"""How well one segmentation agrees with another."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from bids_mrfseg.tissue import Tissue


def confusion(found: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Voxel counts, (4, 4), by found and by reference label; both hold 0 or a `Tissue`."""
    size = len(Tissue) + 1
    pairs = (found * size + reference).ravel()
    return np.bincount(pairs, minlength=size * size).reshape(size, size)


def agreement(
    found: np.ndarray, reference: np.ndarray, image: np.ndarray | None = None
) -> dict[str, float]:
    """Each measure by its column name. One that is undefined is NaN.

    Accuracy counts every voxel that either image labels. The class mean error is in the units of
    `image`, and the volume difference is in per cent of the reference's.
    """
    counts = confusion(found, reference)
    both, ours, theirs = np.diag(counts), counts.sum(axis=1), counts.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        accuracy = both[1:].sum() / (counts.sum() - both[0])
        by_tissue = {
            "dice": 2 * both / (ours + theirs),
            "tanimoto": both / (ours + theirs - both),
            "volume_difference": np.where(theirs > 0, 100 * (ours - theirs) / theirs, np.nan),
        }
    return {
        "accuracy": float(accuracy),
        **{f"{name}_{t.name}": float(row[t]) for name, row in by_tissue.items() for t in Tissue},
        "class_mean_error": np.nan if image is None else _class_mean_error(found, reference, image),
    }


def _class_mean_error(found: np.ndarray, reference: np.ndarray, image: np.ndarray) -> float:
    """The mean, over the reference's tissues, of the error in each one's mean intensity."""
    errors = []
    for tissue in Tissue:
        ours, theirs = image[found == tissue], image[reference == tissue]
        if theirs.size:
            mean = ours.mean(dtype=float) if ours.size else np.nan
            errors.append(abs(mean - theirs.mean(dtype=float)))
    return float(np.mean(errors)) if errors else np.nan


def best_matching(found: np.ndarray, reference: np.ndarray) -> tuple[int, ...]:
    """The reference's label that best stands for each `Tissue`; its own, where they agree."""
    counts = confusion(found, reference)
    labels = [int(tissue) for tissue in Tissue]
    return max(permutations(labels), key=lambda order: counts[labels, order].sum())


def paired_t_test(differences: Sequence[float]) -> tuple[float, float]:
    """Student's t and its two-sided p. NaN for under two pairs, or differences all alike."""
    from scipy.special import stdtr

    count = len(differences)
    if count < 2 or np.ptp(differences) == 0:
        return np.nan, np.nan
    t = np.mean(differences) / np.std(differences, ddof=1) * np.sqrt(count)
    return float(t), float(2 * stdtr(count - 1, -abs(t)))
