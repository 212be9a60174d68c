"""The last step for a scan: its report and its record. Also the report alone, from derivatives."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from bids_mrfseg.anatomy.brain import Brain
from bids_mrfseg.atomic import replacing
from bids_mrfseg.dataset import derivatives as names
from bids_mrfseg.dataset.records import Record, read_record, write_record
from bids_mrfseg.errors import BadDataError, NoInputError
from bids_mrfseg.files import open_input
from bids_mrfseg.images import read_labels, read_map, read_mask, read_scan
from bids_mrfseg.measures.verdict import judge
from bids_mrfseg.pipeline.job import Job
from bids_mrfseg.pipeline.lifecycle import base_record, scan_log
from bids_mrfseg.pipeline.maps import native_maps
from bids_mrfseg.pipeline.outputs import listed_flags, volume_rows
from bids_mrfseg.pipeline.stages import Inputs, Measures, Tissues
from bids_mrfseg.registration.atlas import load_atlas
from bids_mrfseg.registration.resampling import template_on_grid
from bids_mrfseg.reports.scan import ReportImages, render_scan_report
from bids_mrfseg.reports.thumbnail import render_thumbnail
from bids_mrfseg.text import plain, write_text
from bids_mrfseg.volume import Volume

_TEMPLATE_SPACING_MM = 2.0
_LPS = np.diag([-1.0, -1.0, 1.0])


def finish(
    job: Job,
    inputs: Inputs,
    brain: Brain,
    tissues: Tissues,
    measures: Measures,
    written: Sequence[Path],
    seconds: Mapping[str, float],
) -> Path:
    """Write the report and then the record, which marks the scan as done."""
    outputs, t1w = job.outputs, inputs.t1w
    files = [*written, outputs.report, *([outputs.thumbnail] if job.scan.folder else [])]
    record = plain(
        base_record(job)
        | {
            "Checksums": job.checksums,
            "Channels": {
                "Used": list(inputs.channels),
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
            "Measures": measures.quality,
            "Flags": listed_flags(measures),
            "Fit": tissues.fit.summary,
            "Seconds": seconds,
            "Outputs": sorted(path.relative_to(job.output_dir).as_posix() for path in files),
        }
    )
    coarse = _coarse_grid(t1w)
    carried = template_on_grid(load_atlas().t1w, brain.registration, coarse)
    images = ReportImages(
        preproc=Volume(native_maps(inputs, brain, tissues)[names.PREPROC](), t1w.affine),
        mask=brain.mask,
        labels=tissues.fit.labels,
        cerebellum=tissues.cerebellum,
        bias=tissues.fit.bias,
        wm_lesions=tissues.fit.lesions,
        abnormal=brain.abnormal,
        template=Volume(carried, coarse.affine),
    )
    _write_report(job, record, images)
    for flag in measures.flags:
        scan_log.warning("QC flag %s: %s", flag.name, flag.message)
    write_record(outputs.record, record)
    return outputs.record


def rebuild_report(job: Job) -> Record:
    outputs = job.outputs
    if not outputs.record.exists():
        raise NoInputError(f"{outputs.record} does not exist. Run once without --reports-only.")
    record = read_record(outputs.record)
    if record["Status"] != "done":
        write_text(outputs.report, render_scan_report(record, None))
        return record
    scan = read_scan(outputs.image(names.PREPROC))

    def if_written(tail: str) -> np.ndarray | None:
        path = outputs.image(tail)
        is_listed = path.relative_to(job.output_dir).as_posix() in record["Outputs"]
        return read_mask(path, scan, allow_empty=True) if is_listed else None

    images = ReportImages(
        preproc=scan.volume,
        mask=read_mask(outputs.image(names.BRAIN_MASK), scan),
        labels=read_labels(outputs.image(names.DSEG), scan).astype(np.uint8),
        cerebellum=read_mask(outputs.image(names.CEREBELLUM_MASK), scan, allow_empty=True),
        bias=read_map(outputs.image(names.BIAS_FIELD)).data,
        wm_lesions=if_written(names.WM_LESIONS),
        abnormal=if_written(names.ABNORMAL),
        template=_stored_template(outputs.from_template, _coarse_grid(scan.volume)),
    )
    _write_report(job, record, images)
    return record


def _write_report(job: Job, record: Record, images: ReportImages) -> None:
    write_text(job.outputs.report, render_scan_report(record, images))
    if job.scan.folder:
        with replacing(job.outputs.thumbnail) as temporary:
            temporary.write_bytes(render_thumbnail(images))


def _coarse_grid(t1w: Volume) -> Volume:
    steps = np.maximum(np.rint(_TEMPLATE_SPACING_MM / np.array(t1w.spacing)), 1).astype(int)
    data = t1w.data[:: steps[0], :: steps[1], :: steps[2]]
    return Volume(np.ascontiguousarray(data), t1w.affine @ np.diag([*steps, 1]))


def _stored_template(transform_path: Path, grid: Volume) -> Volume:
    """The atlas carried onto the grid by the transform that was written for the scan."""
    import SimpleITK as sitk

    def as_itk(volume: Volume) -> sitk.Image:
        image = sitk.GetImageFromArray(volume.data.T)
        image.SetSpacing(volume.spacing)
        image.SetOrigin(_LPS @ volume.affine[:3, 3])
        image.SetDirection((_LPS @ volume.affine[:3, :3] / volume.spacing).ravel())
        return image

    open_input(transform_path).close()
    try:
        transform = sitk.ReadTransform(str(transform_path))
    except RuntimeError as error:
        raise BadDataError(f"{transform_path} is damaged. Run again with --force.") from error
    atlas = load_atlas()
    template = as_itk(Volume(atlas.t1w, atlas.affine))
    carried = sitk.Resample(template, as_itk(grid), transform, outputPixelType=sitk.sitkFloat32)
    return Volume(np.ascontiguousarray(sitk.GetArrayFromImage(carried).T), grid.affine)
