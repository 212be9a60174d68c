import nibabel as nb
import numpy as np
import pytest

from bids_mrfseg.dataset.atlases import read_atlases
from bids_mrfseg.errors import MrfsegError

LABELS = np.repeat([1, 700_000], 32).reshape(4, 4, 4).astype(np.int32)
NAMES = "index\tname\n0\tnothing\n1\tLeft\n700000\tRight\n"


def atlas(folder, name="atlas-My_dseg.nii", data=LABELS, shift=0, table="dseg.tsv", names=NAMES):
    affine = nb.affines.from_matvec(10 * np.eye(3), [shift, -20, 0])
    nb.Nifti1Image(data, affine).to_filename(folder / name)
    (folder / table).write_text(names)
    return read_atlases([folder / name])[0]


@pytest.mark.parametrize(
    ("name", "table", "expected"),
    [
        ("atl-Anatom_space-MNISym_dseg.nii", "atl-Anatom.tsv", "Anatom"),
        ("tpl-MNI152NLin2009cSym_seg-a1_dseg.nii.gz", "seg-a1_dseg.tsv", "a1"),
        ("my lobes_v2.nii.gz", "my lobes_v2.tsv", "mylobesv2"),
    ],
)
def test_the_name_and_the_table_follow_from_the_file(name, table, expected, tmp_path):
    (tmp_path / "atl-Other.tsv").write_text("index\tname\n1\tWrong\n")
    found = atlas(tmp_path, name, table=table)
    assert (found.name, found.labels) == (expected, {1: "Left", 700_000: "Right"})


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"name": "atlas-My_space-SUIT_dseg.nii"}, "in the space SUIT"),
        ({"shift": 90}, "outside the template's brain"),
        ({"data": LABELS / 1.5e6}, "probability map"),
        ({"data": np.stack([LABELS] * 2, axis=3)}, "probability atlas"),
        ({"data": 0 * LABELS}, "no labels"),
        ({"table": "other.tsv"}, "no table of names"),
        ({"names": "index\tname\n0\tLeft\n1\tRight\n"}, "no name for 700000"),
        ({"names": "index\tname\n1\tSame\n700000\tSame\n"}, "a name of its own"),
        ({"names": "index\tlabel\n1\tLeft\n"}, "a name under name"),
        ({"name": "atlas-cerebellum_dseg.nii"}, "not free"),
    ],
)
def test_what_cannot_be_used_is_refused_with_its_cause(fault, words, tmp_path):
    with pytest.raises(MrfsegError, match=words):
        atlas(tmp_path, **fault)
