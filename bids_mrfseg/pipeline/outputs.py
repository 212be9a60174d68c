"""Writing a scan's derivatives, each with its sidecar."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from bids_mrfseg.anatomy.brain import Brain
from bids_mrfseg.atomic import replacing
from bids_mrfseg.dataset import derivatives as names
from bids_mrfseg.dataset.records import FORMAT_VERSION
from bids_mrfseg.images import write_like, write_volume
from bids_mrfseg.kernels import in_parallel
from bids_mrfseg.pipeline.job import Job
from bids_mrfseg.pipeline.maps import native_maps, template_maps
from bids_mrfseg.pipeline.stages import Inputs, Measures, Tissues
from bids_mrfseg.registration.transforms import write_transforms
from bids_mrfseg.text import write_json, write_table

_WRITERS = 3  # each holds two copies of an image
_MORPH_COLUMNS = {
    "region": {"Description": "The part of the head"},
    "tissue": {"Description": "The tissue within that part"},
    "volume_ml": {"Description": "The volume; for a tissue, the sum of its probseg", "Units": "mL"},
}


def write_outputs(
    job: Job, inputs: Inputs, brain: Brain, tissues: Tissues, measures: Measures
) -> list[Path]:
    outputs = job.outputs
    native = native_maps(inputs, brain, tissues)
    carried = template_maps(inputs, brain, tissues) if job.settings.output_spaces else {}
    sidecars = _sidecars(job, inputs, brain, tissues, measures)

    def write_image(tail: str) -> None:
        write_json(outputs.sidecar(tail), sidecars[tail])
        if tail in native:
            write_like(native[tail](), inputs.scan, outputs.image(tail))
        else:
            write_volume(carried[tail](), outputs.image(tail))

    def write_both_transforms() -> None:
        with replacing(outputs.to_template) as there, replacing(outputs.from_template) as back:
            write_transforms(brain.registration, there, back)

    tails = [*carried, *native]
    tasks = [partial(write_image, tail) for tail in tails if tail != names.DSEG]
    _run_all([write_both_transforms, *tasks])
    # Scripts take these two as the sign of a result, so they come after the rest.
    write_image(names.DSEG)
    write_json(outputs.sidecar("morph"), _MORPH_COLUMNS)
    write_table(outputs.morph, list(_MORPH_COLUMNS), volume_rows(measures))
    return [
        *map(outputs.image, tails),
        *map(outputs.sidecar, [*tails, "morph"]),
        *(outputs.to_template, outputs.from_template, outputs.morph),
    ]


def volume_rows(measures: Measures) -> list[dict[str, Any]]:
    return [
        {"region": row.region, "tissue": row.tissue, "volume_ml": round(row.volume_ml, 3)}
        for row in measures.volumes
    ]


def listed_flags(measures: Measures) -> list[dict[str, str]]:
    return [{"Name": flag.name, "Message": flag.message} for flag in measures.flags]


def _run_all(tasks: list[Callable[[], None]]) -> None:
    """Raise only when every task has ended, so that none writes after the clearing up."""

    waiting = iter(tasks)

    def work(_: int) -> Exception | None:
        try:
            for task in waiting:
                task()
        except Exception as error:
            return error
        return None

    for error in filter(None, in_parallel(work, range(_WRITERS))):
        raise error


def _sidecars(
    job: Job, inputs: Inputs, brain: Brain, tissues: Tissues, measures: Measures
) -> dict[str, dict[str, Any]]:
    labels = "1 grey matter, 2 white matter, 3 CSF"
    values = tissues.fit.summary["Values"]
    fields: dict[str, dict[str, Any]] = {
        names.PREPROC: {
            "Description": "The T1w divided by the bias field",
            "SkullStripped": bool(brain.registration.stripped),
        },
        names.BIAS_FIELD: {"Description": "The multiplicative bias field", "SkullStripped": False},
        names.BRAIN_MASK: {"Description": "The brain and the CSF that lies on it", "Type": "Brain"},
        names.CEREBELLUM_MASK: {"Description": "The cerebellum, less the brainstem", "Type": "ROI"},
        names.CEREBELLUM_DSEG: {"Description": f"Inside the cerebellum: {labels}"},
        names.OUTLIERS: {"Description": "The voxels left out of the fit", "Type": "ROI"},
        names.WM_LESIONS: {
            "Description": "The WM lesions found, which count as WM",
            "Type": "Lesion",
        },
        names.ABNORMAL: {"Description": "A large region that is not normal tissue", "Type": "ROI"},
        names.MODULATED_GM: {"Description": f"GM {values}, scaled by the warp's Jacobian"},
        names.DSEG: {
            "Description": labels,
            "Model": job.settings.model.to_dict(),
            "Channels": list(inputs.channels),
            "Fit": tissues.fit.summary,
            "Flags": listed_flags(measures),
        },
    }
    for tissue, tail in (*names.PROBSEG.items(), *names.TEMPLATE_PROBSEG.items()):
        fields[tail] = {"Description": f"{tissue.name} {values}"}
    common: dict[str, Any] = {"FormatVersion": FORMAT_VERSION}
    if job.scan.folder:
        raw = (job.scan.t1w, *job.scan.channels.values())
        common["Sources"] = [f"bids:raw:{job.scan.folder}/{path.name}" for path in raw]
    return {tail: common | own for tail, own in fields.items()}
