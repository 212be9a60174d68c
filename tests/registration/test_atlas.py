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


@pytest.mark.parametrize(
    ("place", "region"),
    [
        ((0, -22, -34), Region.BRAINSTEM),  # the base of the pons
        ((13, -18, -32), Region.BRAINSTEM),  # and in front of the trigeminal root
        ((6, -37, -36), Region.BRAINSTEM),  # its tegmentum
        ((15, -33, -36), Region.CEREBELLUM_RIGHT),  # the middle peduncles
        ((-15, -33, -36), Region.CEREBELLUM_LEFT),
        ((0, -18, -9), Region.CEREBRUM),  # between the red nuclei, which are the diencephalon's
    ],
)
def test_the_brainstem_is_freesurfers(place, region):
    atlas = load_atlas()
    assert atlas.regions[tuple(np.subtract(place, atlas.affine[:3, 3]).astype(int))] == region
