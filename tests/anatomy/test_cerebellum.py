import numpy as np

from benchmarks.scoring.scores import dice
from bids_mrfseg.anatomy.cerebellum import find_regions
from bids_mrfseg.tissue import CEREBELLUM, Region, Tissue


def test_regions_divide_the_mask_and_find_the_cerebellum(child, child_brain):
    regions = find_regions(child.t1w, child_brain)
    np.testing.assert_array_equal(regions.labels > 0, child_brain.mask)
    tissue = np.isin(child.labels, (Tissue.GM, Tissue.WM))
    assert dice(np.isin(regions.labels, CEREBELLUM) & tissue, child.cerebellum & tissue) > 0.97
    x, y, _ = np.transpose([np.argwhere(regions.labels == r).mean(axis=0) for r in Region])
    x, y = dict(zip(Region, x, strict=True)), dict(zip(Region, y, strict=True))
    assert x[Region.CEREBELLUM_LEFT] < x[Region.VERMIS] < x[Region.CEREBELLUM_RIGHT]
    assert y[Region.BRAINSTEM] > y[Region.VERMIS]
    assert not regions.flags


def test_a_given_mask_is_kept_and_flagged_if_it_lies_elsewhere(child, child_brain):
    given = np.roll(child.cerebellum, 25, axis=2)
    regions = find_regions(child.t1w, child_brain, cerebellum_mask=given)
    np.testing.assert_array_equal(np.isin(regions.labels, CEREBELLUM), given & child_brain.mask)
    assert [flag.name for flag in regions.flags] == ["doubtful_cerebellum"]
