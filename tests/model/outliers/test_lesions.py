"""Small lesions in a ball of WM with a cortex round it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from bids_mrfseg.model.outliers.features import Features, corrected_contrast
from bids_mrfseg.model.outliers.lesions import find_lesions

GRID = np.indices((64, 64, 64)) - 31.5
RADIUS = np.linalg.norm(GRID, axis=0)
MASK, WHITE = RADIUS < 29, RADIUS < 23


def spot(x, width):
    return np.linalg.norm(GRID - np.array([x, 0.5, 0.5])[:, None, None, None], axis=0) <= width / 2


def imaged(gm, wm, lesion, level, noise):
    image = ndimage.gaussian_filter(np.where(lesion, level, np.where(WHITE, wm, gm)), 0.7)
    return ((image + np.random.default_rng(0).normal(0, noise, MASK.shape)) * MASK).astype("f4")


def features_with(lesion, whiteness=0.0, noise=0.04):
    none, wm = np.zeros_like(MASK), ndimage.gaussian_filter(np.float32(WHITE), 1.5)
    image = imaged(0.0, 1.0, lesion, whiteness, noise)
    return Features(MASK, np.ones(3), image, -1.5, -2.5, (1 - wm) * MASK, wm, *[none] * 4)


@pytest.mark.parametrize("noise", [0.04, 0.15])
def test_noise_is_no_lesion(noise):
    features = features_with(False, noise=noise)
    flair = corrected_contrast(features, imaged(1.2, 1.0, False, 0, noise))
    assert not find_lesions(features, None, None).mask.any()
    assert not find_lesions(features, flair, None).mask.any()


def test_a_small_faint_hollow_is_found_at_about_its_size():
    lesion = spot(8.5, 4)
    found = find_lesions(features_with(lesion, 0.5), None, None).mask
    assert found[lesion].mean() > 0.6
    assert found.sum() < 1.5 * lesion.sum()


def test_a_small_spot_that_the_t1w_hides_is_found_in_a_flair():
    lesion, features = spot(8.5, 4), features_with(False)
    flair = corrected_contrast(features, imaged(1.2, 1.0, lesion, 1.45, 0.1))
    found = find_lesions(features, flair, None).mask
    assert found[lesion].mean() > 0.6
    assert found.sum() < 2 * lesion.sum()


def test_what_lies_in_or_beside_a_mass_is_no_lesion():
    near, far = spot(-4.5, 6), spot(12.5, 6)
    features = replace(features_with(near | far), abnormal=spot(-10.5, 14))
    found = find_lesions(features, None, None).mask
    assert not found[near & spot(-10.5, 20)].any()
    assert found[far].mean() > 0.8
