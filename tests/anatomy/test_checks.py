import numpy as np
from scipy import ndimage

from bids_mrfseg.anatomy.checks import check_scalp
from bids_mrfseg.volume import Volume


def test_a_mask_that_takes_in_the_scalp_is_flagged(child):
    assert not check_scalp(child.t1w, child.mask)
    swollen = ndimage.distance_transform_edt(~child.mask, child.t1w.spacing) < 14
    swollen[: int(0.7 * len(swollen))] = False
    padded = Volume(np.pad(child.t1w.data, 15, constant_values=1), child.t1w.affine)
    (flag,) = check_scalp(padded, np.pad(child.mask | swollen, 15))
    assert flag.name == "doubtful_brain_mask"
