"""Fill NUMBA_CACHE_DIR with every kernel."""

from bids_mrfseg.workflow.processes import compile_in_parallel, preload
from bids_mrfseg.workflow.resources import given_cpus

if __name__ == "__main__":
    preload()
    compile_in_parallel(given_cpus())
