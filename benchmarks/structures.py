"""Score the structures of a finished run, and their difference between sessions. Prints Markdown.

python -m benchmarks.structures DATASET OUTPUT_DIR

The set's reference has a `desc-structures_dseg`, with FreeSurfer's numbers.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.running.whole_runs import side_by_side
from benchmarks.scoring.scans import Case, find_cases
from bids_mrfseg.anatomy.structures.names import PARTS
from bids_mrfseg.dataset.derivatives import STRUCTURES, ScanOutputs
from bids_mrfseg.dataset.records import read_record, record_path
from bids_mrfseg.images import read_labels
from bids_mrfseg.reports.labels import left_beside_right


def _dices(task: tuple[Case, Path]) -> dict[str, float]:
    """By name, for each label that the reference has."""
    case, output_dir = task
    outputs = ScanOutputs(output_dir, str(case.path.parent.relative_to(case.dataset)), case.stem)
    ours, theirs = read_labels(outputs.labels(STRUCTURES).image, case.scan), case.structures
    size = max(ours.max(), theirs.max()) + 1
    a, b, both = (
        np.bincount(x.ravel(), minlength=size) for x in (ours, theirs, ours[ours == theirs])
    )
    named = [item for part in PARTS for item in part.names.items()]
    return {name: 2 * both[n] / (a[n] + b[n]) for n, name in named if b[n]}


def _by_structure(tables: list[dict[str, float]]) -> dict[str, float]:
    """The mean over the tables and the sides."""
    values = defaultdict(list)
    for pair in (pair for table in tables for pair in left_beside_right(table)):
        values[pair.name] += [x for x in (pair.left, pair.right, pair.whole) if x is not None]
    return {name: float(np.mean(own)) for name, own in values.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path)
    parser.add_argument("output_dir", type=Path)
    options = parser.parse_args()
    cases = find_cases(options.dataset)
    dices = _by_structure(list(side_by_side(_dices, [(c, options.output_dir) for c in cases])))
    labels = {c.stem: read_record(record_path(options.output_dir, c.stem))["Labels"] for c in cases}
    pairs = [(labels[s], labels[s.replace("ses-1", "ses-2")]) for s in labels if "ses-1" in s]
    for atlas in labels[cases[0].stem]:
        volumes = _by_structure([own[atlas]["Volumes"] for own in labels.values()])
        visits = [[visit[atlas]["Volumes"] for visit in pair] for pair in pairs]
        rescans = _by_structure(
            [{n: 200 * abs(a[n] - b[n]) / (a[n] + b[n] or 1) for n in a} for a, b in visits]
        )
        print(f"\n| {atlas} | ml | Dice | rescan, % |\n|---|---|---|---|")
        for name, ml in volumes.items():
            overlap = f"{dices[name]:.2f}" if name in dices else ""
            print(f"| {name} | {ml:.2f} | {overlap} | {rescans.get(name, np.nan):.1f} |")


if __name__ == "__main__":
    main()
