import numpy as np
import pytest
from scipy import ndimage, stats

from bids_mrfseg.model.intensity.akm import (
    AkmLibrary,
    Component,
    TrainedScan,
    histogram,
    likeliest_start,
)
from bids_mrfseg.model.intensity.akm_training import (
    Gaussians,
    choose_mixture,
    correlated_voxels,
    filtered_kernel_estimate,
)
from bids_mrfseg.tissue import Tissue


def draw(means, count=30_000, deviation=4):
    rng = np.random.default_rng(0)
    return rng.normal(rng.choice(means, count), deviation)


@pytest.mark.parametrize("means", [[50], [50, 62], [40, 55, 75], [20, 40, 60, 80]])
@pytest.mark.parametrize("rounded", [False, True])
def test_akm_finds_the_planted_components(means, rounded):
    values = draw(means)
    mixture = choose_mixture(values.round() if rounded else values)
    assert np.sort(mixture.means) == pytest.approx(means, abs=0.4)
    assert mixture.deviations == pytest.approx(4, abs=0.3)


def test_correlated_voxels_buy_fewer_components():
    values = draw([50, 58])
    assert len(choose_mixture(values, 1).weights) == 2
    assert len(choose_mixture(values, 99).weights) == 1


def test_a_constant_tissue_gets_one_finite_component():
    mixture = choose_mixture(np.full(500, 0.7))
    assert mixture.means == pytest.approx([0.7], abs=1e-3)
    assert (mixture.deviations > 0).all()


def test_with_one_component_the_filtered_estimate_is_the_plain_kernel_estimate():
    values = draw([50, 65], 2000)
    centres, counts = histogram(values)
    pilot = Gaussians(*np.array([[1], [values.mean()], [values.std()]]))
    estimate = filtered_kernel_estimate(centres, counts, pilot, 0.2)
    assert estimate == pytest.approx(stats.gaussian_kde(values, 0.2)(centres), abs=3e-4)


def test_the_covariogram_gives_the_ball_of_a_known_correlation():
    noise = np.random.default_rng(0).normal(size=(64, 64, 64))
    inside = np.ones(noise.shape, bool)
    assert correlated_voxels(noise, inside) == 1
    # Blurred by σ, white noise has the correlation exp(-lag² / 4σ²).
    radii = 2 * np.array([2, 2, 1]) * np.sqrt(np.log(2))
    blurred = ndimage.gaussian_filter(noise, (2, 2, 1), mode="wrap")
    assert correlated_voxels(blurred, inside) == pytest.approx(4 / 3 * np.pi * radii.prod(), 0.15)


def test_the_start_is_the_scan_of_like_contrast_in_the_new_scans_units():
    def scan(grey):
        means = (grey, 0.97, 0.3)
        parts = (Component(t, 1 / 3, mean, 0.05**2) for t, mean in zip(Tissue, means, strict=True))
        return TrainedScan(str(grey), tuple(parts))

    library = AkmLibrary((scan(0.55), scan(0.7), scan(0.85)))
    start = likeliest_start(library, draw([700, 970, 300], deviation=50).astype(np.float32))
    assert start.scan == "0.7"
    assert start.tissues == tuple(Tissue)
    assert start.means == pytest.approx([700, 970, 300], rel=0.02)
    assert start.variances == pytest.approx(50**2, rel=0.04)
