"""A scan's report: one HTML file, small enough to send by mail."""

from typing import Any

import numpy as np

from bids_mrfseg.dataset.derivatives import BRAINSTEM, STRUCTURES
from bids_mrfseg.measures.catalogue import QC_MEASURES
from bids_mrfseg.measures.verdict import flags_of, reasons, verdict_of
from bids_mrfseg.measures.volumes import (
    ABNORMAL,
    INTRACRANIAL,
    LESION,
    REGIONS,
    WM_LESION,
    has_skull,
)
from bids_mrfseg.reports import charts, thickness
from bids_mrfseg.reports.brainstem import draw_brainstem
from bids_mrfseg.reports.labels import left_beside_right
from bids_mrfseg.reports.methods import describe_methods
from bids_mrfseg.reports.page import render_page
from bids_mrfseg.reports.pictures import ReportImages, Stack, draw_pictures
from bids_mrfseg.tissue import COARSE_FOR_CORTEX_MM

__all__ = ["ReportImages", "render_scan_report"]

MAX_BYTES = 3_900_000
SLICE_COUNTS = (24, 12, 4)


def render_scan_report(record: dict[str, Any], images: ReportImages | None) -> str:
    """The report of a scan, from its record. One that failed has no images."""
    results = _results(record, images) if record["Status"] == "done" else {}
    # A very noisy scan compresses badly, and gets fewer slices.
    for slices in SLICE_COUNTS:
        pictures = draw_pictures(images, slices) if images else None
        page = render_page("scan", ["scan.js"], record=record, pictures=pictures, **results)
        if len(page.encode(errors="replace")) <= MAX_BYTES:
            break
    return page


def _results(record: dict[str, Any], images: ReportImages | None) -> dict[str, Any]:
    volumes = {(row["region"], row["tissue"]): row["volume_ml"] for row in record["Volumes"]}
    return {
        "verdict": verdict_of(record),
        "reasons": reasons(flags_of(record)),
        "has_skull": has_skull(record),
        "regions": list(REGIONS),
        "volumes": volumes,
        "intracranial": volumes.get(INTRACRANIAL),
        "lesion": volumes.get(LESION),
        "wm_lesion": volumes.get(WM_LESION),
        "abnormal": volumes.get(ABNORMAL),
        "labels": {
            name: left_beside_right(entry["Volumes"], entry.get("Touched", ()))
            for name, entry in record.get("Labels", {}).items()
            if name != BRAINSTEM
        },
        "brainstem": record.get("Labels", {}).get(BRAINSTEM),
        "midsagittal": _midsagittal(record, images) if images else None,
        "thickness": _thickness(record),
        "measures": QC_MEASURES,
        "mixture": charts.mixture_chart(record["Fit"], images.intensities if images else None),
        "convergence": charts.convergence_chart(record["Fit"]),
        "chart_size": (charts.WIDTH, charts.HEIGHT),
        "methods": describe_methods(record),
    }


def _thickness(record: dict[str, Any]) -> dict[str, Any] | None:
    structures = record.get("Labels", {}).get(STRUCTURES, {})
    if "Thickness" not in structures:
        return None
    values = [mm for mm in structures["Thickness"].values() if mm is not None]
    return {
        "mean": np.mean(values) if values else None,
        "count": len(values),
        "is_coarse": max(record["Image"]["Spacing"]) > COARSE_FOR_CORTEX_MM,
        "pairs": left_beside_right(structures["Thickness"]),
        "missing": thickness.by_reason(structures["NoThickness"]),
        "range": thickness.RANGE_MM,
    }


def _midsagittal(record: dict[str, Any], images: ReportImages) -> Stack | None:
    if BRAINSTEM not in images.labellings:
        return None
    entry = record["Labels"][BRAINSTEM]
    frame, landmarks = np.array(entry["MidsagittalFrame"]), entry["Landmarks"].values()
    return draw_brainstem(images.preproc, images.labellings[BRAINSTEM], frame, landmarks)
