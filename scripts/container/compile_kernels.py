"""Fill NUMBA_CACHE_DIR by segmenting one coarse head, in ways that reach every kernel."""

import subprocess
import sys
import tempfile
from pathlib import Path

from bids_mrfseg.demo.heads import synthetic_head
from bids_mrfseg.images import write_volume
from bids_mrfseg.text import write_json

RUNS = (
    ("--channels", "T2w", "--output-spaces", "MNI152NLin2009cSym"),
    ("--method", "graphcut"),
)


def main() -> None:
    command = Path(sys.executable).with_name("bids-mrfseg")
    head = synthetic_head(spacing=2.4, scale=0.9)
    with tempfile.TemporaryDirectory() as name:
        bids_dir = Path(name, "bids")
        write_json(bids_dir / "dataset_description.json", {"Name": "head", "BIDSVersion": "1.10.0"})
        write_volume(head.t1w, bids_dir / "sub-01/anat/sub-01_T1w.nii.gz")
        write_volume(head.t2w, bids_dir / "sub-01/anat/sub-01_T2w.nii.gz")
        for number, options in enumerate(RUNS):
            output_dir = Path(name, f"run{number}")
            subprocess.run([command, bids_dir, output_dir, "participant", *options], check=True)


if __name__ == "__main__":
    main()
