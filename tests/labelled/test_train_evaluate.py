import csv
import io
import json

import nibabel as nb
import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

from bids_mrfseg.dataset.library import read_library
from bids_mrfseg.errors import BadDataError, NoInputError, UsageError
from bids_mrfseg.labelled.evaluate import evaluate
from bids_mrfseg.labelled.train import train
from bids_mrfseg.tissue import Tissue

STEMS = ["sub-01", "sub-02", "sub-03"]
AFFINE = np.diag([4.0, 4, 4, 1])
FSL_ORDER = np.array([0, 2, 3, 1], np.uint8)


def save(folder, name, array, affine=AFFINE):
    path = folder / name.split("_")[0] / "anat" / f"{name}.nii.gz"
    path.parent.mkdir(parents=True, exist_ok=True)
    nb.save(nb.Nifti1Image(array, affine), path)
    return path


def path_of(folder, suffix="dseg", stem="sub-01"):
    return folder / stem / "anat" / f"{stem}_{suffix}.nii.gz"


def load(*where, **named):
    return nb.load(path_of(*where, **named)).get_fdata().ravel()


def rows(text):
    return {row.pop("scan"): row for row in csv.DictReader(io.StringIO(text), delimiter="\t")}


@pytest.fixture
def root(tmp_path):
    rng = np.random.default_rng(0)
    for stem in STEMS:
        truth = rng.choice(4, (20, 21, 22), p=[0.2, 0.4, 0.3, 0.1]).astype(np.uint8)
        t1w = rng.normal(np.array([20, 70, 100, 30])[truth], 4).astype(np.float32)
        save(tmp_path / "bids", f"{stem}_T1w", t1w)
        save(tmp_path / "truth", f"{stem}_dseg", truth)
        save(tmp_path / "fsl", f"{stem}_dseg", FSL_ORDER[truth])
        for name, share in (("good", 0.1), ("poor", 0.2)):
            found = np.where(rng.random(truth.shape) < share, rng.permuted(truth), truth)
            save(tmp_path / name, f"{stem}_dseg", found)
            save(tmp_path / name, f"{stem}_desc-cerebellum_dseg", truth)
    return tmp_path


def test_each_measure_agrees_with_scikit_learn(root):
    table = rows(evaluate(root / "good", root / "truth", image=root / "bids"))
    found, truth, t1w = load(root / "good"), load(root / "truth"), load(root / "bids", "T1w")
    either = (found > 0) | (truth > 0)
    expected = {"accuracy": metrics.accuracy_score(truth[either], found[either])}
    for tissue in Tissue:
        ours, theirs = found == tissue, truth == tissue
        expected[f"dice_{tissue.name}"] = metrics.f1_score(theirs, ours)
        expected[f"tanimoto_{tissue.name}"] = metrics.jaccard_score(theirs, ours)
        expected[f"volume_difference_{tissue.name}"] = 100 * (ours.sum() / theirs.sum() - 1)
    errors = [abs(t1w[found == k].mean() - t1w[truth == k].mean()) for k in (1, 2, 3)]
    expected["class_mean_error"] = np.mean(errors)

    assert list(table) == [*STEMS, "mean", "n"]
    assert {k: float(v) for k, v in table["sub-01"].items()} == pytest.approx(expected, rel=1e-4)
    mean = np.mean([float(table[stem]["dice_WM"]) for stem in STEMS])
    assert float(table["mean"]["dice_WM"]) == pytest.approx(mean, rel=1e-4)


def test_the_paired_test_agrees_with_scipy(root):
    def dice(name):
        pairs = [(load(root / "truth", stem=s), load(root / name, stem=s)) for s in STEMS]
        return [metrics.f1_score(truth == 1, found == 1) for truth, found in pairs]

    table = rows(evaluate(root / "good", root / "truth", against=root / "poor"))
    expected = stats.ttest_rel(dice("good"), dice("poor"))
    assert float(table["paired_t"]["dice_GM"]) == pytest.approx(expected.statistic, rel=1e-4)
    assert float(table["paired_p"]["dice_GM"]) == pytest.approx(expected.pvalue, rel=1e-4)
    assert table["paired_p"]["class_mean_error"] == "n/a"


def test_another_numbering_is_taken_when_given_and_pointed_out_when_not(root, caplog):
    plain = evaluate(root / "good", root / "truth")
    assert evaluate(root / "good", root / "fsl", labels="gm = 2, WM=3+9, CSF=1") == plain
    assert not caplog.text
    evaluate(root / "good", root / "fsl")
    assert "--labels GM=2,WM=3,CSF=1" in caplog.text


def test_a_reference_stored_in_another_orientation_scores_the_same(root):
    nb.save(nb.load(path_of(root / "truth")).slicer[::-1], root / "flipped.nii")
    found = path_of(root / "good")
    assert evaluate(found, root / "flipped.nii") == evaluate(found, path_of(root / "truth"))


def test_a_scan_without_a_result_is_named_and_not_counted(root, caplog):
    path_of(root / "good").unlink()
    path_of(root / "poor", stem="sub-02").unlink()
    table = rows(evaluate(root / "good", root / "truth", against=root / "poor"))
    assert (table["n"]["accuracy"], table["paired_n"]["accuracy"]) == ("2", "1")
    assert table["paired_p"]["accuracy"] == "n/a"
    assert "sub-01" in caplog.text
    assert "sub-02" in caplog.text


@pytest.mark.parametrize("labels", ["", "GM", "grey=1", "GM=1,WM=1", "GM=0", "GM=1.5"])
def test_a_senseless_numbering_is_refused(root, labels):
    with pytest.raises(UsageError, match="--labels"):
        evaluate(root / "good", root / "truth", labels=labels)


def test_evaluate_refuses_what_it_cannot_pair_or_interpret(root):
    found = path_of(root / "good")
    with pytest.raises(UsageError, match="all files or all folders"):
        evaluate(found, root / "truth")
    with pytest.raises(NoInputError, match="does not exist"):
        evaluate(found, root / "nothing.nii")
    parcels = save(root / "parcels", "sub-09_dseg", np.arange(8000, dtype="i2").reshape(20, 20, 20))
    with pytest.raises(NoInputError, match="no scan in common"):
        evaluate(root / "good", root / "parcels")
    with pytest.raises(BadDataError, match="--labels"):
        evaluate(found, parcels)
    with pytest.raises(BadDataError, match="not on the grid"):
        evaluate(found, found, image=parcels)


def test_a_trained_library_holds_the_planted_tissues_and_reads_back(root):
    library = train(root / "bids", root / "fsl", root / "library.json", labels="GM=2,WM=3,CSF=1")
    assert read_library(root / "library.json") == library
    assert [scan.name for scan in library.scans] == STEMS
    grey, white, fluid = library.scans[0].components
    assert (grey.tissue, white.tissue, fluid.tissue) == tuple(Tissue)
    assert (grey.weight, white.weight) == pytest.approx((0.5, 0.375), abs=0.02)
    assert (grey.mean / white.mean, fluid.mean / white.mean) == pytest.approx((0.7, 0.3), abs=0.01)


def test_training_refuses_labels_in_the_wrong_order_and_writes_nothing(root):
    with pytest.raises(BadDataError, match="--labels"):
        train(root / "bids", root / "fsl", root / "library.json")
    assert not (root / "library.json").exists()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content.update(FormatVersion=2), "Upgrade"),
        (lambda content: content.pop("Kind"), "not an AKM library"),
        (lambda content: content.update(Scans=[]), "Scans is missing, empty"),
        (lambda content: content["Scans"][0]["Components"].pop(), "0 components of CSF"),
        (lambda content: content["Scans"][0]["Components"][0].update(Variance=0), "Variance"),
        (lambda content: content["Scans"][0]["Components"][0].update(Mean="1"), "Mean"),
        (lambda content: content["Scans"][0]["Components"][0].update(Weight=2), "sum to"),
    ],
)
def test_a_damaged_or_newer_library_is_refused(tmp_path, damage, message):
    parts = [{"Class": t.name, "Weight": 1 / 3, "Mean": 0.5, "Variance": 0.01} for t in Tissue]
    scans = [{"Name": "sub-01", "Components": parts}]
    content = {"Kind": "bids-mrfseg AKM library", "FormatVersion": 1, "Scans": scans}
    path = tmp_path / "library.json"
    path.write_text(json.dumps(content))
    assert len(read_library(path).scans) == 1
    damage(content)
    path.write_text(json.dumps(content))
    with pytest.raises(BadDataError, match=message):
        read_library(path)
