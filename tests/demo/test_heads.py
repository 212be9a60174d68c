import numpy as np

from bids_mrfseg.demo.heads import synthetic_head
from bids_mrfseg.tissue import Tissue


def test_a_synthetic_head_has_each_contrast_and_shrinks_with_atrophy():
    head, aged = synthetic_head(3.0), synthetic_head(3.0, atrophy=0.6)
    t1w, t2w = (
        [scan.data[head.labels == t].mean() for t in Tissue] for scan in (head.t1w, head.t2w)
    )
    assert t1w[Tissue.CSF.row] < t1w[Tissue.GM.row] < t1w[Tissue.WM.row]
    assert t2w[Tissue.CSF.row] > t2w[Tissue.GM.row] > t2w[Tissue.WM.row]
    assert np.sum(aged.labels == Tissue.GM) < 0.95 * np.sum(head.labels == Tissue.GM)
