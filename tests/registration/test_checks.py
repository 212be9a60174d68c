import numpy as np
import pytest
from nibabel.affines import from_matvec
from nibabel.eulerangles import euler2mat

from bids_mrfseg.registration.checks import check_registration


def test_a_wrong_voxel_size_is_flagged():
    measures = {"affine_fit": 0.7, "registration_fit": 0.85, "head_scale": 1.0}
    assert not check_registration(np.eye(4), measures, t1_weighted=True)
    (flag,) = check_registration(np.diag([0.9, 0.9, 1.35, 1]), measures, t1_weighted=True)
    assert flag.name == "implausible_head_size"


@pytest.mark.parametrize("axis", range(3))
def test_a_good_fit_at_a_quarter_turn_is_flagged_since_it_may_be_mirrored(axis):
    def names(degrees):
        matrix = from_matvec(0.9 * euler2mat(*np.radians(degrees * np.eye(3)[axis])))
        measures = {"affine_fit": 0.7, "registration_fit": 0.85, "head_scale": 0.9}
        return [flag.name for flag in check_registration(matrix, measures, t1_weighted=True)]

    assert names(60) == []
    assert names(-80) == names(93) == ["implausible_orientation"]
