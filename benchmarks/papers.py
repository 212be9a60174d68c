"""Repeat the papers' experiments, and print a Markdown table of each.

python -m benchmarks.papers DATA CACHE [--only NAME...]

DATA holds the sets ibsr, oasis and phantom. CACHE keeps each result, so empty it after a change to
the code. Published figures are in brackets, and seconds are CPU time on one thread.
"""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.scoring.experiments import EXPERIMENTS, Experiment
from benchmarks.scoring.scans import find_cases
from benchmarks.scoring.scores import Scores, mean_scores
from benchmarks.scoring.trials import Bench
from bids_mrfseg.compute.threads import set_thread_count
from bids_mrfseg.labelled.overlap import paired_t_test
from bids_mrfseg.model import engine
from bids_mrfseg.model.problem import Problem
from bids_mrfseg.model.spec import Model

_DECIMALS = {"beta": 2, "PLIC": 0, "seconds": 1, "components": 1, "vol_err%": 1, "mean_error%": 1}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    arguments = parser.parse_args()
    set_thread_count(1)
    threadpool_limits(1)
    _compile_kernels()
    for name in arguments.only:
        lines = _report(EXPERIMENTS[name], arguments.data, Bench(arguments.cache))
        print(*lines, "", sep="\n", flush=True)


def _compile_kernels() -> None:
    """So that no trial is charged for it."""
    image = np.random.default_rng(0).random((8, 8, 8), np.float32)
    model = Model.named("graphcut", bias="volume", max_iterations=1)
    engine.fit(Problem((image,), image > 0, (1, 1, 1)), model)


def _report(experiment: Experiment, data: Path, bench: Bench) -> Iterator[str]:
    cases = find_cases(data / experiment.dataset)[experiment.scans or slice(None)]
    stems = [case.stem for case in cases]
    results: list[list[Scores]] = [[] for _ in experiment.rows]
    while cases:
        case = cases.pop(0)
        for row, scores in zip(experiment.rows, results, strict=True):
            scores.append(bench.scores(case, row.trial))

    yield f"## {experiment.title}\n\n{experiment.dataset}: {', '.join(stems)}\n"
    header = ["", *experiment.columns, *["p"] * bool(experiment.tested), "converged"]
    yield _line(header)
    yield "|---" * len(header) + "|"
    for row, scores in zip(experiment.rows, results, strict=True):
        means, published = (
            mean_scores(scores),
            dict(zip(experiment.columns, row.published, strict=False)),
        )
        cells = [_cell(name, means[name], published.get(name)) for name in experiment.columns]
        if tested := experiment.tested:
            _, p = paired_t_test(
                [a[tested] - b[tested] for a, b in zip(scores, results[0], strict=True)]
            )
            cells.append("" if math.isnan(p) else f"{p:.3f}" if p >= 0.001 else "< 0.001")
        converged = sum(score["Converged"] for score in scores)
        yield _line([row.name, *cells, f"{converged:.0f} of {len(scores)}"])


def _cell(column: str, ours: float, published: float | None) -> str:
    style = f",.{_DECIMALS.get(column, 3)}f"
    return format(ours, style) + ("" if published is None else f" ({published:{style}})")


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    main()
