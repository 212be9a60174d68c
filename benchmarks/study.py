"""Time a study's statistics on generated maps.

python -m benchmarks.study FOLDER [--scans 1000]
"""

import argparse
import sys
from pathlib import Path

from benchmarks.running.processes import cost_of
from benchmarks.simulated.cohort import generate_cohort

_FORMULA = "diagnosis + age + sex + intracranial_ml"
_DIFFERENT_MAPS = 40


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scans", type=int, default=1000)
    options = parser.parse_args()
    bids_dir, output_dir = options.folder.absolute() / "bids", options.folder.absolute() / "out"
    generate_cohort(bids_dir, output_dir, options.scans, maps=_DIFFERENT_MAPS)
    program = Path(sys.executable).with_name("bids-mrfseg")
    cost = cost_of(
        [program, bids_dir, output_dir, "group", "--formula", _FORMULA, "--test", "diagnosis"]
    )
    print(f"{cost.seconds:.0f} s, {cost.cpu_seconds:.0f} CPU s, {cost.peak_gb:.2f} GB")


if __name__ == "__main__":
    main()
