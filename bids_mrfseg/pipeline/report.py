"""The last step for a scan: its report and its record. Also the report alone, from derivatives."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfseg.anatomy.brainstem.parts import Brainstem
from bids_mrfseg.anatomy.structures.labelling import Labelling
from bids_mrfseg.anatomy.thickness.cortex import Thickness
from bids_mrfseg.compute.threads import together
from bids_mrfseg.dataset import derivatives as names
from bids_mrfseg.dataset.records import Record, read_record, write_record
from bids_mrfseg.errors import NoInputError
from bids_mrfseg.files.atomic import replacing
from bids_mrfseg.files.text import plain, write_text
from bids_mrfseg.images import Scan, read_labels, read_map, read_mask, read_scan
from bids_mrfseg.images.filters import every
from bids_mrfseg.measures.verdict import judge
from bids_mrfseg.pipeline.edits import editable_checksums
from bids_mrfseg.pipeline.job import Job
from bids_mrfseg.pipeline.lifecycle import base_record, scan_log
from bids_mrfseg.pipeline.outputs import (
    Written,
    brainstem_fields,
    label_entry,
    listed_flags,
    thickness_fields,
    volume_rows,
)
from bids_mrfseg.pipeline.stages import Anatomy, Inputs, Measures, Tissues
from bids_mrfseg.registration.atlas import load_atlas
from bids_mrfseg.registration.register import Registration
from bids_mrfseg.registration.resampling import template_on_grid
from bids_mrfseg.registration.transforms import read_transforms
from bids_mrfseg.reports.scan import ReportImages, render_scan_report
from bids_mrfseg.reports.thickness import by_reason
from bids_mrfseg.reports.thumbnail import render_thumbnail
from bids_mrfseg.volume import Volume

_TEMPLATE_SPACING_MM = 2.0


def finish(
    job: Job,
    inputs: Inputs,
    brain: Anatomy,
    tissues: Tissues,
    brainstem: Brainstem,
    structures: Labelling,
    thickness: Thickness,
    measures: Measures,
    written: Written,
    atlases: Mapping[str, Any],
    seconds: Mapping[str, float],
) -> Path:
    """Write the report and then the record, which marks the scan as done."""
    outputs, t1w = job.outputs, inputs.t1w
    files = [*written.files, outputs.report, *([outputs.thumbnail] if job.scan.folder else [])]
    files += [path for name in atlases for path in outputs.labels(name)]
    record = plain(
        base_record(job)
        | {
            "Checksums": job.checksums,
            "Channels": {
                "Used": list(brain.channels),
                "Missing": [name for name in job.settings.channels if name not in inputs.channels],
            },
            "Given": {
                role: role in job.inputs for role in ("BrainMask", "CerebellumMask", "Lesion")
            },
            "Stripped": bool(brain.registration.stripped),
            "Image": {
                "Shape": inputs.scan.grid.shape,
                "Spacing": np.take(t1w.spacing, inputs.scan.grid.orientation[:, 0].astype(int)),
            },
            "Verdict": judge([flag.name for flag in measures.flags]),
            "Volumes": volume_rows(measures),
            "Labels": {
                names.STRUCTURES: label_entry(structures) | thickness_fields(thickness),
                names.BRAINSTEM: label_entry(brainstem.labelling) | brainstem_fields(brainstem),
                **atlases,
            },
            "Measures": measures.quality,
            "Flags": listed_flags(measures),
            "Fit": tissues.fit.summary,
            "Seconds": seconds,
            "Written": editable_checksums(outputs),
            "Outputs": sorted(map(outputs.relative, files)),
        }
    )
    images = ReportImages(
        preproc=Volume(written.preproc, t1w.affine),
        mask=brain.mask,
        labels=tissues.fit.labels,
        cerebellum=tissues.cerebellum,
        bias=tissues.fit.bias,
        wm_lesions=tissues.fit.lesions,
        abnormal=brain.abnormal,
        thickness=thickness.image,
        template=_template(brain.registration, t1w),
        labellings={names.STRUCTURES: structures.image, names.BRAINSTEM: brainstem.labelling.image}
        | _labellings(job, atlases, inputs.scan),
    )
    _write_report(job, record, images)
    for flag in measures.flags:
        scan_log.warning("QC flag %s: %s", flag.name, flag.message)
    for part, reason in brainstem.missing.items():
        scan_log.info("%s has no volume: %s", part, reason)
    for reason, parcels in by_reason(thickness.missing).items():
        scan_log.info("No thickness for %s: %s", parcels, reason)
    write_record(outputs.record, record)
    return outputs.record


def rebuild_report(job: Job, record: Record | None = None) -> Record:
    """From the derivatives, and from the stored record unless one is given."""
    outputs = job.outputs
    if not outputs.record.exists():
        raise NoInputError(f"{outputs.record} does not exist. Run once without --reports-only.")
    record = record or read_record(outputs.record)
    if record["Status"] != "done":
        write_text(outputs.report, render_scan_report(record, None))
        return record
    scan = read_scan(outputs.image(names.PREPROC))

    def is_listed(tail: str) -> bool:
        return outputs.relative(outputs.image(tail)) in record["Outputs"]

    def if_written(tail: str) -> np.ndarray | None:
        return read_mask(outputs.image(tail), scan, allow_empty=True) if is_listed(tail) else None

    thickness = read_map(outputs.image(names.THICKNESS)) if is_listed(names.THICKNESS) else None
    images = ReportImages(
        preproc=scan.volume,
        mask=read_mask(outputs.image(names.BRAIN_MASK), scan),
        labels=read_labels(outputs.image(names.DSEG), scan).astype(np.uint8),
        cerebellum=read_mask(outputs.image(names.CEREBELLUM_MASK), scan, allow_empty=True),
        bias=read_map(outputs.image(names.BIAS_FIELD)).data,
        wm_lesions=if_written(names.WM_LESIONS),
        abnormal=if_written(names.ABNORMAL),
        thickness=thickness.data if thickness else None,
        template=_template(
            read_transforms(outputs.to_template, outputs.from_template), scan.volume
        ),
        labellings=_labellings(job, record.get("Labels", {}), scan),
    )
    _write_report(job, record, images)
    return record


def _write_report(job: Job, record: Record, images: ReportImages) -> None:
    page, thumbnail = together(
        partial(render_scan_report, record, images),
        lambda: render_thumbnail(images) if job.scan.folder else None,  # for the group's page
    )
    write_text(job.outputs.report, page)
    if thumbnail is not None:
        with replacing(job.outputs.thumbnail) as temporary:
            temporary.write_bytes(thumbnail)


def _labellings(job: Job, atlases: Iterable[str], scan: Scan) -> dict[str, np.ndarray]:
    paths = {name: job.outputs.labels(name).image for name in atlases}
    return {name: read_labels(path, scan) for name, path in paths.items() if path.exists()}


def _template(registration: Registration, t1w: Volume) -> Volume:
    coarse = every(t1w, _TEMPLATE_SPACING_MM)
    return Volume(template_on_grid(load_atlas().t1w, registration, coarse), coarse.affine)
