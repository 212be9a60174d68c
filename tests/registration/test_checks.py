import numpy as np

from bids_mrfseg.registration.checks import check_registration


def test_a_wrong_voxel_size_is_flagged():
    measures = {"affine_fit": 0.7, "registration_fit": 0.85, "head_scale": 1.0}
    assert not check_registration(np.eye(4), measures, t1_weighted=True)
    (flag,) = check_registration(np.diag([0.9, 0.9, 1.35, 1]), measures, t1_weighted=True)
    assert flag.name == "implausible_head_size"
