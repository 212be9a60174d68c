"""Each stage as a nipype interface. Results pass between them as files in the work folder."""

import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    traits,
)
from threadpoolctl import threadpool_limits

from bids_mrfseg.kernels import set_thread_count
from bids_mrfseg.pipeline import stages
from bids_mrfseg.pipeline.additions import label_atlases
from bids_mrfseg.pipeline.job import Job
from bids_mrfseg.pipeline.lifecycle import (
    Failure,
    failure_from,
    logging_to_file,
    record_failure,
    scan_log,
)
from bids_mrfseg.pipeline.outputs import write_outputs
from bids_mrfseg.pipeline.report import finish


@dataclass(frozen=True)
class Stage:
    function: Callable[..., Any]
    needs: tuple[str, ...]  # its arguments: earlier stages, or "job", "settings" or "seconds"
    is_threaded: bool = True


def _read(job: Job) -> stages.Inputs:
    return stages.read_inputs(job.settings, job.scan.by_role, job.scan.flags)


_RESULTS = ("job", "read", "brain_mask", "segment", "structures", "measure")
_ANATOMY = ("read", "brain_mask", "cerebellum_mask", "segment")
STAGES = {
    "read": Stage(_read, ("job",), is_threaded=False),
    "register": Stage(stages.register_atlas, ("settings", "read")),
    "brain_mask": Stage(stages.mask_brain, ("read", "register")),
    "cerebellum_mask": Stage(stages.mask_cerebellum, ("read", "brain_mask")),
    "segment": Stage(stages.segment_tissues, ("settings", "read", "brain_mask", "cerebellum_mask")),
    "structures": Stage(stages.name_structures, _ANATOMY),
    "measure": Stage(stages.measure, _ANATOMY),
    "write": Stage(write_outputs, _RESULTS),
    "atlases": Stage(label_atlases, ("job",)),
    "report": Stage(finish, (*_RESULTS, "write", "atlases", "seconds")),
}


def save(value: Any, path: Path) -> str:
    with path.open("wb") as file:
        pickle.dump(value, file, protocol=5)
    return str(path)


def _load(path: str) -> Any:
    with Path(path).open("rb") as file:
        return pickle.load(file)


class _StageInputs(BaseInterfaceInputSpec):
    stage = traits.Enum(*STAGES, mandatory=True)
    job = File(exists=True, mandatory=True)
    threads = traits.Int(1, usedefault=True)
    earlier = traits.Dict(usedefault=True, desc="the file of each earlier stage's result")
    seconds = traits.Dict(usedefault=True, desc="the time that each earlier stage took")


class _StageOutputs(TraitedSpec):
    results = traits.Dict(desc="`earlier`, with this stage's result")
    seconds = traits.Dict()


class RunStage(SimpleInterface):
    """Run one stage. It may be on another machine, so it logs and records a failure itself."""

    input_spec = _StageInputs
    output_spec = _StageOutputs
    failure: Failure | None = None

    def _run_interface(self, runtime: Any) -> Any:
        name, earlier, seconds = self.inputs.stage, self.inputs.earlier, dict(self.inputs.seconds)
        job: Job = _load(self.inputs.job)
        given = {"job": job, "settings": job.settings, "seconds": seconds}
        stage = STAGES[name]
        start = time.perf_counter()
        set_thread_count(self.inputs.threads)
        try:
            # BLAS orders its sums by the number of its threads, so it always has one.
            with logging_to_file(job), threadpool_limits(1):
                scan_log.info("%s: started on %d threads", name, self.inputs.threads)
                result = stage.function(
                    *(
                        given[need] if need in given else _load(earlier[need])
                        for need in stage.needs
                    )
                )
                # Once the record is written, a full work folder must not undo it.
                is_needed = any(name in later.needs for later in STAGES.values())
                path = save(result, Path(runtime.cwd, f"{name}.pickle")) if is_needed else result
                seconds[name] = round(time.perf_counter() - start, 2)
                scan_log.info("%s: done in %.1f s", name, seconds[name])
        except Exception as error:
            self.failure = failure_from(error, job, name)
            if self.failure.exit_code == 1:
                with logging_to_file(job):
                    scan_log.exception("%s: an unexpected error", name)
            record_failure(job, self.failure)
            raise
        self._results.update(results={**earlier, name: str(path)}, seconds=seconds)
        return runtime
