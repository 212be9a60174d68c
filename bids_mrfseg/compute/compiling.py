"""Having every kernel ready before it is called, and compiled by one process however many run."""

import fcntl
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from bids_mrfseg.compute.kernels import KERNELS, signature
from bids_mrfseg.compute.shortcuts import NotOnDiskError, cache_folder, only_loading

logger = logging.getLogger(__name__)


def load_kernels() -> list[Any]:
    """Load the kernels that are on disk, and return the others."""
    for kernel in _not_ready():
        with suppress(NotOnDiskError), only_loading(kernel):
            _compile(kernel)
    return _not_ready()


def say_compiling() -> None:
    logger.info("Compiling for this CPU. That takes some seconds, and is done only once.")


def need_kernels() -> None:
    if _not_ready() and load_kernels():
        say_compiling()
        compile_kernels()


def compile_kernels() -> None:
    """Processes that do this at once share the work: each takes what no other has begun."""
    longest_first = sorted(_not_ready(), key=lambda kernel: -len(kernel.py_func.__code__.co_code))
    for wait in (False, True):
        for kernel in longest_first:
            with suppress(BlockingIOError), _locked(kernel, wait):
                _compile(kernel)


def _compile(kernel: Any) -> None:
    kernel.compile(_declared(kernel))


def _not_ready() -> list[Any]:
    return [kernel for kernel in KERNELS if not kernel.signatures and _declared(kernel) is not None]


@cache
def _declared(kernel: Any) -> tuple[Any, ...] | None:
    """None if numba has lost the means to compile it ahead. Its first call will then do that."""
    with suppress(AttributeError):
        return signature(kernel.py_func) if hasattr(kernel, "compile") else None
    return None


@contextmanager
def _locked(kernel: Any, wait: bool) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            if folder := cache_folder(kernel):
                lock = stack.enter_context(Path(folder, f"{kernel.__qualname__}.lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))
        except BlockingIOError:
            raise
        except OSError:
            pass  # some cluster file systems have no locks; each process then compiles its own
        yield
