"""The group's mean of each tissue map in template space."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_mrfseg.dataset.derivatives import TEMPLATE
from bids_mrfseg.dataset.records import FORMAT_VERSION
from bids_mrfseg.errors import BadDataError, MrfsegError
from bids_mrfseg.files.text import some_of, write_json
from bids_mrfseg.group.rows import ScanRow
from bids_mrfseg.images import read_map, write_volume
from bids_mrfseg.volume import Volume

logger = logging.getLogger(__name__)


def write_means(output_dir: Path, rows: Sequence[ScanRow]) -> list[str]:
    """Write a mean for each kind of map that any scan has, and return the warnings."""
    sources = defaultdict(list)
    for row in rows:
        for source in row.template_maps:
            tail = Path(source).name.removeprefix(f"{row.scan.stem}_").removesuffix(".nii.gz")
            sources[f"group_{tail}"].append(source)
    # A mean left from an earlier run would pass for that of this table's scans.
    for earlier in output_dir.glob(f"group_space-{TEMPLATE}_*_probseg.*"):
        if earlier.name.endswith((".nii.gz", ".json")):
            earlier.unlink()

    warnings: list[str] = []
    without = [row.scan.stem for row in rows if row.is_usable and not row.template_maps]
    if sources and without:
        warnings.append(
            f"The mean maps leave out {some_of(without)}, run without --output-spaces {TEMPLATE}."
        )
    for name, paths in sources.items():
        logger.info("Averaging %d maps into %s.nii.gz", len(paths), name)
        mean, used, errors = _average(output_dir, paths)
        if errors:
            warnings.append(f"{name} leaves out {len(errors):,} of its maps. First: {errors[0]}")
        if mean is not None:
            write_volume(mean, output_dir / f"{name}.nii.gz", "mni")
            sidecar = {
                "FormatVersion": FORMAT_VERSION,
                "Description": "The mean of the Sources, one for each scan that is not unusable.",
                "Sources": [f"bids::{path}" for path in used],
            }
            write_json(output_dir / f"{name}.json", sidecar)
    return warnings


def _average(output_dir: Path, paths: Sequence[str]) -> tuple[Volume | None, list[str], list[str]]:
    """One map in memory at a time. Returns the mean, the paths used, and why others were not."""
    total: Volume | None = None
    used, errors = [], []
    for path in paths:
        try:
            volume = read_map(output_dir / path)
            total = total or Volume(np.zeros(volume.data.shape), volume.affine)
            if volume.data.shape != total.data.shape or not np.allclose(
                volume.affine, total.affine
            ):
                raise BadDataError(f"{path} is on another grid. Run that scan again with --force.")
        except MrfsegError as error:
            errors.append(str(error))
        else:
            np.add(total.data, volume.data, out=total.data)
            used.append(path)
    return total and Volume(total.data / len(used), total.affine), used, errors
