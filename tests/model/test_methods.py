import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from bids_mrfseg.compute import threads
from bids_mrfseg.errors import UsageError
from bids_mrfseg.model.engine import fit
from bids_mrfseg.model.intensity.akm import AkmLibrary
from bids_mrfseg.model.intensity.akm_training import train_scan
from bids_mrfseg.model.spec import METHODS, Model
from tests.model.planted import T1W, accuracy, fitted, folded_labels, problem_of, scan

LABELS = folded_labels()
PUBLISHED = [name for name in METHODS if name != "auto"]


@pytest.fixture(scope="module")
def library():
    return AkmLibrary((train_scan("sub-01", 7 * scan(LABELS, seed=1), LABELS),))


def named(method, **parts):
    return Model.named(method, **parts, library="library.json" if method == "akm" else None)


def assert_sound(result, mask):
    assert np.isfinite(result.bias).all()
    np.testing.assert_allclose(result.fractions.sum(axis=0), 1, atol=1e-4)
    assert np.array_equal(result.labels > 0, mask)
    json.dumps(result.summary, allow_nan=False)


@pytest.mark.parametrize("method", PUBLISHED)
def test_each_method_segments_and_its_recorded_model_repeats_that_on_any_threads(
    method, library, monkeypatch
):
    labels = folded_labels((52, 48, 40))  # enough voxels for the work to be shared out
    if method == "trimmed":  # its MRF is a majority vote, under which only flat sheets keep still
        labels = np.repeat([3, 1, 2], [14, 20, 18]).astype(np.uint8)[:, None, None] * (labels > 0)
    problem, model = problem_of(labels, spacing=(1, 1, 1.5)), named(method, random_seed=3)
    monkeypatch.setattr(threads, "_thread_count", 1)
    result = fit(problem, model, library)
    monkeypatch.setattr(threads, "_thread_count", 3)
    recorded = json.loads(json.dumps(model.to_dict()))
    again = fit(problem, Model.from_dict(recorded), library)

    assert_sound(result, problem.mask)
    assert accuracy(result, labels) > 0.99
    assert result.summary["Converged"]
    assert recorded["method"] == method
    assert np.array_equal(result.fractions, again.fractions)
    assert result.summary == again.summary


@pytest.mark.parametrize(
    "parts",
    [
        {"inference": "icm"},
        {"inference": "mean_field", "neighbours": 18},
        {"inference": "gibbs"},
        {"inference": "graph_cut", "beta": 1.0},
        {"inference": "graph_cut", "beta": 0.4, "neighbours": 26, "edge_weights": "difference"},
        {"potential": "pairwise", "beta": [1, 1, 2]},
        {"alpha": "proportions"},
        {"edge_weights": "gradient"},
        {"edge_weights": "directional"},
        {"edge_weights": "contrast"},
        {"start": "kmeans", "intensity": "student"},
        {"start": "atlas", "beta": "least_squares"},
        {"neighbours": 0, "beta": 0, "inference": "mean_field", "atlas_weight": 1},
    ],
    ids=str,
)
def test_each_spatial_prior_mends_what_noise_does_to_the_plain_mixture(parts):
    t1w = scan(LABELS, noise=11)
    nearest = np.abs(t1w[..., None] - T1W[1:]).argmin(axis=-1) + 1
    errors = np.mean((nearest != LABELS)[LABELS > 0])
    result = fit(problem_of(LABELS, t1w), Model.named("potts", **parts))
    assert 1 - accuracy(result, LABELS) < 0.6 * errors
    assert result.summary["Converged"]


def test_a_fixed_beta_leaves_the_class_proportions_as_the_mixture_found_them():
    problem = problem_of(LABELS, scan(LABELS, noise=12))
    first, last = (fit(problem, Model.named("nem", max_iterations=n)).summary for n in (1, 100))
    counts = np.bincount(LABELS.ravel())[1:]
    alphas = [last["MRF"][f"Alpha {name}"] for name in ("GM", "WM", "CSF")]
    assert alphas == pytest.approx(np.log(counts / counts[0]), abs=0.3)
    assert last["Iterations"] > 1
    assert last["MRF"] == first["MRF"]


def test_trimming_takes_the_boundaries_and_so_finds_the_pure_means():
    mask = LABELS > 0
    blurred = ndimage.gaussian_filter(T1W[LABELS], 0.7) / (
        ndimage.gaussian_filter(1.0 * mask, 0.7) + 1e-9
    )
    problem = problem_of(LABELS, np.abs(np.random.default_rng(0).normal(blurred, 2)))
    plain, context, gradient = (
        fit(problem, Model.named("potts", neighbours=26, outliers=kind))
        for kind in ("none", "context", "gradient")
    )
    highest = ndimage.maximum_filter(plain.labels, 3)
    lowest = ndimage.minimum_filter(np.where(mask, plain.labels, 9), 3)
    assert np.array_equal(context.outliers, mask & (highest != lowest))
    assert gradient.outliers[mask].mean() == pytest.approx(0.1, abs=1e-3)

    def error(result):
        return np.abs(fitted(result.summary, "Mean").ravel() - T1W[1:]).mean()

    assert error(context) < error(plain) / 3


def test_a_refit_follows_the_cerebellums_own_contrast_and_a_bootstrap_keeps_the_brains():
    problem = problem_of(LABELS)
    inside = problem.cerebellum & (LABELS < 3)
    t1w = np.where(inside, scan(LABELS, np.array([0, 62, 80, 0]), noise=2), problem.channels[0])
    problem = replace(problem, channels=(t1w,))
    refit, bootstrap = (
        fit(problem, Model.named("gmm", cerebellum=kind)) for kind in ("refit", "bootstrap")
    )
    assert fitted(refit.summary["Cerebellum"], "Mean").ravel() == pytest.approx([62, 80], abs=0.5)
    assert accuracy(refit, LABELS * inside) > 0.99 > 0.9 > accuracy(bootstrap, LABELS * inside)
    assert np.array_equal(refit.labels[~problem.cerebellum], bootstrap.labels[~problem.cerebellum])


@pytest.mark.parametrize("method", PUBLISHED)
@pytest.mark.parametrize("levels", [(0, 70, 100, 30), (0, 70, 100, 70), (0, 50, 50, 50)], ids=str)
def test_zero_variance_or_an_empty_class_never_gives_nan(method, levels, library):
    labels = folded_labels((14, 13, 12))
    problem = problem_of(labels, np.array(levels)[labels])
    with np.errstate(invalid="raise", divide="raise", over="raise"):
        assert_sound(fit(problem, named(method), library), problem.mask)


@pytest.mark.parametrize(
    ("method", "parts", "reason"),
    [
        ("pots", {}, "Did you mean potts"),
        ("potts", {"neighbors": 6}, "Did you mean neighbours"),
        ("potts", {"neighbours": 7}, "Choose from 0, 6, 18, 26"),
        ("potts", {"beta": -1}, "give a number from 0"),
        ("potts", {"beta": float("nan")}, "give a number from 0"),
        ("potts", {"beta": True}, "give a number from 0"),
        ("potts", {"classes": 2.5}, "whole number"),
        ("potts", {"beta": 0}, "count for nothing"),
        ("potts", {"beta": [1, 2, 3]}, "pairwise"),
        ("potts", {"potential": "pairwise", "beta": [1, 2]}, "3 pairs"),
        ("potts", {"library": "library.json"}, "reads a library"),
        ("gmm", {"beta": 1}, "there is no MRF"),
        ("gmm", {"outliers": "context"}, "looks at neighbours"),
        ("kmeans", {"atlas_weight": 1}, "nearest mean"),
        ("vb", {"components": 1}, "prunes"),
        ("nem", {"alpha": "free"}, "estimated along with beta"),
        ("graphcut", {"beta": "pseudolikelihood"}, "one fixed beta"),
        ("graphcut", {"edge_weights": "gradient"}, "same both ways"),
        ("anisotropic", {"beta": "least_squares"}, "edge weights"),
        ("ems", {"neighbours": 26}, "four neighbours in the slice"),
        ("ems", {"cerebellum": "refit"}, "cerebellum"),
        ("trimmed", {"potential": "pairwise", "beta": [1, 2, 3]}, "cerebellum"),
        ("akm", {}, "mrfseg train"),
    ],
)
def test_a_senseless_model_is_refused_with_the_reason(method, parts, reason):
    with pytest.raises(UsageError, match=reason):
        Model.named(method, **parts)


def test_a_model_of_a_newer_format_is_refused():
    with pytest.raises(UsageError, match="Upgrade"):
        Model.from_dict(Model.named("potts").to_dict() | {"format_version": 2})
