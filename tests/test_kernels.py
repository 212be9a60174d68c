"""The cache of compiled kernels, which machines may share."""

import os
import subprocess
import sys

PROGRAM = """
from bids_mrfseg.kernels import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""


def test_each_kind_of_cpu_has_cache_files_of_its_own(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    def run(**variables):
        clean = {name: value for name, value in os.environ.items() if "NUMBA_" not in name}
        variables["NUMBA_CACHE_DIR"] = str(tmp_path / "cache")
        command = [sys.executable, tmp_path / "program.py"]
        return subprocess.check_output(command, env=clean | variables, text=True).split()

    assert run() == ["42", "0"]
    assert run(NUMBA_CPU_NAME="generic") == ["42", "0"]
    assert run() == ["42", "1"]
    assert len(list(tmp_path.glob("cache/*/*.nbi"))) == 2
