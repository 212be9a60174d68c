"""Score SAMSEG beside a finished run of ours, for tissues and structures, and print Markdown.

python -m benchmarks.samseg DATASET OUTPUT_DIR CACHE RUN_SAMSEG [--scans N]

RUN_SAMSEG is that command, in an environment with samseg==0.4a0. CACHE keeps its labels.
"""

import os
import subprocess
import tempfile
from pathlib import Path

import nibabel
import numpy as np

from benchmarks.cache import remembered
from benchmarks.scans import Case
from bids_mrfseg.images import read_labels


def samseg_labels(command: Path, cache: Path, case: Case) -> tuple[np.ndarray, float]:
    """Its labels, by FreeSurfer's numbers, and the CPU seconds that they took on one thread."""

    def run() -> tuple[np.ndarray, float]:
        with tempfile.TemporaryDirectory() as folder:
            before = sum(os.times()[2:4])
            arguments = ["--input", case.path, "--output", folder, "--threads", "1"]
            subprocess.run([command, *arguments], check=True, stdout=subprocess.DEVNULL)
            seconds = sum(os.times()[2:4]) - before
            image = nibabel.load(Path(folder, "seg.mgz"))
            path = Path(folder, "seg.nii")
            nibabel.Nifti1Image(np.asarray(image.dataobj, np.int16), image.affine).to_filename(path)
            return read_labels(path, case.scan).astype(np.int16), seconds

    return remembered(cache / "peers", case, "SAMSEG", run)
