"""`mrfseg train`: an AKM library from labelled scans."""

import logging
from pathlib import Path

import numpy as np

from bids_mrfseg.dataset.library import write_library
from bids_mrfseg.errors import BadDataError, NoInputError, UsageError
from bids_mrfseg.images import read_scan
from bids_mrfseg.labelled.reading import Numbering, find_by_stem, parse_numbering, read_tissues
from bids_mrfseg.model.intensity.akm import AkmLibrary, TrainedScan
from bids_mrfseg.model.intensity.akm_training import train_scan
from bids_mrfseg.tissue import Tissue

logger = logging.getLogger(__name__)

_FEWEST_VOXELS = 100


def train(
    bids_dir: Path, labels_dir: Path, output: Path, *, labels: str | None = None
) -> AkmLibrary:
    """Fit every T1w that has a `<stem>_dseg` under `labels_dir`, and write the library."""
    numbering = parse_numbering(labels)
    if output.suffix.lower() != ".json" or output.is_dir():
        raise UsageError(f"{output} cannot be the library. Name a file that ends in .json.")
    images, segmentations = find_by_stem(bids_dir, "T1w"), find_by_stem(labels_dir, "dseg")
    stems = [stem for stem in segmentations if stem in images]
    if not stems:
        raise NoInputError(
            f"No dseg in {labels_dir} is named after a T1w in {bids_dir}. The labels of "
            f"{next(iter(images.values())).name} belong in {next(iter(images))}_dseg.nii.gz."
        )
    if spare := [stem for stem in segmentations if stem not in images]:
        logger.warning("Left out, having no T1w in %s: %s.", bids_dir, ", ".join(spare))
    scans = [_train_on(stem, images[stem], segmentations[stem], numbering) for stem in stems]
    library = AkmLibrary(tuple(scans))
    write_library(library, output)
    return library


def _train_on(
    stem: str, image: Path, segmentation: Path, numbering: Numbering | None
) -> TrainedScan:
    scan = read_scan(image)
    tissues = read_tissues(segmentation, scan, numbering)
    medians = {}
    for tissue in Tissue:
        values = scan.volume.data[tissues == tissue]
        if len(values) < _FEWEST_VOXELS:
            raise BadDataError(
                f"{segmentation} has {len(values)} voxels of {tissue.name}, and training needs "
                f"{_FEWEST_VOXELS} of each tissue. Check --labels, or take that file away."
            )
        medians[tissue] = np.median(values)
    if not medians[Tissue.CSF] < medians[Tissue.GM] < medians[Tissue.WM]:
        seen = ", ".join(f"{tissue.name} {median:g}" for tissue, median in medians.items())
        raise BadDataError(
            f"By {segmentation}, the median intensities of {image.name} are {seen}; in a T1w CSF "
            "is darkest and WM brightest. If the tissues are numbered otherwise, give --labels."
        )
    trained = train_scan(stem, scan.volume.data, tissues)
    counts = [f"{sum(c.tissue is t for c in trained.components)} {t.name}" for t in Tissue]
    logger.info("%s: %s components", stem, ", ".join(counts))
    return trained
