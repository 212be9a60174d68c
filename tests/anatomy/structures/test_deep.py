import numpy as np
import pytest

from bids_mrfseg.anatomy.structures.deep import label_deep
from bids_mrfseg.registration.atlas import Atlas
from bids_mrfseg.tissue import Tissue


def labels_at(place, csf):
    places = np.subtract(place, Atlas.affine[:3, 3]).astype(np.float32)[:, None]
    return label_deep(places, np.array([False]), np.array([csf]))[:, 0]


@pytest.mark.parametrize(
    ("place", "tissue", "label"),
    [
        ((0, -6, -7), Tissue.CSF, 14),  # the third ventricle
        ((0, -6, -7), Tissue.GM, 14),  # where it is too thin to look dark
        ((0, -12, 4), Tissue.CSF, 14),  # where the interthalamic adhesion has gone
        ((0, -20, 13), Tissue.CSF, 0),  # the cistern above its roof
        ((0, -31, 4), Tissue.CSF, 0),  # and above the pineal gland
        ((-10, -17, -3), Tissue.GM, 10),  # the floor of the thalamus
        ((-23, -7, 0), Tissue.WM, 13),  # the outer pallidum
        ((-13, 14, 8), Tissue.GM, 11),  # the head of the caudate
        ((-18, 10, 9), Tissue.GM, 2),  # a bridge of GM across the internal capsule
    ],
)
def test_a_place_in_the_template_gets_the_label_of_its_anatomy(place, tissue, label):
    assert labels_at(place, csf=0.3)[tissue.row] == label


def test_what_is_grey_and_holds_no_csf_is_the_third_ventricles_wall():
    assert labels_at((-1, -6, -7), csf=0.3)[Tissue.GM.row] == 14
    assert labels_at((-1, -6, -7), csf=0)[Tissue.GM.row] != 14
