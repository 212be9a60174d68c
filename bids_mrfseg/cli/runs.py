"""Running a list of jobs, and saying how they ended."""

import argparse
import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from bids_mrfseg.cli.progress import Progress
from bids_mrfseg.dataset.derivatives import make_writable
from bids_mrfseg.errors import UsageError
from bids_mrfseg.measures.verdict import PASS, VERDICTS
from bids_mrfseg.pipeline.job import Job
from bids_mrfseg.pipeline.lifecycle import Outcome, check, notice_edits
from bids_mrfseg.workflow.resources import Resources, allowed
from bids_mrfseg.workflow.startup import compile_in_parallel, preload

if TYPE_CHECKING:
    from bids_mrfseg.workflow.plugin import Plugin

logger = logging.getLogger(__name__)


def run_jobs(
    jobs: Sequence[Job],
    arguments: argparse.Namespace,
    refused: Sequence[Outcome] = (),
    *,
    plugin: "Plugin | None" = None,
    reports_only: bool = False,
    stop_on_failure: bool = False,
) -> int:
    with Progress(len(jobs) + len(refused)) as progress:
        for outcome in refused:
            progress.ended(outcome)
        waiting: dict[str, list[Job]] = {"complete_scan": [], "report_scan": [], "segment_scan": []}
        for job in jobs:
            if reports_only:
                waiting["report_scan"].append(job)
                continue
            notice_edits(job)  # before any work, so that an edit which cannot be kept stops the run
            if not (settled := check(job)):
                waiting["segment_scan"].append(job)
            elif settled.is_lacking:
                waiting["complete_scan"].append(job)
            else:
                progress.ended(settled)
        for task, own in waiting.items():
            if own and not (stop_on_failure and exit_code(progress.outcomes)):
                _run(task, own, arguments, progress, plugin, stop_on_failure)
    _summarise(jobs, progress)
    return exit_code(progress.outcomes)


def list_jobs(jobs: Sequence[Job], refused: Sequence[Outcome]) -> int:
    """Say what a run would do."""
    outcomes = list(refused)
    for job in jobs:
        outcome = check(job) or Outcome(job.scan.stem)
        outcomes.append(outcome)
        notice_edits(job, dry_run=True)
        is_done = outcome.skipped and not outcome.is_lacking
        action = "refuse" if outcome.failure else "skip" if is_done else "run"
        print(action, job.scan.stem, *job.scan.by_role.values(), sep="\t")
        for name in job.settings.channels:
            if name not in job.scan.channels:
                logger.warning("%s has no %s.", job.scan.stem, name)
        for flag in job.scan.flags:
            logger.warning("%s: %s", job.scan.stem, flag.message)
    for outcome in outcomes:
        if outcome.failure:
            logger.error("%s", outcome.failure.message)
    return exit_code(outcomes)


def exit_code(outcomes: Sequence[Outcome]) -> int:
    return one_code({outcome.failure.exit_code for outcome in outcomes if outcome.failure})


def one_code(codes: set[int]) -> int:
    """That of the failures if they are all of one kind, and 1 for a mix."""
    failures = codes - {0}
    return failures.pop() if len(failures) == 1 else int(bool(failures))


def _run(
    task: str,
    jobs: list[Job],
    arguments: argparse.Namespace,
    progress: Progress,
    plugin: "Plugin | None",
    stop_on_failure: bool,
) -> None:
    preload()
    from bids_mrfseg.workflow import worker
    from bids_mrfseg.workflow.local import run_locally
    from bids_mrfseg.workflow.plugin import run_with_plugin

    with _work_dir(arguments.work_dir) as work_dir:
        if plugin and not plugin.is_local and task == "segment_scan":
            threads = plugin_threads(arguments)
            run_with_plugin(
                jobs, plugin, threads, work_dir, progress, stop_on_failure=stop_on_failure
            )
            return
        resources = local_resources(arguments, plugin)
        compile_in_parallel(resources.cpus)
        run_locally(
            jobs,
            resources,
            work_dir,
            progress,
            stop_on_failure=stop_on_failure,
            task=getattr(worker, task),
        )


def plugin_threads(arguments: argparse.Namespace) -> int:
    return int(min(filter(None, (arguments.omp_nthreads, arguments.nprocs)), default=1))


def local_resources(arguments: argparse.Namespace, plugin: "Plugin | None") -> Resources:
    nprocs, memory_gb = arguments.nprocs, arguments.mem_gb
    if plugin and plugin.is_local:
        nprocs = 1 if plugin.name == "Linear" else nprocs or plugin.arguments.get("n_procs")
        memory_gb = memory_gb or plugin.arguments.get("memory_gb")
        if not isinstance(nprocs, int | None) or not isinstance(memory_gb, int | float | None):
            raise UsageError(f"{arguments.use_plugin} must give n_procs and memory_gb as numbers.")
    return allowed(nprocs and max(nprocs, 1), arguments.omp_nthreads, memory_gb)


@contextmanager
def _work_dir(given: Path | None) -> Iterator[Path]:
    if given:
        make_writable(given)
        yield given
    else:
        with tempfile.TemporaryDirectory(prefix="bids-mrfseg-", ignore_cleanup_errors=True) as name:
            yield Path(name).absolute()


def _summarise(jobs: Sequence[Job], progress: Progress) -> None:
    outcomes = progress.outcomes
    failed = [outcome.stem for outcome in outcomes if outcome.failure]
    skipped = sum(outcome.skipped for outcome in outcomes)
    counts = {
        "done": len(outcomes) - len(failed) - skipped,
        "of them with QC flags": sum(bool(outcome.flags) for outcome in outcomes),
        "already done": skipped,
        "not run": progress.total - len(outcomes),
        f"failed ({_some(failed)})": len(failed),
    }
    judged = {verdict: [o.stem for o in outcomes if o.verdict == verdict] for verdict in VERDICTS}
    if parts := [
        f"{len(stems)} {verdict}" + f" ({_some(stems)})" * (verdict != PASS)
        for verdict, stems in judged.items()
        if stems
    ]:
        print(f"Verdicts: {', '.join(parts)}.")
    print("Scans: " + ", ".join(f"{count} {what}" for what, count in counts.items() if count) + ".")
    if len(jobs) == 1 and jobs[0].outputs.report.exists():
        print(f"Report: {jobs[0].outputs.report}")
    elif len(outcomes) > len(failed):
        print(f"Reports: {jobs[0].output_dir / '*_T1w.html'}")


def _some(stems: Sequence[str]) -> str:
    return ", ".join(stems[:5]) + ", …" * (len(stems) > 5)
