from itertools import product

import numpy as np
import pytest
from scipy import ndimage
from scipy.special import log_softmax

from bids_mrfseg.model.engine import fit
from bids_mrfseg.model.mrf.edges import edge_weights
from bids_mrfseg.model.mrf.estimators import features, pseudolikelihood_derivatives
from bids_mrfseg.model.mrf.field import build_field
from bids_mrfseg.model.mrf.lattice import build_lattice
from bids_mrfseg.model.rules import RANGES
from bids_mrfseg.model.spec import Model
from tests.model.planted import fitted, folded_labels, gibbs_labels, problem_of, scan

UNLIKE = 1 - np.eye(3)
ESTIMATORS = ["pseudolikelihood", "least_squares"]


def estimated(labels, spacing=(1, 1, 1), noise=2, **parts):
    problem = problem_of(labels, scan(labels, noise=noise), spacing=spacing)
    return fit(problem, Model.named("potts", **parts)).summary


@pytest.mark.parametrize(("beta", "spacing"), [(0.25, (1, 1, 1)), (0.6, (1, 1.25, 3))])
def test_both_estimators_recover_a_planted_beta(beta, spacing):
    labels = gibbs_labels(beta * UNLIKE, spacing=spacing)
    for estimator in ESTIMATORS:
        summary = estimated(labels, spacing, beta=estimator)
        assert summary["MRF"]["Beta"] == pytest.approx(beta, rel=0.06)
        assert not summary["Notes"]


def test_both_estimators_recover_alpha_and_a_beta_for_each_pair():
    energy = np.array([[0, 0.2, 0.35], [0.2, 0, 0.6], [0.35, 0.6, 0]])
    labels = gibbs_labels(energy, alpha=(0, 0.15, -0.1))
    planted = {"Beta GM/WM": 0.2, "Beta GM/CSF": 0.35, "Beta WM/CSF": 0.6}
    planted |= {"Alpha GM": 0, "Alpha WM": 0.15, "Alpha CSF": -0.1}
    for estimator in ESTIMATORS:
        summary = estimated(labels, potential="pairwise", alpha="free", beta=estimator)
        assert summary["MRF"] == pytest.approx(planted, abs=0.06)


def test_plic_prefers_the_potential_that_was_planted():
    def gain(energy):
        labels = gibbs_labels(energy)
        return estimated(labels, potential="pairwise")["PLIC"] - estimated(labels)["PLIC"]

    assert gain(0.3 * UNLIKE) < 0 < gain(np.array([[0, 0.2, 0.3], [0.2, 0, 0.5], [0.3, 0.5, 0]]))


@pytest.mark.parametrize("inference", ["icm", "mean_field"])
def test_the_planar_potential_tells_the_slice_from_its_normal(inference):
    energy = np.array([[0, 0, 0], [0, 0, 0.8], [0, 0.8, 0]])
    labels = gibbs_labels(energy, spacing=(1, 4, 1))
    parts = {"potential": "planar", "neighbour_weights": "equal", "beta": "least_squares"}
    found = estimated(labels, (1, 4, 1), inference=inference, **parts)["MRF"]
    sides = ("WM beside CSF", "CSF beside WM")
    planted = {f"{name} {side}": b for name, b in (("G", 0.8), ("H", 0.2)) for side in sides}
    assert found == pytest.approx(planted, abs=0.06)


def test_singular_least_squares_says_so_and_goes_on():
    labels = np.repeat([3, 1, 2], 576).reshape(12, 12, 12).astype(np.uint8)
    summary = estimated(labels, potential="pairwise", beta="least_squares")
    assert "pseudolikelihood" in summary["Notes"][0]
    assert summary["MRF"]["Beta GM/WM"] > 1


def test_a_beta_that_stops_at_its_limit_is_noted(monkeypatch):
    monkeypatch.setitem(RANGES, "beta", (0, 0.5))
    summary = estimated(folded_labels())
    assert summary["MRF"] == {"Beta": 0.5}
    assert "upper limit" in summary["Notes"][0]


@pytest.mark.parametrize("potential", ["potts", "pairwise", "planar"])
def test_gradient_and_curvature_agree_with_finite_differences(potential):
    rng = np.random.default_rng(0)
    lattice = build_lattice(np.ones((2, 2, 2), bool), (1, 1, 1), 6)
    field = build_field(lattice, ("GM", "WM", "CSF"), potential)
    counts = rng.uniform(0, 3, (len(field.group_ends), 3, 50)).astype(np.float32)
    terms = features(field, counts, free_alpha=True).astype(float)
    posterior, offset = rng.dirichlet([1, 1, 1], 50).T.copy(), rng.normal(size=(3, 50))

    def objective(point):
        coupling = np.tensordot(point[:-2], field.design, 1)
        scores = np.einsum("gkj,gjn->kn", coupling, counts) + np.append(0, point[-2:])[:, None]
        return (posterior * log_softmax(scores + offset, axis=0)).sum()

    def differences(function, point):
        return np.array([function(point + h) - function(point - h) for h in steps]) / 2e-4

    point, steps = rng.uniform(0, 1, len(terms)), 1e-4 * np.eye(len(terms))
    slope, curvature = pseudolikelihood_derivatives(point, terms, offset, posterior)
    assert slope == pytest.approx(differences(objective, point), abs=1e-4)
    second = differences(lambda p: differences(objective, p), point)
    assert curvature == pytest.approx(-second, abs=1e-3)


@pytest.mark.parametrize(("neighbours", "reach", "sets"), [(6, 1, 2), (18, 2, 4), (26, 3, 8)])
def test_no_two_voxels_of_a_coding_set_are_neighbours(neighbours, reach, sets):
    mask = np.random.default_rng(0).random((7, 6, 5)) < 0.8
    lattice = build_lattice(mask, (1, 1, 2), neighbours)
    places = np.column_stack(np.unravel_index(lattice.flat, mask.shape))
    apart = np.abs(places[:, None] - places)
    touching = (apart.max(axis=2) == 1) & (apart.sum(axis=2) <= reach)

    assert len(lattice.coding_sets) == sets
    assert [site for sites in lattice.coding_sets for site in sites] == list(range(mask.sum()))
    for sites in lattice.coding_sets:
        assert not touching[np.ix_(sites, sites)].any()
    for site, row in enumerate(lattice.neighbours):
        assert sorted(row[row < lattice.size]) == np.flatnonzero(touching[site]).tolist()


@pytest.mark.parametrize(
    ("neighbours", "weights"), [(6, "distance"), (18, "distance"), (26, "equal")]
)
@pytest.mark.parametrize("inference", ["icm", "mean_field"])
def test_the_result_is_a_fixed_point_of_the_written_update(neighbours, weights, inference):
    labels, spacing, beta = folded_labels(), np.array([1, 1.2, 2]), 2 / neighbours
    problem = problem_of(labels, scan(labels, noise=9), spacing=tuple(spacing))
    parts = {"neighbours": neighbours, "neighbour_weights": weights, "inference": inference}
    result = fit(problem, Model.named("potts", beta=beta, tolerance=1e-6, **parts))

    stencil = np.zeros((3, 3, 3))
    for step in product((-1, 0, 1), repeat=3):
        if 0 < np.count_nonzero(step) <= {6: 1, 18: 2, 26: 3}[neighbours]:
            distance = np.linalg.norm(step * spacing) if weights == "distance" else 1
            stencil[tuple(np.add(step, 1))] = 1 / distance
    scores = []
    for k, (mean, variance) in enumerate(
        zip(*(fitted(result.summary, q).ravel() for q in ("Mean", "Covariance")), strict=True)
    ):
        member = 1.0 * (result.labels == k + 1)
        if inference == "mean_field":
            member[problem.mask] = result.fractions[k]
        near = ndimage.correlate(member, stencil, mode="constant")
        score = beta * near - (problem.channels[0] - mean) ** 2 / (2 * variance)
        scores.append(score[problem.mask] - np.log(variance) / 2)
    np.testing.assert_allclose(result.fractions, np.exp(log_softmax(scores, axis=0)), atol=2e-3)


@pytest.mark.parametrize("form", ["gradient", "directional", "difference", "contrast"])
def test_edge_weights_fall_across_an_edge_and_stay_high_away_from_it(form):
    image = np.random.default_rng(0).normal(0.5, 0.02, (16, 10, 10)).astype(np.float32)
    image[8:] += 0.5
    lattice = build_lattice(image > 0, (1, 1, 1.5), 6)
    weights = edge_weights(form, image, lattice)
    plane = np.unravel_index(lattice.flat, image.shape)[0]
    across, along = (lattice.directions.tolist().index(step) for step in ([1, 0, 0], [0, 1, 0]))

    assert weights[plane == 7, across].max() < 0.01
    assert np.median(weights[plane == 2]) > 0.6
    # Only the isotropic form is blind to the edge's direction.
    assert (np.median(weights[plane == 7, along]) < 0.01) == (form == "gradient")
