"""The engine's inner loop: its time, the time that memory alone would take, and its assembly."""

import re
import time
from statistics import median

import numba
import numpy as np

from bids_mrfseg.compute.threads import set_thread_count
from bids_mrfseg.model.inference import update
from bids_mrfseg.model.loop import Estimate, first_sweep, iterate
from bids_mrfseg.model.posteriors import prepare
from bids_mrfseg.model.problem import Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.model.sweep import kernel as sweep

_ITERATIONS = 20
# Six neighbours' indices, the value, its weight, and three shares both read and written.
_BYTES_PER_SITE = 4 * (6 + 1 + 1 + 2 * 3)
_VECTOR_FLOOR = r"vroundps.*[yz]mm|vrndscaleps|frintm\.?\s*(v\d+\.)?4s"  # which only our exp takes
_VECTOR_ARITHMETIC = r"v(fmadd\d+|mul)ps.*[yz]mm|(fmla|fmul).*4s"


def iteration_seconds(problem: Problem, method: str, threads: int) -> float:
    """A whole iteration, with its M-step, once the first labels are there."""
    set_thread_count(threads)
    model, rng = (
        Model.named(method, max_iterations=_ITERATIONS, tolerance=0),
        np.random.default_rng(0),
    )
    start = prepare(problem, model, None, rng)
    field, state = first_sweep(model, start.voxels, start.estimate, start.classes.names, rng)
    began = time.perf_counter()
    iterate(model, start.voxels, Estimate(start.estimate.mixture, field, None), state, rng)
    return (time.perf_counter() - began) / _ITERATIONS


def print_sweep(problem: Problem) -> None:
    set_thread_count(1)
    model, rng = Model.named("nem"), np.random.default_rng(0)
    start = prepare(problem, model, None, rng)
    field, state = first_sweep(model, start.voxels, start.estimate, start.classes.names, rng)
    size = start.voxels.lattice.size
    source = np.ones(size * _BYTES_PER_SITE // 2, np.uint8)
    target = source.copy()
    sweeps, copies = [], []
    for _ in range(9):
        began = time.perf_counter()
        update(model.inference, start.voxels, start.estimate.mixture, field, state, rng)
        between = time.perf_counter()
        np.copyto(target, source)
        sweeps.append(between - began)
        copies.append(time.perf_counter() - between)
    ours, memory = (median(seconds) / size * 1e9 for seconds in (sweeps, copies))
    label = f"a sweep on one thread, beside moving its bytes at {_BYTES_PER_SITE / memory:.1f} GB/s"
    print(f"| {label} | {ours:.1f} ns a voxel | {memory:.1f} ns | {memory / ours:.2f} |")
    print(f"| vector instructions | {', '.join(_vectorised())} | | |")


def _vectorised() -> list[str]:
    """Compile the sweep afresh, since cached code has no assembly, and search each of its steps."""
    fresh = numba.jit(**sweep.visit.targetoptions)(sweep.visit.py_func)
    fresh.compile(sweep.visit.signatures[0])
    steps = {
        sweep._log_likelihood: _VECTOR_ARITHMETIC,
        sweep._normalise: _VECTOR_FLOOR,
        sweep._accumulate: _VECTOR_ARITHMETIC,
        fresh: _VECTOR_FLOOR,  # which holds a copy of each
    }
    return [
        f"{step.__name__}: " + ("yes" if re.search(pattern, text) else "NO")
        for step, pattern in steps.items()
        for text in ["".join(step.inspect_asm().values())]
    ]
