"""What a run does once, before its scans' processes start."""

import gc
from contextlib import ExitStack, suppress
from functools import cache
from importlib import import_module

from bids_mrfseg.workflow.processes import aside

_COMPILERS = 3  # one kernel takes a third of the time


@cache
def preload() -> None:
    """Import, and load the kernels, before any fork, so that no child has to."""
    gc.disable()  # imports make little garbage, and looking for it takes a fifth of their time
    try:
        import_module("bids_mrfseg.workflow.worker")
        import_module("bids_mrfseg.compute.compiling").load_kernels()
    finally:
        gc.freeze()  # or the children's collections would copy every shared page
        gc.enable()


def compile_in_parallel(cpus: int) -> None:
    """Compile what is not on disk, in children that take the compiler's memory with them."""
    from bids_mrfseg.compute.compiling import load_kernels, need_kernels, say_compiling

    if not load_kernels():
        return
    say_compiling()
    with ExitStack() as stack:
        for result in [stack.enter_context(aside(_compile)) for _ in range(min(cpus, _COMPILERS))]:
            result()
    need_kernels()


def _compile() -> None:
    preload()
    gc.disable()
    with suppress(OSError):  # the parent then meets the same, and says so
        import_module("bids_mrfseg.compute.compiling").compile_kernels()
