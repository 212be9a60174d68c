"""Harden and damage whole heads, and see that none passes with wrong volumes. Prints a TSV.

python -m benchmarks.verdicts HEAD... [--coil RAW EVEN] [--only NAME...]
"""

import argparse
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.running.whole_runs import Run, run, side_by_side
from benchmarks.scoring.scores import dice
from benchmarks.simulated import coils
from benchmarks.simulated.artefacts import DAMAGE
from benchmarks.simulated.hard_heads import HARDENINGS, HardHead, under
from bids_mrfseg.images import read_scan
from bids_mrfseg.images.interpolation import regrid
from bids_mrfseg.measures.verdict import PASS
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import Volume

_WRONG_PERCENT = 3.0

Change = Callable[[Volume, np.ndarray], HardHead]


@dataclass(frozen=True)
class Row:
    head: str
    change: str
    errors: list[float]  # of GM and WM, in per cent of the clean head's
    mask: float  # Dice with the clean head's
    lost: float  # the clean head's tissue outside the mask, in per cent
    motion: float | None
    verdict: str
    flags: list[str]

    @property
    def is_wrong(self) -> bool:
        return max(map(abs, self.errors)) > _WRONG_PERCENT

    def __str__(self) -> str:
        numbers = (*(f"{e:+.1f}" for e in self.errors), f"{self.mask:.3f}", f"{self.lost:.2f}")
        cells = (self.head, self.change, *numbers, self.motion, self.verdict, ",".join(self.flags))
        return "\t".join(map(str, cells))


def _damaged(name: str, t1w: Volume, mask: np.ndarray) -> HardHead:
    return HardHead(Volume(DAMAGE[name](t1w, mask), t1w.affine), t1w.affine)


def _clean(path: Path) -> Run:
    found = run(read_scan(path).volume)
    nothing = np.empty(0)  # each task gets a copy, and needs only the labels
    return replace(found, fit=replace(found.fit, fractions=nothing, bias=nothing))


def _row(task: tuple[Path, Run, str, Change]) -> Row:
    path, clean, name, change = task
    t1w = read_scan(path).volume
    head = change(t1w, clean.mask)
    found = run(head.t1w)
    in_place = Volume(found.mask, head.true_affine)
    scale = in_place.voxel_ml / head.t1w.voxel_ml
    errors = [
        100 * (scale * found.volumes["brain", t] / clean.volumes["brain", t] - 1)
        for t in ("GM", "WM")
    ]
    mask = regrid(in_place, t1w.affine, t1w.data.shape, outside=0) > 0.5
    lost = 100 * float(np.mean(~mask[clean.mask & (clean.labels != Tissue.CSF)]))
    head_name, motion = path.name.split("_T1w")[0], found.measures["motion"]
    return Row(
        head_name, name, errors, dice(mask, clean.mask), lost, motion, found.verdict, found.flags
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("heads", nargs="+", type=Path)
    parser.add_argument(
        "--coil", nargs=2, type=Path, help="one acquisition without and with the coil's correction"
    )
    parser.add_argument("--only", nargs="+", metavar="NAME")
    options = parser.parse_args()
    changes: dict[str, Change] = {n: c for n, c in HARDENINGS.items() if n != "plain"}
    if options.coil:
        (pattern,) = side_by_side(coils.measured_pattern, [options.coil])
        changes["measured_coil"] = partial(under, coils.measured, pattern=pattern)
    changes |= {name: partial(_damaged, name) for name in DAMAGE}
    tasks = [
        (path, clean, name, changes[name])
        for path, clean in zip(options.heads, side_by_side(_clean, options.heads), strict=True)
        for name in options.only or changes
    ]
    print("head", "change", "GM%", "WM%", "mask", "lost%", "motion", "verdict", "flags", sep="\t")
    counts: Counter[tuple[bool, bool]] = Counter()
    for row in side_by_side(_row, tasks):
        print(row, flush=True)
        counts[row.is_wrong, row.verdict == PASS] += 1
    for is_wrong, words in ((True, "over"), (False, "within")):
        total = counts[is_wrong, True] + counts[is_wrong, False]
        print(f"# {total} are {words} {_WRONG_PERCENT:g}%, of which {counts[is_wrong, True]} pass")


if __name__ == "__main__":
    main()
