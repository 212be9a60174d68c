"""These tests submit jobs, so they run only on the Slurm that scripts/loopback_slurm.sh starts."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness import as_nifti, write_dataset


class Slurm:
    def __init__(self):
        self.environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        }
        self.environment.pop("LOGNAME", None)  # as under cron, where nipype's plugin would crash

    def run(self, *words, **variables):
        return subprocess.run(
            list(map(str, words)),
            env=self.environment | variables,
            capture_output=True,
            text=True,
            timeout=900,
        )

    def jobs(self):
        """Slurm's own account of each job that it has seen, by id."""
        lines = self.run("scontrol", "--oneliner", "show", "job").stdout.splitlines()
        jobs = (dict(re.findall(r"(\S+?)=(\S*)", line)) for line in lines)
        return {job["JobId"]: job for job in jobs if job}

    def is_idle(self):
        queue = self.run("squeue", "--noheader")
        return queue.returncode == 0 and not queue.stdout


@pytest.fixture
def slurm():
    if "LOOPBACK_SLURM" not in os.environ:
        pytest.skip("needs Slurm: run scripts/ci/test_cluster.sh as root")
    slurm = Slurm()
    yield slurm
    slurm.run("scancel", "--partition=main")


@pytest.fixture
def dataset(slurm, adult):
    """Write a data set in which sub-2's scan is cut short."""

    def write(root, subjects):
        write_dataset(root, {f"sub-{n}_T1w": as_nifti(adult.t1w) for n in range(1, subjects + 1)})
        bad = root / "sub-2/anat/sub-2_T1w.nii.gz"
        bad.write_bytes(bad.read_bytes()[:5000])
        return root

    return write
