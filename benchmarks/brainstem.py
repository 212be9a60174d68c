"""How steady the parts of the brainstem are, and whether they follow atrophy. Prints Markdown.

python -m benchmarks.brainstem heads HEAD...       other protocols, a pitch and a shrunken pons
python -m benchmarks.brainstem sets DATASET...     the volumes, what is missing, and the rescans

For heads, each cell is the change in per cent, less the true one, in the head where that is
largest. A set's `derivatives/masks` are used if `--masks` is given.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations, groupby
from pathlib import Path

import nibabel
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.running.whole_runs import side_by_side
from benchmarks.scoring.scans import Case, find_cases
from benchmarks.simulated.brainstem import flattened_pons, pitched, shrunken_pons, worn_pons
from benchmarks.simulated.protocols import PROTOCOLS, resampled
from bids_mrfseg.anatomy.brainstem.names import NAMES
from bids_mrfseg.anatomy.brainstem.parts import Brainstem
from bids_mrfseg.images import read_scan
from bids_mrfseg.model.spec import Model
from bids_mrfseg.pipeline import stages
from bids_mrfseg.pipeline.job import Settings
from bids_mrfseg.volume import Volume

_PITCHED = "pitched by 20°"
# The share lost, and whether the pons keeps its length.
_SHRUNKEN = {
    f"pons {'thinned' if thinned else 'shrunk'} by {loss:.0%}": (loss, thinned)
    for thinned in (False, True)
    for loss in (0.1, 0.35)
}


@dataclass(frozen=True)
class Found:
    brainstem: Brainstem
    mask: np.ndarray

    @property
    def ml(self) -> np.ndarray:
        return np.array([row.volume_ml for row in self.brainstem.labelling.volumes])


def _find(t1w: Volume, mask: np.ndarray | None = None) -> Found:
    given = {"T1w": t1w.data} | ({} if mask is None else {"BrainMask": mask})
    sources = {role: nibabel.Nifti1Image(a.astype("f4"), t1w.affine) for role, a in given.items()}
    settings = Settings(Model())
    with threadpool_limits(1):
        inputs = stages.read_inputs(settings, sources)
        brain = stages.mask_brain(inputs, stages.register_atlas(settings, inputs))
        regions = stages.mask_cerebellum(inputs, brain)
        tissues = stages.segment_tissues(settings, inputs, brain, regions)
        found = stages.divide_brainstem(inputs, brain, tissues)
    return Found(found, tissues.mask)


def _errors(head: Path) -> dict[str, np.ndarray]:
    t1w = read_scan(head).volume
    if min(t1w.spacing) < 0.9:
        t1w = resampled((1, 1, 1), t1w, t1w.data)
    base = _find(t1w)

    def change(scan: Volume) -> np.ndarray:
        return 100 * (_find(scan).ml / base.ml - 1)

    errors = {name: change(protocol(t1w, base.mask)) for name, protocol in PROTOCOLS.items()}
    errors["2 mm voxels"] = change(resampled((2, 2, 2), t1w, base.mask))
    errors[_PITCHED] = change(pitched(t1w, 20))
    top, foot = (
        np.array(base.brainstem.landmarks[f"{end}_notch"]) for end in ("superior", "inferior")
    )
    along = (top - foot) / np.linalg.norm(top - foot)
    is_pons = np.array([name == "Pons" for name in NAMES.values()])
    for name, (loss, thinned) in _SHRUNKEN.items():
        scan = shrunken_pons(t1w, (top + foot) / 2, along if thinned else None, loss)
        errors[name] = np.where(is_pons, change(scan) + 100 * loss, np.nan)
    alone = {
        "belly flattened to half": flattened_pons(t1w, base.brainstem, 0.5),
        "surface worn by 1 mm": worn_pons(t1w, base.brainstem, 1),
    }
    is_still = np.array([name in ("Midbrain", "Medulla") for name in NAMES.values()])
    for name, (scan, loss) in alone.items():
        print(f"{head.name}: with its {name}, the pons has lost {loss:.0%}", file=sys.stderr)
        errors[name] = change(scan) + np.select([is_pons, is_still], [100 * loss, 0], np.nan)
    return errors


def _measure(task: tuple[Case, bool]) -> tuple[np.ndarray, dict[str, str]]:
    case, masked = task
    found = _find(case.t1w, case.mask if masked else None)
    return found.ml, found.brainstem.missing


def _print_row(name: str, cells: Iterable[str]) -> None:
    print(f"| {name} |", " | ".join("" if "nan" in cell else cell for cell in cells), "|")


def _report_set(dataset: Path, masked: bool) -> None:
    cases = find_cases(dataset)
    results = list(side_by_side(_measure, [(case, masked) for case in cases]))
    ml = {case.stem: volumes for case, (volumes, _) in zip(cases, results, strict=True)}
    columns = np.ma.masked_invalid(list(ml.values()))
    means, deviations = (x.filled(np.nan) for x in (columns.mean(axis=0), columns.std(axis=0)))
    _print_row(f"{dataset.name}, ml", map("{:.2f} ± {:.2f}".format, means, deviations))
    for _, group in groupby(ml, key=lambda stem: stem.partition("_")[0]):
        for first, again in combinations(group, 2):
            change = 100 * (ml[again] / ml[first] - 1)
            _print_row(f"{first} to {again}, %", map("{:+.1f}".format, change))
    for why, count in Counter(item for _, missing in results for item in missing.items()).items():
        _print_row(f"{count} of {len(cases)} lack the {why[0]}: {why[1]}", [])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("heads", "sets"))
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--masks", action="store_true")
    options = parser.parse_args()
    _print_row("", NAMES.values())
    _print_row("---", ["---"] * len(NAMES))
    if options.kind == "sets":
        for dataset in options.paths:
            _report_set(dataset, options.masks)
        return
    heads = list(side_by_side(_errors, options.paths))
    for name in heads[0]:
        errors = np.array([head[name] for head in heads])
        worst = np.take_along_axis(errors, np.abs(errors).argmax(axis=0)[None], axis=0)[0]
        _print_row(name, map("{:+.1f}".format, worst))


if __name__ == "__main__":
    main()
