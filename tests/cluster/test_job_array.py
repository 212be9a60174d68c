"""scripts/slurm_array.sh, against a real Slurm."""

import csv
import re
import shutil
import time
from pathlib import Path

import pytest

from benchmarks.simulated.visits import revisited
from tests.harness import as_nifti, record, snapshot, wait_until, write_dataset

SCRIPT = Path(__file__).parents[2] / "scripts/slurm_array.sh"

# Stands in for Apptainer: it notes its arguments, and runs the command with a clean environment.
APPTAINER = """#!/bin/bash
echo "$*" >> {folder}/calls
while [[ $1 != *.sif ]]; do shift; done
exec env -i {program} "${{@:2}}"
"""


def submit(slurm, *words, **settings):
    """Run the script and wait. Returns the array's tasks in order, and the group job."""
    done = slurm.run("bash", SCRIPT, *words, **settings)
    assert done.returncode == 0, done.stderr
    array, group = re.search(r"array (\d+) .* group job (\d+)", done.stdout).groups()
    wait_until(lambda: time.sleep(1) or slurm.is_idle())
    jobs = slurm.jobs()
    tasks = [job for job in jobs.values() if job.get("ArrayJobId") == array]
    return sorted(tasks, key=lambda task: int(task["ArrayTaskId"])), jobs[group]


def statuses(out):
    with (out / "group_T1w.tsv").open() as file:
        return [row["status"] for row in csv.DictReader(file, delimiter="\t")]


def test_a_bad_scan_fails_alone_and_submitting_again_redoes_only_it(slurm, dataset, tmp_path):
    raw, out = dataset(tmp_path / "the lab's $data", 3), tmp_path / "out 100%j"
    tasks, group = submit(slurm, raw, out, "--random-seed", "7", SUBJECTS_PER_TASK="2")
    assert [task["ExitCode"] for task in tasks] == ["65:0", "0:0"]
    assert group["JobState"] == "COMPLETED"
    assert group["StartTime"] >= max(task["EndTime"] for task in tasks)
    assert statuses(out) == ["done", "failed", "done"]
    assert record(out, "sub-3")["Settings"]["Model"]["random_seed"] == 7
    # The node has two CPUs, and the task was given one.
    assert set(re.findall(r"on (\d+) threads", (out / "logs/sub-3.log").read_text())) == {"1"}
    (log,) = (out / "logs/slurm").glob("*_1.out")
    assert "sub-2_T1w.nii.gz" in log.read_text()
    assert "Traceback" not in log.read_text()

    before = [snapshot(out / subject) for subject in ("sub-1", "sub-3")]
    shutil.copyfile(raw / "sub-1/anat/sub-1_T1w.nii.gz", raw / "sub-2/anat/sub-2_T1w.nii.gz")
    tasks, group = submit(slurm, raw, out, "--random-seed", "7", SUBJECTS_PER_TASK="2")
    assert [job["ExitCode"] for job in (*tasks, group)] == ["0:0"] * 3
    assert statuses(out) == ["done"] * 3
    assert [snapshot(out / subject) for subject in ("sub-1", "sub-3")] == before


def test_each_level_gets_its_folders_limits_and_options_and_batches_grow(slurm, dataset, tmp_path):
    raw, out, image = dataset(tmp_path / "raw", 3), tmp_path / "out", tmp_path / "app.sif"
    for scan in raw.glob("sub-*/anat/*"):
        scan.write_text("not an image")
    image.touch()
    path = slurm.environment["PATH"]
    program = shutil.which("bids-mrfseg", path=path)
    (tmp_path / "apptainer").write_text(APPTAINER.format(folder=tmp_path, program=program))
    (tmp_path / "apptainer").chmod(0o755)
    settings = {"SUBJECTS_PER_TASK": "1", "MAX_TASKS": "1", "CPUS": "2", "MEMORY_GB": "5"}
    options = ["--formula", "a + b", "--random-seed", "7", "--test=a", "--fwhm", "4", "-v"]
    (task,), group = submit(
        slurm, raw, out, *options, MRFSEG_IMAGE=str(image), PATH=f"{tmp_path}:{path}", **settings
    )
    assert (task["NumCPUs"], task["MinMemoryNode"], task["TimeLimit"]) == ("2", "5G", "00:14:00")
    start = f"run --cleanenv --bind {raw}:{raw}:ro --bind {out} {image} {raw} {out}"
    assert (tmp_path / "calls").read_text().splitlines()[-3:] == [
        f"{start} participant --nprocs 2 --mem-gb 5 --random-seed 7 -v "
        "--participant-label sub-1 sub-2 sub-3",
        f"{start} group --nprocs 2 --mem-gb 4 --random-seed 7 -v --formula a + b --test=a --fwhm 4",
        f"{start} group --nprocs 2 --mem-gb 4 --random-seed 7 -v",
    ]
    assert (
        group["ExitCode"] == "64:0"
    )  # there is no column a, and the table is written all the same
    assert statuses(out) == ["failed"] * 3


@pytest.mark.parametrize(
    ("options", "settings", "named"),
    [
        (["--method", "pots"], {}, "pots"),
        (["--formula", "age", "--test", "sex"], {}, "sex"),
        (["--participant_label=1"], {}, "--participant_label"),
        ([], {"MEMORY_GB": "2.5"}, "MEMORY_GB"),
    ],
)
def test_a_mistake_submits_nothing(slurm, dataset, tmp_path, options, settings, named):
    raw, before = dataset(tmp_path / "raw", 2), slurm.jobs().keys()
    done = slurm.run("bash", SCRIPT, raw, tmp_path / "out", *options, **settings)
    assert done.returncode == 64
    assert named in done.stderr
    assert slurm.jobs().keys() == before


def test_a_persons_change_is_measured_in_their_task_and_gathered(slurm, adult, tmp_path):
    scans = {f"sub-1_ses-{n}_T1w": as_nifti(revisited(adult.t1w, 1, n)) for n in (1, 2)}
    raw, out = write_dataset(tmp_path / "raw", scans), tmp_path / "out"
    tasks, group = submit(slurm, raw, out, "--longitudinal")
    assert [job["ExitCode"] for job in (*tasks, group)] == ["0:0"] * 2
    with (out / "group_by_visit.tsv").open() as file:
        first, second = (float(row["brain_ml"]) for row in csv.DictReader(file, delimiter="\t"))
    assert second == pytest.approx(first, rel=0.005)
