import numpy as np

from bids_mrfseg.model.problem import Priors, Problem, Structure
from bids_mrfseg.model.sulci import sulcal_csf
from bids_mrfseg.tissue import Tissue


def in_a_row(rows, **more):
    """Each row is a voxel's GM, WM and CSF."""
    mask = np.ones((len(rows), 1, 1), bool)
    problem = Problem((mask.astype(np.float32),), mask, (1.0, 1.0, 1.0), **more)
    return sulcal_csf(np.float32(rows).T, problem).tolist()


def test_a_part_filled_voxel_is_a_sulcus_only_where_sulci_are_narrow():
    voxel = (0.65, 0, 0.35)
    assert in_a_row([voxel, (0.8, 0, 0.2)]) == [True, False]
    assert in_a_row([voxel, *[(0, 0, 1)] * 9]) == [False, *[True] * 9]


def test_no_sulcus_lies_in_wm_beside_a_nucleus_or_within_the_folia():
    grey, white, fissure = (0.65, 0, 0.35), (0, 0.65, 0.35), (0.55, 0, 0.45)
    caudate = Structure("caudate", Tissue.GM, np.array([2]), np.ones(1))
    found = in_a_row(
        [grey, white, grey, grey, fissure],
        priors=Priors(np.full((3, 5), 1 / 3), (caudate,)),
        cerebellum=np.arange(5).reshape(5, 1, 1) >= 3,
    )
    assert found == [True, False, False, False, True]
