"""Masses in a brain of folded sheets, whose two sides are alike."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.scoring.scores import dice
from bids_mrfseg.model.outliers.features import Features, corrected_contrast
from bids_mrfseg.model.outliers.masses import find_masses

X, Y, Z = 2.0 * (np.indices((70, 60, 50)) - np.array([34.5, 29.5, 24.5])[:, None, None, None])
MASK = (X / 66) ** 2 + (Y / 56) ** 2 + (Z / 46) ** 2 < 1
FOLDS = np.sin(np.abs(X) / 2.6) + np.sin(Y / 2.9) + np.sin(Z / 2.3)
TISSUES = np.select([FOLDS > 0.3, FOLDS > -1.2], [2, 1], 0)  # WM, GM, and CSF


def ball(x, radius, y=0):
    return (X - x) ** 2 + (Y - y) ** 2 + Z**2 < radius**2


def imaged(levels, region, level):
    noise = np.random.default_rng(0).normal(0, 0.04, MASK.shape)
    image = ndimage.gaussian_filter(np.where(region, level, np.array(levels)[TISSUES]), 0.5)
    return ((image + noise) * MASK).astype(np.float32)


def features_with(region, whiteness=0.1):
    none = np.zeros_like(MASK)
    gm, wm = (ndimage.gaussian_filter(np.float32(tissue == TISSUES), 0.6) for tissue in (1, 2))
    image = imaged([-1.5, 0, 1], region, whiteness)
    return Features(MASK, np.full(3, 2.0), image, -1.5, -2.5, gm, wm, none, none, none, none)


def test_folded_cortex_is_no_mass():
    assert not find_masses(features_with(False)).any()


@pytest.mark.parametrize("x", [-30, 0, 30])
@pytest.mark.parametrize("whiteness", [-0.3, 0.3])
def test_a_grey_region_without_folds_is_outlined_on_either_side_or_across_both(x, whiteness):
    region = ball(x, 22)
    assert dice(find_masses(features_with(region, whiteness)), region) > 0.8


def test_a_flair_adds_the_oedema_that_the_t1w_does_not_show():
    core, whole = ball(30, 16), ball(30, 24)
    features = features_with(core)
    flair = corrected_contrast(features, imaged([0.3, 1.2, 1], whole, 1.9))
    assert dice(find_masses(features), whole) < 0.7
    assert dice(find_masses(features, flair), whole) > 0.85


def test_confluent_lesions_on_both_sides_are_no_mass():
    lesions = ball(-32, 13) | ball(32, 13)
    features = features_with(lesions)
    flair = corrected_contrast(features, imaged([0.3, 1.2, 1], lesions, 1.9))
    assert not find_masses(features, flair).any()
