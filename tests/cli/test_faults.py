"""Interruptions, full disks, repeated runs and runs side by side."""

import json
import os
import signal

import pytest

from tests.harness import as_nifti, is_running, record, snapshot, wait_until, write_dataset


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def raw(adult, tmp_path):
    return write_dataset(tmp_path / "raw", {f"sub-{n}_T1w": as_nifti(adult.t1w) for n in (1, 2)})


@pytest.fixture
def run(start, raw, out, recording, tmp_path):
    def run(*words, subjects=("1",), **options):
        words += ("--participant-label", *subjects, "-w", tmp_path / "work")
        return start(raw, out, "participant", *words, recording=recording, **options)

    return run


def results(out, stem="sub-1"):
    return sorted(name for name in snapshot(out) if name.startswith(f"{stem}/"))


def assert_complete(out, stem="sub-1"):
    done = record(out, stem)
    assert done["Status"] == "done"
    assert results(out, stem) == [name for name in done["Outputs"] if "/" in name]
    assert not list(out.rglob(".partial-*"))


@pytest.mark.parametrize(
    ("number", "stage"),
    [(signal.SIGKILL, "report"), (signal.SIGTERM, "report"), (signal.SIGINT, "register")],
)
def test_a_stopped_run_leaves_nothing_running_and_is_completed_by_the_same_command(
    number, stage, run, out, tmp_path
):
    first = run(fault=("sub-1", stage, "pause"))
    worker = first.paused_worker()
    # A terminal sends Ctrl-C to every process of the command.
    (os.killpg if number == signal.SIGINT else os.kill)(first.process.pid, number)
    code = first.wait()
    wait_until(lambda: not is_running(worker))
    assert "Traceback" not in first.text
    if number == signal.SIGKILL:
        assert not (out / "logs/sub-1.json").exists()
        (out / "sub-1/anat/.partial-0a1b2c3d-sub-1_dseg.nii.gz").write_text("half")
    else:
        assert (code, record(out, "sub-1")["Status"], results(out)) == (128 + number, "failed", [])
    assert run().wait() == 0
    assert_complete(out)
    assert not list((tmp_path / "work").iterdir())


@pytest.mark.parametrize(
    ("stage", "kind", "code", "cause"),
    [
        ("segment", "kill", 1, "lack of memory"),
        ("measure", "bug", 1, "IndexError: planted"),
        ("write", "full disk", 74, "space"),
        ("report", "full disk", 74, "space"),
    ],
)
def test_a_fault_fails_its_scan_alone(stage, kind, code, cause, run, out):
    first = run(subjects="12", fault=("sub-1", stage, kind))
    assert first.wait() == code
    assert cause in first.text
    assert "Traceback" not in first.text
    assert (record(out, "sub-1")["Error"]["Stage"], results(out)) == (stage, [])
    assert ("Traceback" in (out / "logs/sub-1.log").read_text()) == (kind == "bug")
    assert_complete(out, "sub-2")


def test_a_stage_that_fails_beside_another_is_the_one_named(run, out):
    assert run(fault=("sub-1", "measure", "bug")).wait() == 1
    assert record(out, "sub-1")["Error"]["Stage"] == "measure"


def test_failures_of_two_kinds_give_1_and_a_second_run_redoes_only_them(run, raw, out):
    t1w = raw / "sub-2/anat/sub-2_T1w.nii.gz"
    (raw / "sub-3/anat").mkdir(parents=True)
    (raw / "sub-3/anat/sub-3_T1w.nii.gz").touch()
    t1w.unlink()
    t1w.symlink_to(raw / "annexed")
    first = run(subjects="123")
    assert first.wait() == 1
    assert "datalad get" in first.text
    assert [record(out, f"sub-{n}")["Error"]["ExitCode"] for n in (2, 3)] == [66, 65]
    before = snapshot(out / "sub-1")
    (raw / "annexed").hardlink_to(raw / "sub-1/anat/sub-1_T1w.nii.gz")
    assert run(subjects="12").wait() == 0
    assert snapshot(out / "sub-1") == before
    assert_complete(out, "sub-2")


def test_stop_on_first_crash(run, out):
    first = run(
        "--stop-on-first-crash", "--nprocs=1", subjects="12", fault=("sub-1", "read", "bug")
    )
    assert first.wait() == 1
    assert "1 not run" in first.text
    assert not (out / "logs/sub-2.json").exists()


def test_a_finished_scan_is_skipped_kept_or_replaced_but_never_in_silence(run, raw, out, adult):
    def assert_untouched(command, code, words):
        assert command.wait() == code
        assert words in command.text
        assert snapshot(out) == before

    assert run("--output-spaces", "MNI152NLin2009cSym").wait() == 0
    before = snapshot(out)
    t1w = raw / "sub-1/anat/sub-1_T1w.nii.gz"
    t1w.touch()
    assert_untouched(run("--output-spaces", "MNI152NLin2009cSym"), 0, "skipped")
    assert_untouched(run(), 64, "other settings (OutputSpaces). Pass --force")
    assert_untouched(run("--dry-run", "--force"), 0, "run\tsub-1")
    t1w.unlink()
    t1w.symlink_to("dropped")
    assert_untouched(run("--force"), 66, "datalad get")
    as_nifti(adult.t1w, adult.t1w.data * 2).to_filename(t1w)
    assert_untouched(run("--output-spaces", "MNI152NLin2009cSym"), 64, "other input (T1w)")

    assert run("--force").wait() == 0
    assert_complete(out)
    assert not any("space-" in name for name in results(out))
    (out / "sub-1/anat/sub-1_dseg.nii.gz").unlink()
    assert run().wait() == 0
    assert_complete(out)

    (out / "logs/sub-1.json").write_text(json.dumps(record(out, "sub-1") | {"FormatVersion": 2}))
    before = snapshot(out)
    assert_untouched(run("--force"), 65, "Upgrade")
    for path in out.glob("logs/*"):
        path.unlink()
    before = snapshot(out)
    assert_untouched(run(), 64, "--force")


def test_eight_jobs_share_an_output_folder_and_a_work_folder(run, raw, out, adult, tmp_path):
    write_dataset(raw, {f"sub-{n}_T1w": as_nifti(adult.t1w) for n in range(8)})
    jobs = [run("--bids-database-dir", tmp_path / "db", subjects=str(n)) for n in range(8)]
    assert [job.wait() for job in jobs] == [0] * 8
    for n in range(8):
        assert_complete(out, f"sub-{n}")
    assert len({path.read_bytes() for path in out.glob("sub-*/anat/sub-?_dseg.nii.gz")}) == 1


def test_two_jobs_on_one_scan_take_turns(run, out):
    first = run(fault=("sub-1", "write", "pause"))
    first.paused_worker()
    second = run()
    wait_until(lambda: "waiting for another run" in second.text)
    (first.folder / "resume").touch()
    assert (first.wait(), second.wait()) == (0, 0)
    assert "skipped" in second.text
    assert_complete(out)


def test_scans_that_do_not_fit_in_memory_together_run_one_by_one(run, out):
    command = run("--mem-gb", "0.1", subjects="12")
    assert command.wait() == 0
    assert "will run alone" in command.text
    assert command.text.index("sub-1: done") < command.text.index("sub-2: read")
    # They share a process, and nothing else.
    assert "sub-2_T1w" not in (out / "logs/sub-1.log").read_text()
    assert len({path.read_bytes() for path in out.glob("sub-*/anat/*GM_probseg.nii.gz")}) == 1
