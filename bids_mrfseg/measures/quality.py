"""Measures of a scan's quality, and the flags that follow from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_mrfseg.flags import Flag
from bids_mrfseg.measures.plausibility import check_volumes
from bids_mrfseg.measures.robust import Spread
from bids_mrfseg.measures.volumes import LESION, VolumeRow
from bids_mrfseg.model.problem import Fit
from bids_mrfseg.tissue import Region, Tissue
from bids_mrfseg.volume import Volume, bounding_box

THICK_SLICE_MM = 2.5
MIN_CNR = 1.0
MAX_BIAS_RANGE = 3.0
MIN_WM_DEPTH_EXCESS = 0.25
FEWEST_VOXELS = 30


@dataclass(frozen=True)
class Quality:
    measures: dict[str, float | None]  # None where one cannot be computed
    flags: tuple[Flag, ...]


def assess(
    t1w: Volume, fit: Fit, mask: np.ndarray, regions: np.ndarray, volumes: Sequence[VolumeRow]
) -> Quality:
    """Judge a fit of `t1w`, the scan as it was read, in the voxels of `mask`."""
    box = bounding_box(regions > 0, margin=4)
    labels, inside, bias = fit.labels[box], mask[box], fit.bias[box]
    corrected = t1w.data[box] / bias
    gm, wm = (
        _intensity(corrected[_surrounded(labels == tissue, t1w.spacing) & inside])
        for tissue in (Tissue.GM, Tissue.WM)
    )
    low, high = np.percentile(bias[inside], [1, 99])
    measures = {
        **_contrast(gm, wm),
        "bias_range": _ratio(high, low),
        "rejected_pct": _ratio(100 * np.count_nonzero(fit.outliers), np.count_nonzero(mask)),
    }
    inverted = gm is not None and wm is not None and wm.median < gm.median
    flags = list(_image_flags(measures, t1w.spacing))
    if inverted or not _wm_lies_deep(labels, regions[box], t1w.spacing):
        flags.append(
            Flag(
                "not_t1_weighted",
                "The brightest tissue is not where white matter lies, so the tissues are probably "
                "mislabelled. Is this a T2w, FLAIR or PDw scan?",
            )
        )
    return Quality(measures, (*flags, *check_volumes(volumes), *_fit_flags(fit, volumes)))


def _surrounded(tissue: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
    """The voxels whose nearest neighbours are all of this tissue, whatever their own label.

    A voxel's own label follows its noise, so choosing by it would find contrast in noise alone.
    """
    chosen = np.ones_like(tissue)
    for axis, size in enumerate(spacing):
        if size < 2 * min(spacing):
            chosen &= np.roll(tissue, 1, axis) & np.roll(tissue, -1, axis)
    return chosen


def _intensity(values: np.ndarray) -> Spread | None:
    return Spread.of(values) if values.size >= FEWEST_VOXELS else None


def _ratio(top: float, bottom: float) -> float | None:
    return float(f"{top / bottom:.4g}") if bottom > 0 and np.isfinite(top) else None


def _contrast(gm: Spread | None, wm: Spread | None) -> dict[str, float | None]:
    snr = _ratio(wm.median, wm.sd) if wm else None
    if gm is None or wm is None:
        return {"snr": snr, "cnr": None, "cjv": None}
    difference = abs(wm.median - gm.median)
    return {
        "snr": snr,
        "cnr": _ratio(difference, float(np.hypot(gm.sd, wm.sd))),
        "cjv": _ratio(gm.sd + wm.sd, difference),
    }


def _wm_lies_deep(labels: np.ndarray, regions: np.ndarray, spacing: Sequence[float]) -> bool:
    """Whether WM is a much larger share of the tissue deep in the cerebrum than near its surface.

    Classes are named by brightness, so on another contrast "WM" is CSF or cortex. Depths are
    in units of the brain's radius, to suit any size of head.
    """
    steps = [max(1, round(2 / size)) for size in spacing]
    coarse = tuple(slice(None, None, step) for step in steps)
    labels, regions = labels[coarse], regions[coarse]
    sampling = np.multiply(steps, spacing)
    brain = regions > 0
    radius = (3 / (4 * np.pi) * np.count_nonzero(brain) * sampling.prod()) ** (1 / 3)
    depth = ndimage.distance_transform_edt(brain, sampling) / radius
    tissue = (regions == Region.CEREBRUM) & ((labels == Tissue.GM) | (labels == Tissue.WM))
    outer, deep = labels[tissue & (depth < 0.1)], labels[tissue & (depth > 0.25) & (depth < 0.5)]
    if min(outer.size, deep.size) < FEWEST_VOXELS:
        return True  # Too little to judge, and the volumes will be flagged.
    return bool(np.mean(deep == Tissue.WM) - np.mean(outer == Tissue.WM) >= MIN_WM_DEPTH_EXCESS)


def _image_flags(measures: dict[str, float | None], spacing: Sequence[float]) -> Iterator[Flag]:
    if round(max(spacing), 2) >= THICK_SLICE_MM:
        size = " × ".join(f"{edge:.2g}" for edge in spacing)
        yield Flag(
            "thick_slices",
            f"The voxels are {size} mm, too coarse to resolve the cortex. Do not compare these "
            "volumes with those of thinner slices.",
        )
    # An image without noise has no CNR, but a CJV of 0.
    cnr, cjv = measures["cnr"], measures["cjv"]
    if cjv is None or (cnr is not None and cnr < MIN_CNR):
        seen = "no contrast" if cnr is None else f"CNR {cnr:.2f}, expected {MIN_CNR:g} or more"
        yield Flag("poor_contrast", f"Grey and white matter are hard to tell apart ({seen}).")
    bias_range = measures["bias_range"]
    if bias_range is not None and bias_range > MAX_BIAS_RANGE:
        yield Flag(
            "strong_bias",
            f"The bias field varies by a factor of {bias_range:.1f} over the brain. Check the "
            "tissues where the scan is darkest.",
        )


def _fit_flags(fit: Fit, volumes: Sequence[VolumeRow]) -> Iterator[Flag]:
    fits = {"the brain": fit.summary, "the cerebellum": fit.summary.get("Cerebellum")}
    unsettled = [name for name, summary in fits.items() if summary and not summary["Converged"]]
    if unsettled:
        yield Flag(
            "not_converged",
            f"The fit was still changing at its last iteration, in {' and '.join(unsettled)}.",
        )
    for row in volumes:
        if (row.region, row.tissue) == LESION:
            yield Flag(
                "lesion",
                f"A lesion of {row.volume_ml:.1f} ml was given. It was left out of the fit and "
                "is in no tissue's volume.",
            )
