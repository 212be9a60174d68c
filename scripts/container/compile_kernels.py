"""Fill NUMBA_CACHE_DIR with every kernel."""

import os
import pkgutil
from importlib import import_module
from pathlib import Path

import bids_mrfseg
from bids_mrfseg.workflow.resources import given_cpus
from bids_mrfseg.workflow.startup import compile_in_parallel

if __name__ == "__main__":
    for module in pkgutil.walk_packages(bids_mrfseg.__path__, "bids_mrfseg."):
        import_module(module.name)
    compile_in_parallel(given_cpus())
    for lock in Path(os.environ["NUMBA_CACHE_DIR"]).glob("*/*.lock"):
        lock.unlink()
