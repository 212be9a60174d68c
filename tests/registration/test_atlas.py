import numpy as np
import pytest
from scipy import ndimage

from bids_mrfseg.registration.atlas import ATLAS_FILE, load_atlas
from bids_mrfseg.tissue import CEREBELLUM, Region


def test_the_atlas_is_small_and_has_the_published_brain_volume():
    assert ATLAS_FILE.stat().st_size < 15e6
    assert "McGill" in ATLAS_FILE.with_name("NOTICE.md").read_text(encoding="utf-8")
    assert load_atlas().mask.sum() / 1000 == pytest.approx(1886, abs=1)


def test_the_cerebellum_is_one_piece_with_its_sides_as_in_cerebra():
    atlas = load_atlas()
    assert ndimage.label(np.isin(atlas.regions, CEREBELLUM))[1] == 1
    for label, region in ((46, Region.CEREBELLUM_RIGHT), (97, Region.CEREBELLUM_LEFT)):
        assert np.mean(atlas.regions[atlas.cerebra == label] == region) > 0.97
