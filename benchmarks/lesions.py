"""Score the lesions found in patients, and disease planted in healthy heads. Prints Markdown.

python -m benchmarks.lesions PATIENTS HEAD... [--tumours SET]

PATIENTS is a measuring set with a FLAIR and a `label-L_mask` for each scan. SET has a
`desc-abnormal_mask` of each whole tumour, and may lack a FLAIR.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.running.whole_runs import Run, run, side_by_side
from benchmarks.scoring.scans import Case, find_cases
from benchmarks.scoring.scores import dice
from benchmarks.simulated import planting
from benchmarks.simulated.hard_heads import thick_slices
from bids_mrfseg.images import read_scan
from bids_mrfseg.measures.volumes import ABNORMAL, WM_LESION
from bids_mrfseg.tissue import Tissue

_LOADS_ML, _SMALL_LOADS_ML = (5, 20, 50), (1, 3, 5)
_SMALL_ML = (0.01, 0.12)  # of a real lesion: balls of about 3 to 6 mm
_FOUND = 0.2  # the share of a lesion's voxels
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
    numbers = [*(f"{ml:.1f}" for ml in volumes), *(f"{x:.2f}" for x in shares)]
    small = _small_ones_found(found.fit.lesions, truth, case.t1w.voxel_ml)
    return [case.stem, given, *numbers, small, ", ".join(found.flags)]


def _small_ones_found(found: np.ndarray, truth: np.ndarray, voxel_ml: float) -> str:
    pieces = ndimage.label(truth, np.ones((3, 3, 3)))[0][truth] - 1
    sizes = np.bincount(pieces)
    small = (sizes * voxel_ml >= _SMALL_ML[0]) & (sizes * voxel_ml <= _SMALL_ML[1])
    hits = np.bincount(pieces, found[truth])[small] >= _FOUND * sizes[small]
    return f"{hits.sum()} of {len(hits)}"


def _tumour(task: tuple[Case, str]) -> list[str]:
    case, given = task
    flair, truth = case.channel("FLAIR"), case.tumour
    found = run(case.t1w, FLAIR=flair) if flair and given == _FLAIR else run(case.t1w)
    overlap = 0 if found.abnormal is None else dice(found.abnormal, truth)
    volumes = (truth.sum() * case.t1w.voxel_ml, found.volumes[ABNORMAL], found.volumes[WM_LESION])
    numbers = [*(f"{ml:.0f}" for ml in volumes), f"{overlap:.2f}"]
    return [case.stem, given, *numbers, ", ".join(found.flags)]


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


def _small(task: tuple[Path, Run, int]) -> list[tuple[str, str, bool]]:
    """For each lesion planted and each input: its width and its place, and whether it was found."""
    path, clean, ml = task
    t1w = read_scan(path).volume
    lesions = planting.small_lesions(ml, t1w, clean.labels, clean.structures)
    t1w, flair = planting.with_lesions(lesions, t1w, clean.labels, clean.fit.bias)
    return [
        (given, kind, np.take(found.fit.lesions, lesion.voxels).mean() >= _FOUND)
        for given, found in ((_ALONE, run(t1w)), (_FLAIR, run(t1w, FLAIR=flair)))
        for lesion in lesions
        for kind in (f"{lesion.width_mm} mm", lesion.place)
    ]


def _shares_of_small(healthy: list[tuple[Path, Run]]) -> dict[str, dict[str, str]]:
    hits: dict[str, dict[str, list[bool]]] = defaultdict(lambda: defaultdict(list))
    for rows in side_by_side(_small, [(*pair, ml) for pair in healthy for ml in _SMALL_LOADS_ML]):
        for given, kind, was_found in rows:
            hits[given][kind].append(was_found)
    return {
        given: {kind: f"{np.mean(kinds[kind]):.0%} of {len(kinds[kind])}" for kind in sorted(kinds)}
        for given, kinds in hits.items()
    }


def _print_table(heading: str, rows: Iterable[Iterable[str]]) -> None:
    print(f"\n| {heading} |\n|" + "---|" * (heading.count("|") + 1))
    for cells in rows:
        print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patients", type=Path)
    parser.add_argument("heads", nargs="+", type=Path)
    parser.add_argument("--tumours", type=Path)
    options = parser.parse_args()
    if options.tumours:
        tumours = [
            (case, given)
            for case in find_cases(options.tumours)
            for given in ((_ALONE, _FLAIR) if case.channel("FLAIR") else (_ALONE,))
        ]
        heading = "scan | given | true ml | found ml | WM lesions, ml | Dice | flags"
        _print_table(heading, side_by_side(_tumour, tumours))
    patients = [
        (Case(case.dataset, case.stem, case.path), given)
        for case in find_cases(options.patients)
        for given in (_ALONE, _FLAIR, _THICK)
        if given != _THICK or max(case.t1w.spacing) < 2
    ]
    heading = "scan | given | true ml | found ml | GM ml | Dice | called GM | small ones | flags"
    _print_table(heading, side_by_side(_patient, patients))
    healthy = list(zip(options.heads, side_by_side(_healthy, options.heads), strict=True))
    small = _shares_of_small(healthy)
    rows = ([given, *shares.values()] for given, shares in small.items())
    _print_table(" | ".join(["given", *small[_ALONE]]), rows)
    tasks = [(*pair, what) for pair in healthy for what in (*_LOADS_ML, *_REGIONS)]
    _print_table("head | planted | GM, % | Dice | flags", side_by_side(_planted, tasks))


if __name__ == "__main__":
    main()
