import numpy as np
import pytest
from scipy import ndimage

from benchmarks.scoring.scores import dice
from benchmarks.simulated.planting import ball, level_of
from bids_mrfseg.anatomy.abnormal import with_abnormal
from bids_mrfseg.anatomy.brain import find_brain
from bids_mrfseg.registration.atlas import load_atlas
from bids_mrfseg.registration.register import register
from bids_mrfseg.registration.resampling import template_on_grid
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import Volume


@pytest.mark.parametrize(
    ("tissue", "place"), [(Tissue.CSF, (0.25, 0.6, 0.65)), (Tissue.GM, (0.5, 0.75, 0.65))]
)
def test_a_cavity_or_a_mass_is_outlined_and_does_not_drag_the_warp(adult, tissue, place):
    even = np.ones_like(adult.t1w.data)
    level = 0.9 * level_of(tissue, adult.t1w, adult.labels, even)
    t1w, region = ball(level, 40, place, adult.t1w, adult.labels, even)
    brain = with_abnormal(find_brain(t1w, register(t1w)), t1w)
    assert "--derivatives" in {flag.name: flag.message for flag in brain.flags}["abnormal_tissue"]
    assert dice(brain.abnormal, region) > 0.65
    white = template_on_grid(load_atlas().wm, brain.registration, t1w) > 127
    assert dice(white[region], adult.labels[region] == Tissue.WM) > 0.7


def test_dark_confluent_lesions_in_the_deep_wm_of_one_side_are_not_abnormal(adult):
    deep = ndimage.binary_erosion(adult.labels == Tissue.WM, iterations=2) & ~adult.cerebellum
    deep[len(deep) // 2 - 3 :] = False
    deep[:, : deep.shape[1] // 2] = False
    assert deep.sum() * adult.t1w.voxel_ml > 10
    t1w = Volume(adult.t1w.data * np.where(deep, np.float32(0.55), 1), adult.t1w.affine)
    assert with_abnormal(find_brain(t1w, register(t1w)), t1w).abnormal is None
