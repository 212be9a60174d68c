"""Score the lesions found in patients, and disease planted in healthy heads. Prints Markdown.

python -m benchmarks.lesions PATIENTS HEAD...

PATIENTS is a measuring set with a FLAIR and a `label-L_mask` for each scan.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.running.whole_runs import Run, run, side_by_side
from benchmarks.scoring.scans import Case, find_cases
from benchmarks.scoring.scores import dice
from benchmarks.simulated import planting
from benchmarks.simulated.hard_heads import thick_slices
from bids_mrfseg.images import read_scan
from bids_mrfseg.measures.volumes import WM_LESION
from bids_mrfseg.tissue import Tissue

_LOADS_ML = (5, 20, 50)
# The tissue whose level it has a multiple of, its volume, and its place in the brain's box.
_REGIONS = {
    "a cavity at the surface": (Tissue.CSF, 1.0, 15, (0.1, 0.5, 0.6)),
    "a grey mass": (Tissue.GM, 0.85, 30, (0.3, 0.3, 0.7)),
    "a grey mass across the midline": (Tissue.GM, 0.85, 50, (0.5, 0.8, 0.6)),
    "a bright mass": (Tissue.WM, 1.4, 20, (0.7, 0.7, 0.7)),
}
_ALONE, _FLAIR, _THICK = "T1w", "T1w, FLAIR", "T1w, FLAIR in 5 mm slices"


def _patient(task: tuple[Case, str]) -> list[str]:
    case, given = task
    flair, truth = case.channel("FLAIR"), case.lesion
    assert flair is not None and truth is not None
    if given == _THICK:
        flair = thick_slices(2, 5, flair, truth).t1w
    found = run(case.t1w) if given == _ALONE else run(case.t1w, FLAIR=flair)
    assert found.fit.lesions is not None
    volumes = (
        truth.sum() * case.t1w.voxel_ml,
        found.volumes[WM_LESION],
        found.volumes["brain", "GM"],
    )
    shares = (dice(found.fit.lesions, truth), np.mean(found.labels[truth] == Tissue.GM))
    return [case.stem, given, *(f"{ml:.1f}" for ml in volumes), *(f"{x:.2f}" for x in shares)]


def _healthy(path: Path) -> Run:
    return run(read_scan(path).volume)


def _planted(task: tuple[Path, Run, int | str]) -> list[str]:
    path, clean, what = task
    head = (read_scan(path).volume, clean.labels, clean.fit.bias)
    if isinstance(what, int):
        t1w, truth = planting.wm_lesions(what, *head, ~clean.cerebellum)
    else:
        tissue, factor, ml, place = _REGIONS[what]
        t1w, truth = planting.ball(factor * planting.level_of(tissue, *head), ml, place, *head)
    found = run(t1w)
    mask = found.fit.lesions if isinstance(what, int) else found.abnormal
    change = 100 * (found.volumes["brain", "GM"] / clean.volumes["brain", "GM"] - 1)
    name = f"{what} ml of WM lesions" if isinstance(what, int) else f"{what}, {ml} ml"
    overlap = "" if mask is None else f"{dice(mask, truth):.2f}"
    return [path.name.split("_T1w")[0], name, f"{change:+.2f}", overlap, ", ".join(found.flags)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patients", type=Path)
    parser.add_argument("heads", nargs="+", type=Path)
    options = parser.parse_args()
    patients = [
        (Case(case.dataset, case.stem, case.path), given)
        for case in find_cases(options.patients)
        for given in (_ALONE, _FLAIR, _THICK)
        if given != _THICK or max(case.t1w.spacing) < 2
    ]
    print("| scan | given | true ml | found ml | GM ml | Dice | called GM |\n|" + "---|" * 7)
    for cells in side_by_side(_patient, patients):
        print("|", " | ".join(cells), "|", flush=True)
    healthy = zip(options.heads, side_by_side(_healthy, options.heads), strict=True)
    tasks = [(*pair, what) for pair in healthy for what in (*_LOADS_ML, *_REGIONS)]
    print("\n| head | planted | GM, % | Dice | flags |\n|" + "---|" * 5)
    for cells in side_by_side(_planted, tasks):
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
