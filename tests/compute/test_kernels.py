"""The cache of compiled kernels, which machines may share."""

import os
import pkgutil
import subprocess
import sys
from importlib import import_module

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
