import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from bids_mrfseg.group.stats import voxels
from bids_mrfseg.group.stats.design import Design
from bids_mrfseg.group.stats.maps import read_territories
from bids_mrfseg.images import write_volume
from bids_mrfseg.registration.atlas import Atlas, load_atlas
from bids_mrfseg.tissue import CEREBELLUM
from bids_mrfseg.volume import Volume


def study(seed, count=24, size=60):
    random = np.random.default_rng(seed)
    group, age = random.permutation(count) % 2, random.uniform(20, 80, count)
    values = random.normal(1 - 0.005 * age[:, None], 0.05, (count, size)).astype(np.float32)
    matrix = np.stack([np.ones(count), group, age], axis=1)
    return values, Design(["intercept", "group", "age"], matrix, {1: ""}, [])


def fitted(values, design, seed=0, permutations=199):
    return voxels.fit_voxels(values, design, 1, permutations, seed, lambda: None)


def test_effects_and_z_are_those_of_statsmodels_and_a_planted_voxel_is_found():
    values, design = study(0)
    values[:, 7] -= 0.15 * design.matrix[:, 1]
    found = fitted(values, design)
    fits = [sm.OLS(column.astype(float), design.matrix).fit() for column in values.T]
    np.testing.assert_allclose(found.effect, [fit.params[1] for fit in fits], atol=1e-6)
    ps = 2 * stats.norm.sf(np.abs(found.z))
    np.testing.assert_allclose(ps, [fit.pvalues[1] for fit in fits], rtol=1e-4)
    assert np.flatnonzero(found.p <= 0.05).tolist() == [7]


def test_the_pieces_give_what_the_whole_gives(monkeypatch):
    values, design = study(1)
    whole = fitted(values, design)
    monkeypatch.setattr(voxels, "_LONGEST_AXIS", 7)
    assert len(voxels.pieces(values)) == 9
    np.testing.assert_allclose(fitted(values, design).p, whole.p)
    assert (fitted(values, design, seed=1).p != whole.p).any()


def test_the_family_wise_error_is_at_the_stated_rate(monkeypatch):
    monkeypatch.setattr(voxels, "_second_level", lambda values, *_: values[:2])
    hits = [fitted(*study(seed), seed, 39).p.min() <= 0.05 for seed in range(400)]
    assert np.mean(hits) == pytest.approx(0.05, abs=0.03)


def test_the_occipital_cortex_does_not_bleed_into_the_cerebellum(tmp_path):
    inside, paths = (
        np.isin(load_atlas().regions, CEREBELLUM),
        [tmp_path / "a.nii", tmp_path / "b.nii"],
    )
    for path, own, other in zip(paths, (0.5, 0.6), (0.2, 0.9), strict=True):
        write_volume(Volume(np.where(inside, own, other), Atlas.affine), path)
    brain, cerebellum = read_territories(paths, 8.0, lambda: None)
    np.testing.assert_allclose(cerebellum.values.T / (0.5, 0.6), 1, atol=1e-4)
    assert brain.values[1, cerebellum.mask.data[brain.mask.data]].max() > 0.7
