"""Compiled loops, and the threads that run them.

Kernels release the GIL and run on Python threads. Beside numba's own `parallel=True` this compiles
several times faster, survives a fork, and leaves the order of every sum in our hands.
"""

import os
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import local
from typing import Any, TypeVar

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core.codegen import get_host_cpu_features

from bids_mrfseg._version import __version__

Item = TypeVar("Item")
Result = TypeVar("Result")

# Every fast-math licence but those that assume no NaN and no infinity.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
}

_thread_count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
_this_thread = local()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function at its first call, and keep the code on disk where that is possible.

    A kernel calls only `inline` functions, never another kernel. That one would be compiled twice,
    alone and into its caller, with its sums in different orders; and a first run would use the one
    copy, and a run from the cache the other.
    """
    function.__qualname__ += f"_{_target()}"  # numba names its cache files by this
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder that it can write
        return numba.njit(**_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into the kernels that call it, so that their loops vectorise."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def set_thread_count(count: int) -> None:
    global _thread_count
    _thread_count = count


def thread_count() -> int:
    return _thread_count or 1


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over the items on the allowed threads. Results keep the items' order."""
    if thread_count() == 1 or getattr(_this_thread, "in_pool", False):
        return [function(item) for item in items]
    return list(_pool(os.getpid(), thread_count()).map(function, items))


def over_ranges(function: Callable[[int, int], Result], size: int, pieces: int = 8) -> list[Result]:
    """Call `function(start, stop)` on pieces of `range(size)`.

    The pieces do not depend on the number of threads, so neither does a sum of the results.
    """
    step = max(-(-size // pieces), 1)
    return in_parallel(lambda start: function(start, min(start + step, size)), range(0, size, step))


@cache
def _target() -> str:
    """A name for this release on this kind of CPU.

    numba does not lock its cache, so two CPUs that filled the same files at once, on a cluster's
    shared disk, could each be left with the other's code.
    """
    settings = vars(numba.config)
    name, features = settings["CPU_NAME"] or get_host_cpu_name(), settings["CPU_FEATURES"]
    if features is None:
        features = get_host_cpu_features()
    return f"{zlib.crc32(f'{__version__} {name} {features}'.encode()):08x}"


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits a pool but not its threads.
    return ThreadPoolExecutor(
        threads, initializer=setattr, initargs=(_this_thread, "in_pool", True)
    )
