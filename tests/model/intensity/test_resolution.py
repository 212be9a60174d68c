import numpy as np
import pytest
from scipy import fft, optimize

from bids_mrfseg.model.intensity.proportions import with_totals
from bids_mrfseg.model.intensity.resolution import measure_blur, to_common_resolution

SHAPE, SPACING = (80, 80, 80), (1.0, 1.0, 1.0)
KNOWN = np.ones(SHAPE, bool)


def blurred_by(variances):
    """Noise with a sharp brain's spectrum, under a Gaussian of these variances."""
    axes = np.ix_(*map(fft.fftfreq, SHAPE))
    radius = np.sqrt(sum(axis**2 for axis in axes)).clip(0.05)
    blur = np.exp(-2 * np.pi**2 * sum(v * axis**2 for v, axis in zip(variances, axes, strict=True)))
    noise = fft.fftn(np.random.default_rng(0).normal(size=SHAPE))
    return (1 + 0.02 * fft.ifftn(noise * radius**-1.5 * blur).real).astype(np.float32)


@pytest.mark.parametrize("variances", [(0, 0, 0), (0.3, 0.3, 0.3), (0.1, 0.1, 0.4)])
def test_a_planted_blur_is_measured_along_each_axis(variances):
    assert measure_blur(blurred_by(variances), KNOWN, SPACING) == pytest.approx(variances, abs=0.08)


def test_two_resolutions_become_one():
    sharp, soft = blurred_by((0, 0, 0)), blurred_by((0.3, 0.3, 0.3))
    a, b = (
        to_common_resolution(image, KNOWN, SPACING, measure_blur(image, KNOWN, SPACING))
        for image in (sharp, soft)
    )
    assert np.std(a - b) < 0.1 * np.std(sharp - soft)


def test_totals_are_reached_by_the_least_change_in_relative_entropy():
    fractions = np.random.default_rng(0).dirichlet([1, 1, 1], 6).T
    totals = fractions.sum(axis=1) + np.array([0.4, -0.1, -0.3])

    def gaps(flat):
        found = flat.reshape(3, 6)
        return np.append(found.sum(axis=0) - 1, (found.sum(axis=1) - totals)[:2])

    expected = optimize.minimize(
        lambda flat: flat @ np.log(flat / fractions.ravel()),
        fractions.ravel(),
        bounds=[(1e-9, 1)] * 18,
        constraints={"type": "eq", "fun": gaps},
        tol=1e-12,
    ).x
    np.testing.assert_allclose(with_totals(fractions, totals).ravel(), expected, atol=1e-4)


def test_a_rounded_map_keeps_the_traces_in_its_totals():
    rng = np.random.default_rng(0)
    edges = rng.dirichlet([1, 1, 1], 20_000)
    fractions = np.vstack([edges, np.tile([0.003, 0.997, 0], (30_000, 1))]).T.astype(np.float32)
    totals = fractions.sum(axis=1, dtype=float)
    found = with_totals(fractions, totals, steps=128)
    np.testing.assert_array_equal(found * 128 % 1, 0)
    np.testing.assert_array_equal(found.sum(axis=0), 1)
    np.testing.assert_allclose(found.sum(axis=1, dtype=float), totals, rtol=2e-4)
    assert np.abs(found - fractions).max() < 3 / 128
