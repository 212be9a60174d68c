"""The cache of compiled kernels, which machines may share."""

import os
import pkgutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

import bids_mrfseg
from bids_mrfseg.compute.kernels import KERNELS, signature

PROGRAM = """
from bids_mrfseg.compute.kernels import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_hits.values()))
"""

TOGETHER = """
import logging, sys
from bids_mrfseg.compute.compiling import need_kernels
from bids_mrfseg.compute.kernels import kernel

@kernel
def double(x: int) -> int:
    return 2 * x

@kernel
def halve(x: float) -> float:
    return x / 2

logging.basicConfig(level=logging.INFO, stream=sys.stdout)
need_kernels()
print(double(21), halve(3.0))
"""


def test_processes_that_start_together_compile_each_kernel_once_and_say_so(tmp_path):
    (tmp_path / "program.py").write_text(TOGETHER)
    cache = tmp_path / "cache"

    def start():
        variables = os.environ | {"NUMBA_CACHE_DIR": str(cache), "NUMBA_DEBUG_CACHE": "1"}
        command = [sys.executable, tmp_path / "program.py"]
        return subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, text=True)

    first = "".join(process.communicate()[0] for process in [start(), start()])
    assert (first.count("data saved"), first.count("42 1.5")) == (2, 2)
    assert "Compiling" in first
    later = start().communicate()[0]
    assert "42 1.5" in later
    assert "Compiling" not in later
    assert "data saved" not in later


def test_every_kernel_declares_its_types():
    for found in pkgutil.walk_packages(bids_mrfseg.__path__, "bids_mrfseg."):
        import_module(found.name)
    assert len(KERNELS) > 10
    for kernel in KERNELS:
        assert len(signature(kernel.py_func)) == kernel.py_func.__code__.co_argcount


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


def test_no_kernel_is_called_from_compiled_code():
    """Else a first run and a run from the cache would round differently."""
    modules = pkgutil.walk_packages(bids_mrfseg.__path__, "bids_mrfseg.")
    values = (value for found in modules for value in vars(import_module(found.name)).values())
    compiled = {value for value in values if isinstance(value, Dispatcher)}
    calls = [
        (caller.__name__, callee)
        for caller in compiled
        for name in caller.py_func.__code__.co_names
        if isinstance(callee := caller.py_func.__globals__.get(name), Dispatcher)
    ]
    assert len(calls) > 10
    assert [call for call in calls if not call[1].targetoptions.get("forceinline")] == []


LATER = """
import sys
import numpy as np
from tests.compute import later_numba
exec(sys.argv[1], vars(later_numba))
from bids_mrfseg.compute.compiling import need_kernels
from bids_mrfseg.compute.kernels import Floats1, kernel
from bids_mrfseg.model.sweep.vectors import exp32, log32

@kernel
def total(values: Floats1) -> float:
    found = np.float32(0)
    for i in range(len(values)):
        found += log32(exp32(values[i]) + np.float32(1))
    return found

need_kernels()
print(repr(total(np.linspace(-5, 5, 10_001, dtype="f4"))), len(total.signatures))
"""


@pytest.fixture(scope="module")
def run_later(tmp_path_factory):
    def run(change, **variables):
        folder = tmp_path_factory.mktemp("later")
        (folder / "program.py").write_text(LATER)
        paths = os.pathsep.join([str(Path(__file__).parents[2]), os.environ["PYTHONPATH"]])
        variables |= {"NUMBA_CACHE_DIR": str(folder), "PYTHONPATH": paths}
        command = [sys.executable, folder / "program.py", change]
        done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    return run


@pytest.fixture(scope="module")
def todays_answer(run_later):
    answer = run_later("pass").stdout
    truth = np.logaddexp(0, np.linspace(-5, 5, 10_001)).sum()
    assert float(answer.split()[0]) == pytest.approx(truth, rel=1e-4)
    return answer


@pytest.mark.parametrize(
    "change",
    [
        "without_anything_private()",
        "without_modules('numba.core.event')",
        "without_attributes('compile', 'py_func')",
    ],
)
def test_without_numbas_private_names_the_answer_is_the_same(run_later, todays_answer, change):
    assert run_later(change).stdout == todays_answer


def test_kernels_are_compiled_though_numba_was_told_not_to(run_later, todays_answer):
    done = run_later("pass", NUMBA_DISABLE_JIT="1")
    assert done.stdout == todays_answer
    assert done.stderr.count("NUMBA_DISABLE_JIT is ignored") == 1
