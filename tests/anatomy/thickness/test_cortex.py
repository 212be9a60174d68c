import numpy as np
import pytest
from scipy import ndimage

from benchmarks.simulated.folds import LEVELS, NAME, PARCEL, folded_cortex
from bids_mrfseg.anatomy.structures.names import CEREBRAL_WM, HIPPOCAMPUS, PARCEL_NAMES
from bids_mrfseg.volume import Volume

CLOSED, NARROW, OPEN = 0, 0.6, 3


def thickness_of(folds, **changes):
    return folds.measured(**changes).parcels[NAME]


@pytest.mark.parametrize("voxel", [0.8, 1.0, 1.3])
@pytest.mark.parametrize("gap", [CLOSED, NARROW, OPEN])
@pytest.mark.parametrize("true", [1.5, 2.5, 4.0])
def test_it_is_a_length(true, gap, voxel):
    assert thickness_of(folded_cortex(true, gap, voxel)) == pytest.approx(true, abs=0.15)


@pytest.mark.parametrize("gap", [CLOSED, NARROW, OPEN])
def test_a_thinning_of_a_tenth_of_a_millimetre_is_found(gap):
    before = folded_cortex(2.5, gap)
    after = folded_cortex(2.4, gap + 0.2)  # the WM stays where it was
    assert 0.08 <= thickness_of(before) - thickness_of(after) <= 0.12


@pytest.mark.parametrize(
    "change",
    [
        {"blade": 1.5},
        {"sigma": 0.8},
        {"noise": 0.06},
        {"levels": LEVELS + np.float32([0.12, 0, 0])},
    ],
    ids=["thin blades", "blurred", "noisy", "bright cortex"],
)
def test_it_holds_in_a_harder_image(change):
    assert thickness_of(folded_cortex(2.5, NARROW, **change)) == pytest.approx(2.5, abs=0.15)


def test_the_map_tells_two_thicknesses_in_one_parcel_apart():
    folds, thick = folded_cortex(2.0, 3.0), folded_cortex(3.0, 1.0)
    folds.t1w.data[22:], folds.labels[22:] = thick.t1w.data[22:], thick.labels[22:]
    folds.fractions[:, 22:] = thick.fractions[:, 22:]
    image, cortex = folds.measured().image, folds.labels == PARCEL
    assert np.array_equal(image > 0, cortex)
    for half, true in ((np.s_[:19], 2.0), (np.s_[25:], 3.0)):
        assert np.percentile(image[half][cortex[half]], [25, 75]) == pytest.approx(true, abs=0.2)


def test_the_hippocampus_is_not_cortex_and_an_absent_parcel_has_a_reason():
    folds = folded_cortex(2.5, OPEN)
    folds.labels[:22][folds.labels[:22] == PARCEL] = HIPPOCAMPUS.left
    found = folds.measured()
    assert not found.image[:22].any()
    assert found.parcels[NAME] == pytest.approx(2.5, abs=0.15)
    assert set(found.missing) == set(PARCEL_NAMES.values()) - {NAME}
    assert all(np.isnan(found.parcels[name]) for name in found.missing)


def test_bare_white_matter_has_no_thickness():
    folds, bare = folded_cortex(2.5, OPEN), folded_cortex(0, 8)
    assert "not found" in folds.measured(t1w=bare.t1w, labels=bare.labels).missing[NAME]


def test_what_lies_on_the_callosum_is_not_cortex():
    folds = folded_cortex(2.5, OPEN)
    folds.labels[22:][folds.labels[22:] == CEREBRAL_WM.left] = CEREBRAL_WM.right
    wm = np.isin(folds.labels, (CEREBRAL_WM.left, CEREBRAL_WM.right))
    on_wm = ndimage.binary_dilation(wm) & (folds.labels == PARCEL)
    measured = folds.measured().image > 0
    assert measured[21:23][on_wm[21:23]].mean() < 0.1
    assert measured[:8][on_wm[:8]].all()


def test_a_parcel_that_an_abnormal_region_touches_has_none():
    folds = folded_cortex(2.5, OPEN)
    folds.labels[:22][folds.labels[:22] == PARCEL] = PARCEL + 1
    abnormal = np.zeros(folds.labels.shape, bool)
    abnormal[30:] = True
    found = folds.measured(abnormal=abnormal)
    assert "abnormal" in found.missing[NAME]
    assert not found.image[22:].any()
    assert found.parcels[PARCEL_NAMES[PARCEL + 1]] == pytest.approx(2.5, abs=0.15)


def test_a_lesion_is_passed_over_unless_it_takes_most_of_the_parcel():
    folds = folded_cortex(2.5, OPEN)
    lesions = np.zeros(folds.labels.shape, bool)
    lesions[:8] = True
    eroded = ndimage.minimum_filter(folds.t1w.data, 3)
    t1w = Volume(np.where(lesions, eroded, folds.t1w.data), folds.t1w.affine)
    assert thickness_of(folds, t1w=t1w, lesions=lesions) == pytest.approx(2.5, abs=0.1)
    assert np.isnan(thickness_of(folds, lesions=~lesions))


def test_thick_slices_and_a_wrong_contrast_give_none_and_say_why():
    folds = folded_cortex(2.5, OPEN)
    scans = {
        "slices of 3 mm": Volume(folds.t1w.data, np.diag([1, 1, 3.0, 1])),
        "brightness": Volume(2 - folds.t1w.data, folds.t1w.affine),
    }
    for words, t1w in scans.items():
        found = folds.measured(t1w=t1w)
        assert np.isnan(list(found.parcels.values())).all()
        assert words in found.missing[NAME]
        assert not found.image.any()
