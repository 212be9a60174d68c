"""A study's question through the command, on a generated cohort."""

import json
import subprocess
import sys

import nibabel as nb
import pandas as pd
import pytest

from benchmarks.simulated.cohort import LOSS, REGION, generate_cohort
from tests.harness import Run, snapshot

ASK = ("group", "--formula", "diagnosis + age + sex + intracranial_ml", "--test", "diagnosis")


@pytest.fixture
def cohort(tmp_path):
    generate_cohort(tmp_path / "bids", tmp_path / "out", 80)
    return tmp_path / "bids", tmp_path / "out"


def regions(out):
    return pd.read_csv(out / "stats/diagnosis/regions.tsv", sep="\t", index_col="measure")


def change_record(out, stem, change):
    path = out / f"logs/{stem}.json"
    record = json.loads(path.read_text())
    change(record)
    path.write_text(json.dumps(record))


def test_a_planted_loss_is_found_there_and_who_is_left_out_is_said(cohort, start, tmp_path):
    bids, out = cohort
    change_record(out, "sub-0001", lambda record: record.update(Verdict="unusable"))
    (out / "logs/sub-0002.json").unlink()
    ratings = tmp_path / "group_ratings.tsv"
    ratings.write_text("scan_id\trating\tnote\nsub-0003\tfail\t<b>moved\nsub-0004\tpass\t\n")
    people = (bids / "participants.tsv").read_text()
    (bids / "participants.tsv").write_text(people.replace("0005\tpatient", "0005\tn/a"))
    run = start(*cohort, *ASK, "--ratings", ratings)
    assert run.wait() == 0, run.text
    assert "--output-spaces MNI152NLin2009cSym" in run.text

    table = regions(out)
    assert list(table)[:6] == ["n", "estimate", "ci_low", "ci_high", "p", "q"]
    assert set(table.n) == {76}
    assert "intracranial_ml" not in table.index
    assert table.query("q < 0.05 and family == 'structures'").index.tolist() == [REGION]
    assert table.ci_low[REGION] < -4 * LOSS < table.ci_high[REGION]
    page = (out / "stats/diagnosis/report.html").read_text()
    for words in ("unusable", "not run", "rated fail: &lt;b&gt;moved", "no value for diagnosis"):
        assert words in page


def test_a_refusal_leaves_the_earlier_answer(cohort, start):
    bids, out = cohort
    assert start(*cohort, *ASK).wait() == 0
    before = snapshot(out / "stats")

    change_record(out, "sub-0001", lambda record: record["Versions"].update({"bids-mrfseg": "0.1"}))
    run = start(*cohort, *ASK)
    assert (run.wait(), "2 different settings" in run.text) == (64, True)

    (bids / "sub-0000/anat/sub-0000_run-2_T1w.nii.gz").touch()
    (out / "logs/sub-0000_run-2.json").write_text((out / "logs/sub-0000.json").read_text())
    run = start(*cohort, *ASK)
    assert (run.wait(), "one person" in run.text, "--session-label" in run.text) == (64, True, True)
    assert snapshot(out / "stats") == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("participant", "--formula", "age", "--test", "age"), "belongs to the group level"),
        (("group", "--formula", "age"), "needs both"),
        (("group", "--ratings", "x.tsv"), "needs both"),
        ((*ASK, "--permutations", "5"), "19 or more"),
        ((*ASK, "--participant-label", "0001", "0002"), "Too few scans"),
    ],
)
def test_options_that_cannot_be_served_are_refused(words, message, cohort, start):
    run = start(*cohort, *words)
    assert (run.wait(), message in run.text) == (64, True)


def test_the_loss_is_found_by_voxel_with_no_home(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    generate_cohort(bids, out, 10, maps=10)
    words = [bids, out, "group", "--formula", "diagnosis", "--test", "diagnosis"]
    run = Run(tmp_path, [*words, "--permutations", "99", "--fwhm", "12"], env={"HOME": "/dev/null"})
    assert run.wait() == 0, run.text
    assert "99 permutations: 100%" in run.text
    assert "arning" not in run.text

    prefix = f"{out}/stats/diagnosis/space-MNI152NLin2009cSym_desc"
    assert pd.read_csv(f"{prefix}-brain_clusters.tsv", sep="\t").nearest.tolist() == [REGION]
    assert pd.read_csv(f"{prefix}-cerebellum_clusters.tsv", sep="\t").empty
    effect = nb.load(f"{prefix}-brain_stat-effect_statmap.nii.gz")
    assert -LOSS < effect.get_fdata().min() < -LOSS / 5
    assert effect.header["sform_code"] == 4
    assert "thresholded z map" in (out / "stats/diagnosis/report.html").read_text()


def test_the_participant_level_imports_no_nilearn():
    modules = "bids_mrfseg.cli.levels, bids_mrfseg.workflow.worker, bids_mrfseg.cli.runs"
    heavy = "{'nilearn', 'matplotlib', 'sklearn'}"
    code = f"import sys, {modules}; sys.exit(len({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
