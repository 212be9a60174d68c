"""Time a study's statistics on generated maps, and count its false positives.

python -m benchmarks.study FOLDER [--scans 1000] [--shuffles 200]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.running.processes import cost_of
from benchmarks.simulated.cohort import generate_cohort
from bids_mrfseg.dataset.derivatives import MODULATED_GM
from bids_mrfseg.group.stats.design import build_design
from bids_mrfseg.group.stats.formula import parse_formula
from bids_mrfseg.group.stats.maps import read_territories
from bids_mrfseg.group.stats.voxels import fit_voxels

_FORMULA = "diagnosis + age + sex + intracranial_ml"
_DIFFERENT_MAPS = 40
_PERMUTATIONS = 99


def false_positives(output_dir: Path, shuffles: int) -> float:
    """The share of shuffled diagnoses for which some voxel of the cerebellum is significant."""
    paths = sorted(output_dir.glob(f"sub-*/anat/*{MODULATED_GM}.nii.gz"))[:_DIFFERENT_MAPS]
    values, random = read_territories(paths, 6.0, lambda: None)[1].values, np.random.default_rng(0)
    ages, found = random.uniform(20, 80, len(paths)), 0
    for seed in range(shuffles):
        groups = random.permutation(len(paths)) % 2
        rows = [{"group": "ab"[group], "age": age} for group, age in zip(groups, ages, strict=True)]
        design = build_design(parse_formula("group + age"), ("group",), rows)
        found += fit_voxels(values, design, 1, _PERMUTATIONS, seed, lambda: None).p.min() <= 0.05
    return found / shuffles


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scans", type=int, default=1000)
    parser.add_argument("--shuffles", type=int, default=200)
    options = parser.parse_args()
    bids_dir, output_dir = options.folder.absolute() / "bids", options.folder.absolute() / "out"
    generate_cohort(bids_dir, output_dir, options.scans, maps=_DIFFERENT_MAPS)
    program = Path(sys.executable).with_name("bids-mrfseg")
    cost = cost_of(
        [program, bids_dir, output_dir, "group", "--formula", _FORMULA, "--test", "diagnosis"]
    )
    print(f"{options.scans} scans: {cost.seconds:.0f} s, {cost.peak_gb:.2f} GB")
    with threadpool_limits(1):
        print(f"False positives at 5%: {false_positives(output_dir, options.shuffles):.1%}")


if __name__ == "__main__":
    main()
