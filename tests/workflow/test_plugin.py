"""`--use-plugin`, against scripts that stand in for Slurm's commands."""

import os
import re
import signal

import pytest

from bids_mrfseg.workflow.graph import init_scan_wf
from bids_mrfseg.workflow.plugin import Plugin
from tests.harness import as_nifti, record, wait_until, write_dataset

# sub-1's job runs at once, and any other is accepted and then vanishes, as if killed.
SBATCH = """
echo "$@" >> {folder}/submitted
for script; do :; done
case $script in *scan0_sub-1*) sh $script > /dev/null 2>&1;; esac
echo Submitted batch job $$
"""


@pytest.fixture
def submit(adult, start, tmp_path):
    raw = write_dataset(tmp_path / "raw", {f"sub-{n}_T1w": as_nifti(adult.t1w) for n in (1, 2)})
    (raw / "sub-1/anat/sub-1_T1w.nii.gz").write_text("not an image")
    plugin = tmp_path / "plugin.yml"
    plugin.write_text("plugin: SLURM\nplugin_args:\n  sbatch_args: --time=5\n")

    def submit(*words, **scripts):
        for name, body in {"sbatch": SBATCH, "squeue": "", "scancel": "", **scripts}.items():
            (tmp_path / name).write_text("#!/bin/sh\n" + body.format(folder=tmp_path))
            (tmp_path / name).chmod(0o755)
        words += ("--use-plugin", plugin, "-w", tmp_path / "work")
        env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "LOGNAME": None}
        return start(raw, tmp_path / "out", "participant", *words, env=env)

    return submit


def test_a_node_records_its_own_failure_and_a_lost_job_is_not_done(submit, tmp_path):
    run = submit()
    assert run.wait() == 1
    errors = [record(tmp_path / "out", f"sub-{n}")["Error"] for n in (1, 2)]
    assert "not a NIfTI" in errors[0]["Message"]
    assert "ended early" in errors[1]["Message"]
    assert "Traceback" not in run.text
    submitted = (tmp_path / "submitted").read_text()
    assert len(re.findall(r"--time=5 --cpus-per-task=1 --mem=\d{3,4}M", submitted)) == 2


def test_a_full_work_folder_is_named(submit, tmp_path):
    cramped = "ulimit -f 200\n" + SBATCH.replace("sub-1", "sub-2")
    assert submit("--participant-label=2", sbatch=cramped).wait() == 74
    error = record(tmp_path / "out", "sub-2")["Error"]
    assert error["Stage"] == "read"
    assert "space" in error["Message"]


def test_a_stopped_run_cancels_its_jobs(submit, tmp_path):
    run = submit(
        "--participant-label=2",
        sbatch="echo Submitted batch job 77",
        squeue="touch {folder}/asked; echo 77",
        scancel='echo "$@" > {folder}/cancelled',
    )
    wait_until((tmp_path / "asked").exists)
    os.kill(run.process.pid, signal.SIGTERM)
    assert run.wait() == 143
    assert (tmp_path / "cancelled").read_text() == "77\n"
    assert record(tmp_path / "out", "sub-2")["Status"] == "failed"


@pytest.mark.parametrize(
    ("arguments", "ours"),
    [
        ({"sbatch_args": "--time=5 --mem-bind=local"}, "--cpus-per-task=2 --mem=1024M"),
        ({"sbatch_args": "--mem=8G"}, "--cpus-per-task=2"),
        ({"sbatch_args": "--mem-per-cpu 4G -c 4"}, ""),
        ({"template": "#!/bin/sh\n#SBATCH --mem-per-cpu=2G\n"}, "--cpus-per-task=2"),
    ],
)
def test_what_the_user_asks_of_slurm_wins(arguments, ours):
    workflow = init_scan_wf(
        "scan", threads=2, memory_gb=1, sbatch=Plugin("SLURM", arguments).sbatch
    )
    assert workflow.get_node("segment").plugin_args["sbatch_args"] == ours
