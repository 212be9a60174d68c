"""Segmenting one image from Python."""

import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path

from nibabel import Nifti1Image
from threadpoolctl import threadpool_limits

from bids_mrfseg.compute.compiling import need_kernels
from bids_mrfseg.dataset import derivatives as names
from bids_mrfseg.errors import UsageError
from bids_mrfseg.files.text import plain
from bids_mrfseg.images import Source, image_like
from bids_mrfseg.measures.verdict import judge
from bids_mrfseg.model.spec import Model
from bids_mrfseg.pipeline import stages
from bids_mrfseg.pipeline.job import Settings
from bids_mrfseg.pipeline.maps import native_maps
from bids_mrfseg.pipeline.models import choose_model
from bids_mrfseg.pipeline.outputs import label_volumes


@dataclass(frozen=True, kw_only=True, repr=False)
class Segmentation:
    """What `segment` returns. Every image has the shape and the affine of the input.

    Attributes
    ----------
    dseg : 1 grey matter, 2 white matter, 3 CSF, and 0 outside the brain.
    probseg : the fractions of "GM", "WM" and "CSF", which sum to 1 in the brain mask.
    brain_mask, cerebellum_mask : 0 or 1.
    preproc : the input divided by `bias_field`.
    volumes : millilitres by region and tissue, as in ``volumes["cerebellum", "GM"]``.
    measures : quality measures by name; None where one cannot be computed.
    flags : reasons to doubt the result, from name to message. Empty if there are none.
    verdict : "pass", "review" or "unusable", which follows from the flags.
    model : the model that was run.
    wm_lesion_mask : 0 or 1; None if the model does not look for WM lesions.
    structures : structures and cortical parcels, by FreeSurfer's numbers.
    structure_volumes : their millilitres, as in ``structure_volumes["Left-Hippocampus"]``.
    brainstem_parts : the midbrain, pons, medulla and peduncles.
    brainstem_volumes : their millilitres, as in ``brainstem_volumes["Pons"]``; None for a part
        that is cut off or whose landmarks were not found.
    thickness : the cortex's, in mm, at each of its voxels.
    parcel_thickness : mm, as in ``parcel_thickness["ctx-lh-insula"]``; None for a parcel that
        could not be measured.
    """

    dseg: Nifti1Image
    probseg: dict[str, Nifti1Image]
    brain_mask: Nifti1Image
    cerebellum_mask: Nifti1Image
    preproc: Nifti1Image
    bias_field: Nifti1Image
    volumes: dict[tuple[str, str], float]
    measures: dict[str, float | None]
    flags: dict[str, str]
    model: Model
    wm_lesion_mask: Nifti1Image | None = None
    structures: Nifti1Image | None = None
    structure_volumes: dict[str, float] = field(default_factory=dict)
    brainstem_parts: Nifti1Image | None = None
    brainstem_volumes: dict[str, float | None] = field(default_factory=dict)
    thickness: Nifti1Image | None = None
    parcel_thickness: dict[str, float | None] = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        return judge(self.flags)

    def __repr__(self) -> str:
        volumes = (f"{name} {self.volumes['brain', name]:.0f} ml" for name in self.probseg)
        flags = ", ".join(self.flags) or "none"
        return f"<Segmentation: {self.verdict}; {', '.join(volumes)}; flags: {flags}>"


def segment(
    image: Source, mask: Source | None = None, model: Model | str | os.PathLike[str] = "auto"
) -> Segmentation:
    """Segment a T1w image, with or without its skull. No file is written.

    Parameters
    ----------
    image : a path or a nibabel image.
    mask : a brain mask in the image's space, which is used as it is. By default one is made.
    model : a `Model`, the name of a method, or the path of a TOML file or a dseg sidecar.

    Raises
    ------
    ValueError
        If an image or the model cannot be used.
    OSError
        If a file is missing or cannot be read.

    Warns
    -----
    UserWarning
        Once for each QC flag.
    """
    settings = Settings(_as_model(model))
    sources = {"T1w": image} | ({} if mask is None else {"BrainMask": mask})
    with threadpool_limits(1):  # BLAS orders its sums by the number of its threads
        inputs = stages.read_inputs(settings, sources)
        need_kernels()
        brain = stages.mask_brain(inputs, stages.register_atlas(settings, inputs))
        regions = stages.mask_cerebellum(inputs, brain)
        tissues = stages.segment_tissues(settings, inputs, brain, regions)
        brainstem = stages.divide_brainstem(inputs, brain, tissues)
        structures = stages.name_structures(inputs, regions, tissues, brainstem)
        thickness = stages.measure_cortex(inputs, tissues, structures)
        measures = stages.measure(inputs, brain, regions, tissues)
    for flag in measures.flags:
        warnings.warn(f"{inputs.scan.name}: {flag.message} ({flag.name})", stacklevel=2)
    maps = native_maps(inputs, brain, tissues)

    def made(tail: str) -> Nifti1Image:
        return image_like(maps[tail](), inputs.scan)

    return Segmentation(
        dseg=made(names.DSEG),
        probseg={tissue.name: made(tail) for tissue, tail in names.PROBSEG.items()},
        brain_mask=made(names.BRAIN_MASK),
        cerebellum_mask=made(names.CEREBELLUM_MASK),
        preproc=made(names.PREPROC),
        bias_field=made(names.BIAS_FIELD),
        volumes={(row.region, row.tissue): float(row.volume_ml) for row in measures.volumes},
        measures=measures.quality,
        flags={flag.name: flag.message for flag in measures.flags},
        model=settings.model,
        wm_lesion_mask=made(names.WM_LESIONS) if names.WM_LESIONS in maps else None,
        structures=image_like(structures.image, inputs.scan),
        structure_volumes=label_volumes(structures),
        brainstem_parts=image_like(brainstem.labelling.image, inputs.scan),
        brainstem_volumes=plain(label_volumes(brainstem.labelling)),
        thickness=image_like(thickness.image, inputs.scan),
        parcel_thickness=plain(thickness.parcels),
    )


def _as_model(model: object) -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, str) and not Path(model).suffix:
        return choose_model(method=model)
    if isinstance(model, str | os.PathLike):
        return choose_model(path=Path(model))
    raise UsageError(f"The model is {model!r}. Give a Model, a method's name or a file's path.")
