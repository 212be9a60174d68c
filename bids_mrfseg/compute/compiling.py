"""Having every kernel ready before it is called, and compiled by one process however many run."""

import fcntl
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from bids_mrfseg.compute.kernels import KERNELS, signature

logger = logging.getLogger(__name__)


class _NotOnDiskError(Exception):
    pass


class _Refusal(event.Listener):
    """numba has no call that only loads a kernel, but it tells us before it compiles one."""

    def on_start(self, happening: event.Event) -> None:
        if happening.data["dispatcher"] in KERNELS:
            raise _NotOnDiskError

    def on_end(self, happening: event.Event) -> None:
        pass


def load_kernels() -> list[Any]:
    """Load the kernels that are on disk, and return the others."""
    with event.install_listener("numba:compile", _Refusal()), _compiler_left_alone():
        for kernel in _not_ready():
            with suppress(_NotOnDiskError):
                kernel.compile(signature(kernel.py_func))
    return _not_ready()


def say_compiling() -> None:
    logger.info("Compiling for this CPU. That takes some seconds, and is done only once.")


def need_kernels() -> None:
    if _not_ready() and load_kernels():
        say_compiling()
        compile_kernels()


def compile_kernels() -> None:
    """Processes that do this at once share the work: each takes what no other has begun."""
    longest_first = sorted(_not_ready(), key=lambda kernel: -len(kernel.__code__.co_code))
    for wait in (False, True):
        for kernel in longest_first:
            with suppress(BlockingIOError), _locked(kernel, wait):
                kernel.compile(signature(kernel.py_func))


@contextmanager
def _compiler_left_alone() -> Iterator[None]:
    """Before it reads its cache, numba imports all that it could compile. A kernel needs none."""
    context = cpu_target.target_context
    with global_compiler_lock:  # another thread may be about to compile
        context.refresh = lambda: None
        try:
            yield
        finally:
            del context.refresh


def _not_ready() -> list[Any]:
    return [kernel for kernel in KERNELS if not kernel.signatures]


@contextmanager
def _locked(kernel: Any, wait: bool) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            if folder := kernel.stats.cache_path:
                lock = stack.enter_context(Path(folder, f"{kernel.__qualname__}.lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB * (not wait))
        except BlockingIOError:
            raise
        except OSError:
            pass  # some cluster file systems have no locks; each process then compiles its own
        yield
