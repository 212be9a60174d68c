"""A segmentation's scores against a case's reference.

The manual references leave most sulcal CSF unlabelled or call it GM. So the plain Dice columns
leave out unlabelled brain and dark "GM", while the `raw_` ones count every voxel, as papers do.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import ndimage

from benchmarks.scoring.scans import Case
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import bounding_box

Scores = dict[str, float]

_SOLID = (Tissue.GM, Tissue.WM)
_DEEP_MARGIN_VOXELS = 3
_LEAK_MM = 3.001  # so that a rounding error in the spacing decides nothing


def dice(first: np.ndarray, second: np.ndarray) -> float:
    sizes = int(np.count_nonzero(first)) + int(np.count_nonzero(second))
    return 2 * int(np.count_nonzero(first & second)) / sizes if sizes else 0.0


def score(
    case: Case,
    labels: np.ndarray,
    fractions: np.ndarray | None = None,
    *,
    mask: np.ndarray | None = None,
    cerebellum: np.ndarray | None = None,
) -> Scores:
    """Every column that the case and the arguments allow.

    `fractions` is packed by `labels > 0`, as a `Fit` has it. `mask` and `cerebellum` are the ones
    that the segmentation found, where they are to be scored.
    """
    truth, simulated = case.truth, case.true_fractions is not None
    counted = (truth > 0) | ~case.mask
    scores = _volumes(case, labels, fractions)
    if not simulated:
        dark = _dark(case)
        counted &= ~dark | (truth != Tissue.GM)
        scores["dark_tissue"] = float(_is_solid(labels[dark & case.mask]).mean())
        scores |= raw_scores(case, labels)
    ours, theirs = labels * counted, truth * counted
    scores |= {t.name: dice(ours == t, theirs == t) for t in (Tissue if simulated else _SOLID)}
    if case.true_fractions is not None and fractions is not None:
        scores |= _fraction_errors(case.true_fractions, case.mask, labels > 0, fractions)
    if case.deep_grey is not None:
        scores["deep_GM"] = _deep_dice(case.deep_grey, truth, labels)
    if mask is not None:
        distance = ndimage.distance_transform_edt(~case.mask, case.t1w.spacing)
        scores["mask"] = dice(mask, case.mask)
        scores["lost%"] = 100 * float(1 - mask[_is_solid(theirs)].mean())
        scores["leak_ml"] = float((distance[mask] > _LEAK_MM).sum()) * case.t1w.voxel_ml
    if cerebellum is not None and case.cerebellum is not None:
        ours, theirs = ours * cerebellum, theirs * case.cerebellum
        scores["CBM"] = dice(_is_solid(ours), theirs > 0)
        scores |= {f"CBM_{t.name}": dice(ours == t, theirs == t) for t in _SOLID}
    return scores


def raw_scores(case: Case, labels: np.ndarray) -> Scores:
    truth = case.filled_truth
    accuracy = float((labels == truth)[case.mask].mean())
    return {"raw_acc": accuracy} | {f"raw_{t.name}": dice(labels == t, truth == t) for t in Tissue}


def mean_scores(rows: Iterable[Mapping[str, float]]) -> Scores:
    """The mean of each column; NaN where a row lacks it."""
    table = list(rows)
    columns = dict.fromkeys(column for row in table for column in row)
    return {name: float(np.mean([row.get(name, np.nan) for row in table])) for name in columns}


def rescan_percent(by_stem: Mapping[str, Mapping[str, float]]) -> float | None:
    """The mean difference in GM and in WM volume between a person's sessions 1 and 2."""
    firsts = [stem for stem in by_stem if "_ses-1" in stem]
    pairs = [(by_stem[stem], by_stem.get(stem.replace("_ses-1", "_ses-2"))) for stem in firsts]
    volumes = np.array([(a[k], b[k]) for a, b in pairs if b for k in ("GM_ml", "WM_ml")])
    if not len(volumes):
        return None
    return 100 * float(np.mean(np.ptp(volumes, axis=1) / volumes.mean(axis=1)))


def _is_solid(labels: np.ndarray) -> np.ndarray:
    return (labels == Tissue.GM) | (labels == Tissue.WM)


def _dark(case: Case) -> np.ndarray:
    """The voxels nearer the median of CSF than that of GM."""
    image = case.t1w.data
    return image < np.mean([np.median(image[case.truth == t]) for t in (Tissue.CSF, Tissue.GM)])


def _volumes(case: Case, labels: np.ndarray, fractions: np.ndarray | None) -> Scores:
    amounts = {t: labels == t if fractions is None else fractions[t.row] for t in _SOLID}
    return {
        f"{t.name}_ml": float(a.sum(dtype=float)) * case.t1w.voxel_ml for t, a in amounts.items()
    }


def _fraction_errors(
    truth: np.ndarray, brain: np.ndarray, packing: np.ndarray, fractions: np.ndarray
) -> Scores:
    squares, volumes = [], []
    for tissue in _SOLID:
        errors = -truth[tissue.row]
        errors[packing] += fractions[tissue.row]
        squares.append(np.square(errors[brain]).mean(dtype=float))
        volumes.append(abs(errors.sum(dtype=float)) / truth[tissue.row].sum(dtype=float))
    return {"pv_rmse": float(np.sqrt(np.mean(squares))), "vol_err%": 100 * float(np.mean(volumes))}


def _deep_dice(nuclei: np.ndarray, truth: np.ndarray, labels: np.ndarray) -> float:
    """Dice of the nuclei, among themselves and the WM and CSF just round them."""
    box = bounding_box(nuclei, _DEEP_MARGIN_VOXELS)
    nuclei, truth, labels = nuclei[box], truth[box], labels[box]
    near = ndimage.binary_dilation(nuclei, iterations=_DEEP_MARGIN_VOXELS)
    zone = nuclei | (near & np.isin(truth, (Tissue.WM, Tissue.CSF)))
    return dice(zone & (labels == Tissue.GM), nuclei)
