"""What the process of one scan does. It sends a stage's name, a log line or, last, an Outcome."""

import logging
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from bids_mrfseg.compute.preparing import prepare
from bids_mrfseg.compute.threads import set_thread_count, together
from bids_mrfseg.errors import MrfsegError
from bids_mrfseg.measures.verdict import verdict_of
from bids_mrfseg.pipeline import lifecycle
from bids_mrfseg.pipeline.additions import complete
from bids_mrfseg.pipeline.job import Job
from bids_mrfseg.pipeline.lifecycle import Failure, Outcome
from bids_mrfseg.pipeline.report import rebuild_report
from bids_mrfseg.workflow.graph import init_mrfseg_wf, work_folder
from bids_mrfseg.workflow.nodes import results_in_memory
from bids_mrfseg.workflow.processes import keep_freed_memory

Send = Callable[[Any], None]


def segment_scan(send: Send, job: Job, threads: int, work_dir: Path) -> None:
    _forward_logs(send)
    keep_freed_memory()
    try:
        with lifecycle.locked(job):
            # Checked again, since another run may have done the scan while this one waited.
            outcome = lifecycle.check(job) or _run_workflow(send, job, threads, work_dir)
    except MrfsegError as error:
        outcome = Outcome(job.scan.stem, lifecycle.failure_from(error, job, "check"))
    send(outcome)


def complete_scan(send: Send, job: Job, threads: int, work_dir: Path) -> None:
    """A failure here leaves the scan finished, as it was."""
    _forward_logs(send)
    set_thread_count(threads)
    try:
        with lifecycle.locked(job), threadpool_limits(1):
            send(Outcome(job.scan.stem, verdict=verdict_of(complete(job))))
    except Exception as error:
        send(Outcome(job.scan.stem, lifecycle.failure_from(error, job, "atlases")))


def report_scan(send: Send, job: Job, threads: int, work_dir: Path) -> None:
    _forward_logs(send)
    set_thread_count(threads)
    try:
        record = rebuild_report(job)
        verdict = verdict_of(record) if record["Status"] == "done" else None
        send(Outcome(job.scan.stem, verdict=verdict))
    except Exception as error:
        send(Outcome(job.scan.stem, lifecycle.failure_from(error, job, "report")))


def _run_workflow(send: Send, job: Job, threads: int, work_dir: Path) -> Outcome:
    stage = "read"
    failure: Failure | None = None

    def on_status(node: Any, status: str) -> None:
        nonlocal stage, failure
        if status == "start":
            send(stage := node.name)
        failure = failure or node.interface.failure

    try:
        _print_to(job.outputs.log)
        job = lifecycle.begin(job)
        workflow = init_mrfseg_wf([job], work_dir, threads)
        run = partial(workflow.run, plugin="Linear", plugin_args={"status_callback": on_status})
        set_thread_count(threads)
        with results_in_memory():
            together(run, *[prepare] * (threads > 1))
    except Exception as error:
        failure = failure or lifecycle.failure_from(error, job, stage)
    outcome = lifecycle.conclude(job, failure or Failure(f"{job.outputs.record} is gone.", stage))
    # Nothing is resumed from it, and a cohort's worth would fill the disk.
    shutil.rmtree(work_folder([job], work_dir), ignore_errors=True)
    return outcome


def _print_to(log: Path) -> None:
    """Catch what compiled libraries print, and the trace of a crash."""
    with suppress(OSError), log.open("ab") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)


def _forward_logs(send: Send) -> None:
    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            send((record.levelno, record.getMessage()))

    logging.raiseExceptions = False  # a log that cannot be written is no reason for a traceback
    logging.getLogger("bids_mrfseg").handlers = [Forward()]
