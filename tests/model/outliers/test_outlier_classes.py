"""Lesions and vessels in a ball of WM that lies under a cortex with one deep sulcus."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from bids_mrfseg.model.engine import fit
from bids_mrfseg.model.problem import Priors, Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.tissue import Tissue
from tests.harness import dice
from tests.model.planted import T1W, T2W

X, Y, Z = np.indices((64, 64, 64)) - 31.5
RADIUS = np.sqrt(X**2 + Y**2 + Z**2)
EXPECTED = np.select([RADIUS < 21, RADIUS < 26, RADIUS < 31], [2, 1, 3], 0)
SULCUS = (np.abs(X) < 2.5) & (Z > 15) & (EXPECTED == 2)  # which the atlas does not know
LABELS = np.where(SULCUS, 1, EXPECTED)
MASK = LABELS > 0
LESION = (X - 7) ** 2 + (Y + 4) ** 2 + (Z + 5) ** 2 < 5**2
VESSEL = (np.abs(RADIUS - 29) < 1) & (np.abs(Y) < 2) & (Z < 0)
FLAIR = np.array([0, 85, 70, 15.0])


def image(means, part=None, level=0, seed=0):
    clean = means[LABELS] if part is None else np.where(part, level, means[LABELS])
    noise = np.random.default_rng(seed).normal(0, 2, MASK.shape)
    return np.abs(ndimage.gaussian_filter(clean, 0.5) + noise).astype(np.float32)


def fitted(t1w, model=None, **contrasts):
    atlas = np.stack([ndimage.gaussian_filter(1.0 * (k == EXPECTED), 1.5)[MASK] for k in (1, 2, 3)])
    priors = Priors((atlas / atlas.sum(axis=0)).astype(np.float32))
    problem = Problem((t1w,), MASK, (1.0, 1.0, 1.0), priors)
    return fit(replace(problem, lesion_contrasts=contrasts), model or Model())


def voxels_of(found, tissue):
    return found.fractions[tissue.row].sum()


@pytest.fixture(scope="module")
def healthy():
    return fitted(image(T1W))


def test_a_deep_sulcus_is_no_lesion(healthy):
    assert not healthy.lesions.any()
    assert (healthy.labels[SULCUS] == Tissue.GM).mean() > 0.9


@pytest.mark.parametrize("level", [45, 70, 80])
def test_a_dark_patch_is_wm_and_adds_no_gm(healthy, level):
    found = fitted(image(T1W, LESION, level))
    assert dice(found.lesions, LESION) > 0.75
    assert (found.fractions[Tissue.WM.row, found.lesions[MASK]] == 1).all()
    gain = voxels_of(found, Tissue.GM) - voxels_of(healthy, Tissue.GM)
    assert abs(gain) < 0.15 * LESION.sum()


def test_without_the_part_it_is_gm():
    found = fitted(image(T1W, LESION, 70), Model(wm_lesions=False))
    assert found.lesions is None
    assert (found.labels[LESION] == Tissue.GM).mean() > 0.8


@pytest.mark.parametrize(("name", "means", "level"), [("FLAIR", FLAIR, 130), ("T2w", T2W, 80)])
def test_another_contrast_shows_what_the_t1w_hardly_does(name, means, level):
    t1w = image(T1W, LESION, 92)
    assert not fitted(t1w).lesions.any()
    other = image(means, LESION, level, seed=1) * np.exp(0.004 * X, dtype=np.float32)
    assert dice(fitted(t1w, **{name: other}).lesions, LESION) > 0.75


def test_the_t1w_decides_where_the_flair_ends():
    flair = np.where(Z > 5, image(FLAIR), np.nan).astype(np.float32)
    assert dice(fitted(image(T1W, LESION, 70), FLAIR=flair).lesions, LESION) > 0.75


@pytest.mark.parametrize("level", [115, 250])
def test_a_bright_vessel_is_neither_wm_nor_gm(healthy, level):
    t1w = image(T1W, VESSEL, level)
    found, naive = fitted(t1w), fitted(t1w, Model(bright_outliers=False))
    assert (naive.labels[VESSEL] == Tissue.WM).mean() > 0.5
    assert (found.labels[VESSEL] == Tissue.CSF).mean() > 0.95
    assert abs(voxels_of(found, Tissue.WM) - voxels_of(healthy, Tissue.WM)) < 0.2 * VESSEL.sum()
