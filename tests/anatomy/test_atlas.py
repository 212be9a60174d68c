import numpy as np
import pytest
from scipy import ndimage

from bids_mrfseg.anatomy.atlas import ATLAS_FILE, load_atlas
from bids_mrfseg.anatomy.synthetic import synthetic_head
from bids_mrfseg.tissue import CEREBELLUM, Region, Tissue


def test_the_atlas_is_small_and_has_the_published_brain_volume():
    assert ATLAS_FILE.stat().st_size < 15e6
    assert "McGill" in ATLAS_FILE.with_name("NOTICE.md").read_text(encoding="utf-8")
    assert load_atlas().mask.sum() / 1000 == pytest.approx(1886, abs=1)


def test_the_cerebellum_is_one_piece_with_its_sides_as_in_cerebra():
    atlas = load_atlas()
    assert ndimage.label(np.isin(atlas.regions, CEREBELLUM))[1] == 1
    for label, region in ((46, Region.CEREBELLUM_RIGHT), (97, Region.CEREBELLUM_LEFT)):
        assert np.mean(atlas.regions[atlas.cerebra == label] == region) > 0.97


def test_a_synthetic_head_has_each_contrast_and_shrinks_with_atrophy():
    head, aged = synthetic_head(3.0), synthetic_head(3.0, atrophy=0.6)
    t1w, t2w = (
        [scan.data[head.labels == t].mean() for t in Tissue] for scan in (head.t1w, head.t2w)
    )
    assert t1w[Tissue.CSF.row] < t1w[Tissue.GM.row] < t1w[Tissue.WM.row]
    assert t2w[Tissue.CSF.row] > t2w[Tissue.GM.row] > t2w[Tissue.WM.row]
    assert np.sum(aged.labels == Tissue.GM) < 0.95 * np.sum(head.labels == Tissue.GM)
