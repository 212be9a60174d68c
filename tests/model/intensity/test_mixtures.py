import numpy as np
import pytest
from scipy import stats
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

from bids_mrfseg.model.engine import fit
from bids_mrfseg.model.spec import Model
from tests.model.planted import (
    T1W,
    T2W,
    accuracy,
    coordinates,
    fitted,
    folded_labels,
    problem_of,
    scan,
)

LABELS = folded_labels()
MASK = LABELS > 0


@pytest.mark.parametrize("count", [1, 2])
def test_the_mixture_and_its_plic_agree_with_scikit_learn(count):
    t1w = scan(LABELS, noise=8)
    channels = [t1w, scan(LABELS, T2W, 12, seed=1) + 0.5 * t1w][:count]
    result = fit(problem_of(LABELS, *channels), Model.named("gmm", tolerance=1e-6))

    samples = np.column_stack([channel[MASK] for channel in channels]).astype(float)
    means = np.column_stack([T1W, T2W + 0.5 * T1W])[1:, :count]
    peer = GaussianMixture(3, tol=1e-9, means_init=means, random_state=0, max_iter=500).fit(samples)
    assert fitted(result.summary, "Weight") == pytest.approx(peer.weights_, abs=1e-3)
    assert fitted(result.summary, "Mean") == pytest.approx(peer.means_, rel=1e-3)
    assert fitted(result.summary, "Covariance") == pytest.approx(peer.covariances_, rel=5e-3)
    np.testing.assert_allclose(result.fractions.T, peer.predict_proba(samples), atol=3e-3)
    assert result.summary["PLIC"] == pytest.approx(-peer.bic(samples), abs=1)


def test_kmeans_agrees_with_scikit_learn():
    t1w = scan(LABELS, noise=9)
    result = fit(problem_of(LABELS, t1w), Model.named("kmeans", tolerance=1e-9))
    peer = KMeans(3, init=T1W[1:, None], tol=0).fit(t1w[MASK][:, None].astype(float))
    assert np.mean(result.labels[MASK] == peer.labels_ + 1) > 0.999


def test_student_finds_the_scale_of_heavy_tails_where_gaussians_cannot():
    noise = stats.t(4, scale=3).rvs(LABELS.shape, random_state=0)
    problem = problem_of(LABELS, np.abs(T1W[LABELS] + noise))
    student = fit(problem, Model.named("student", degrees_of_freedom=4, tolerance=1e-6)).summary
    gaussian = fit(problem, Model.named("gmm")).summary
    assert fitted(student, "Mean").ravel() == pytest.approx(T1W[1:], abs=0.2)
    assert fitted(student, "Covariance") == pytest.approx(9, rel=0.1)
    scales = np.sqrt(fitted(student, "Covariance")[:, 0])
    densities = stats.t(4, fitted(student, "Mean"), scales).pdf(problem.channels[0][MASK])
    expected = np.log(fitted(student, "Weight") @ densities).mean()
    assert student["LogLikelihood"][-1] == pytest.approx(expected, abs=1e-3)
    assert student["PLIC"] > gaussian["PLIC"]


def test_the_mixture_finds_csf_that_is_too_scarce_for_a_cluster_of_its_own():
    rng = np.random.default_rng(0)
    labels = MASK * rng.choice([1, 2, 3], MASK.shape, p=[0.6, 0.37, 0.03]).astype(np.uint8)
    t1w = scan(labels, np.array([0, 62, 100, 25]), noise=np.array([0, 11, 4, 5])[labels])
    summary = fit(problem_of(labels, t1w), Model.named("gmm")).summary
    assert fitted(summary, "Mean").ravel() == pytest.approx([62, 100, 25], abs=3)


def two_greys():
    """GM at 64 and at 76."""
    offsets = np.random.default_rng(1).choice([-6, 6], LABELS.shape) * (LABELS == 1)
    return problem_of(LABELS, scan(LABELS, np.array([0, 70, 110, 25]), noise=2.5) + offsets)


def test_vb_keeps_the_planted_number_of_components_in_each_tissue():
    result = fit(two_greys(), Model.named("vb"))
    assert fitted(result.summary, "Class").tolist() == ["GM", "GM", "WM", "CSF"]
    assert fitted(result.summary, "Mean").ravel() == pytest.approx([64, 76, 110, 25], abs=0.3)


def test_several_gaussians_per_tissue_find_its_parts():
    summary = fit(two_greys(), Model.named("gmm", components=2)).summary
    assert fitted(summary, "Mean")[:2].ravel() == pytest.approx([64, 76], abs=0.3)


def test_two_classes_are_gm_and_wm_and_more_than_three_are_shared_among_the_tissues():
    solid = LABELS * (LABELS < 3)
    assert accuracy(fit(problem_of(solid), Model.named("potts", classes=2)), solid) > 0.99
    result = fit(two_greys(), Model.named("gmm", classes=4))
    assert fitted(result.summary, "Class").tolist() == ["GM", "WM", "CSF", "GM 2"]
    assert accuracy(result, LABELS) > 0.99


def test_the_non_brain_class_takes_bright_scalp_and_background_at_the_rim():
    x, y, _ = coordinates(LABELS.shape)
    rim = MASK & ~np.roll(MASK, (-1, 0, 0), (0, 1, 2)) & (x > 0)
    t1w = np.where(rim, scan(1 + (y > 0), np.array([0, 170, 0]), noise=3), scan(LABELS))
    result = fit(problem_of(LABELS, t1w), Model.named("nem", non_brain=True))
    assert result.outliers[rim].mean() > 0.95
    assert result.outliers[MASK & ~rim].mean() < 0.02
    assert (result.labels[rim] == 3).mean() > 0.95


def smooth_field(seed):
    x, y, z = coordinates(LABELS.shape)
    terms = np.stack([x, y, z, x * y, z * z, x * x * y], axis=-1)
    return np.exp(terms @ np.random.default_rng(seed).uniform(-0.12, 0.12, 6))


@pytest.mark.parametrize("bias", ["volume", "slices"])
def test_a_planted_bias_field_is_recovered(bias):
    field = smooth_field(0)
    if bias == "slices":
        field = field * np.where(np.arange(LABELS.shape[1]) % 2, 0.94, 1.06)[:, None]
    problem = problem_of(LABELS, scan(LABELS, noise=3) * field, spacing=(1, 3, 1))
    result = fit(problem, Model.named("nem", bias=bias))
    assert np.std(np.log(result.bias / field)[MASK]) < 0.012 < np.std(np.log(field[MASK])) / 5
    assert accuracy(result, LABELS) > 0.995


def test_each_channel_gets_a_bias_field_of_its_own():
    t1w, t2w = scan(LABELS) * smooth_field(0), scan(LABELS, T2W, 4, seed=1) * smooth_field(1)
    result = fit(problem_of(LABELS, t1w, t2w), Model.named("gmm", bias="volume"))
    spreads = np.sqrt(fitted(result.summary, "Covariance").diagonal(axis1=1, axis2=2))
    planted = np.column_stack([5 / T1W[1:], 4 / T2W[1:]])
    assert spreads / fitted(result.summary, "Mean") == pytest.approx(planted, rel=0.06)


def test_a_second_channel_helps_where_it_has_data_and_elsewhere_the_t1w_decides():
    t1w, t2w = scan(LABELS, noise=10), scan(LABELS, T2W, 3, seed=1)
    covered = coordinates(LABELS.shape)[2] > 0
    problem = problem_of(LABELS, t1w, np.where(covered, t2w, np.nan))
    result = fit(problem, Model.named("gmm"))

    assert accuracy(result, LABELS * covered) > 0.995
    means, covariances, weights = (
        fitted(result.summary, q) for q in ("Mean", "Covariance", "Weight")
    )
    alone = stats.norm(means[:, :1], np.sqrt(covariances[:, 0, :1])).pdf(t1w[MASK & ~covered])
    expected = (weights[:, None] * alone).argmax(axis=0) + 1
    assert np.mean(result.labels[MASK & ~covered] == expected) > 0.995
