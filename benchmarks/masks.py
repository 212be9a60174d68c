"""Score the brain and cerebellum masks on whole heads, plain and hardened. Prints a TSV.

python -m benchmarks.masks DATA/phantom DATA/omega [--heads plain cropped] [--tissues]
"""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.scoring.scans import Case, find_cases
from benchmarks.scoring.scores import Scores, score
from benchmarks.simulated.hard_heads import HARDENINGS, HardHead
from bids_mrfseg.anatomy.abnormal import with_abnormal
from bids_mrfseg.anatomy.brain import Brain, find_brain
from bids_mrfseg.anatomy.cerebellum import find_regions
from bids_mrfseg.anatomy.priors import tissue_priors
from bids_mrfseg.compute.threads import set_thread_count
from bids_mrfseg.images.interpolation import regrid
from bids_mrfseg.model.engine import fit
from bids_mrfseg.model.problem import Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.registration.register import register
from bids_mrfseg.registration.resampling import places_in_atlas
from bids_mrfseg.tissue import CEREBELLUM, Tissue
from bids_mrfseg.volume import Volume

MASK_COLUMNS = ("mask", "lost%", "leak_ml", "icv%", "affine_fit", "registration_fit", "cpu_s")
TISSUE_COLUMNS = ("GM", "WM", "CBM", "GM_change", "WM_change")


def find_masks(t1w: Volume, given: np.ndarray | None) -> tuple[Brain, np.ndarray, list[str]]:
    brain = with_abnormal(find_brain(t1w, register(t1w, brain_mask=given), brain_mask=given), t1w)
    regions = find_regions(t1w, brain)
    flags = [flag.name for flag in (*brain.registration.flags, *brain.flags, *regions.flags)]
    return brain, np.isin(regions.labels, CEREBELLUM), flags


def segment(t1w: Volume, brain: Brain, cerebellum: np.ndarray) -> np.ndarray:
    places = places_in_atlas(brain.registration, t1w, brain.mask)
    priors = tissue_priors(places, brain.mask, brain.not_brain, brain.abnormal)
    return fit(Problem((t1w.data,), brain.mask, t1w.spacing, priors, cerebellum), Model()).labels


def score_head(case: Case, head: HardHead, tissues: bool) -> tuple[Scores, list[str]]:
    """Results go back to the case's own grid to be scored."""

    def share(array: np.ndarray) -> np.ndarray:
        return regrid(Volume(array, head.true_affine), case.t1w.affine, case.mask.shape, outside=0)

    def segmented(brain: Brain, cerebellum: np.ndarray) -> np.ndarray:
        labels = segment(head.t1w, brain, cerebellum)
        shares = np.array([share(labels == tissue) for tissue in Tissue])
        return (shares.argmax(axis=0) + 1) * (shares.sum(axis=0) > 0.5)

    started = time.process_time()
    brain, cerebellum, flags = find_masks(head.t1w, None)
    seconds = time.process_time() - started
    labels = segmented(brain, cerebellum) if tissues else case.truth
    scores = score(case, labels, mask=share(brain.mask) > 0.5, cerebellum=share(cerebellum) > 0.5)
    true_voxel_ml = Volume(head.t1w.data, head.true_affine).voxel_ml
    intracranial_ml = brain.intracranial_ml * true_voxel_ml / head.t1w.voxel_ml
    scores["icv%"] = 100 * (intracranial_ml / (case.mask.sum() * case.t1w.voxel_ml) - 1)
    if tissues:
        true_mask = Volume(case.mask, case.t1w.affine)
        given = regrid(true_mask, head.true_affine, brain.mask.shape, outside=0) > 0.5
        with_mask = score(case, segmented(*find_masks(head.t1w, given)[:2]))
        scores |= {f"{name}_change": scores[name] - with_mask[name] for name in ("GM", "WM")}
    return scores | brain.measures | {"cpu_s": seconds}, flags


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", nargs="+", type=Path)
    parser.add_argument("--heads", nargs="+", choices=HARDENINGS, default=list(HARDENINGS))
    parser.add_argument("--scans", nargs="+", default=[""], help="parts of the scans' names")
    parser.add_argument(
        "--tissues", action="store_true", help="segment too, with the mask found and with it given"
    )
    options = parser.parse_args()
    set_thread_count(1)
    columns = MASK_COLUMNS + TISSUE_COLUMNS * options.tissues
    print("scan", "head", *columns, "flags", sep="\t")
    for dataset in options.datasets:
        for case in find_cases(dataset):
            for name in options.heads if any(part in case.stem for part in options.scans) else ():
                head = HARDENINGS[name](case.t1w, case.mask)
                scores, flags = score_head(case, head, options.tissues)
                cells = (f"{scores.get(column, np.nan):.3f}" for column in columns)
                print(case.stem, name, *cells, ",".join(flags), sep="\t", flush=True)


if __name__ == "__main__":
    main()
