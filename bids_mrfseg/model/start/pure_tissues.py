"""The tissues' means and the bias field, from the voxels that hold one tissue alone."""

from dataclasses import dataclass, replace

import numpy as np

from bids_mrfseg.model.loop import Estimate, fit_sample
from bids_mrfseg.model.mrf.field import no_field
from bids_mrfseg.model.outliers.interior import Extremes, find_extremes
from bids_mrfseg.model.problem import Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.model.start.initialisation import Start
from bids_mrfseg.tissue import Tissue

_WARM_UP_ITERATIONS = 6
_MOST_ROUNDS = 40
_SETTLED = 5e-4  # how far the means and the corrected values move in a round; WM is near 1
# WM thins and darkens towards the cortex, so a field that followed it alone would brighten the rim.
_GM_WEIGHT = 2
_EXCLUDED = np.float32(-1e4)


@dataclass(frozen=True)
class PureTissues:
    estimate: Estimate
    extremes: Extremes
    interior: np.ndarray  # (classes, sites) bool

    @property
    def trusted(self) -> np.ndarray:
        """1 at the sites that were measured, and 0 at the outliers."""
        return np.asarray(self.interior.any(axis=0), np.float32)


def fit_pure_tissues(
    problem: Problem, model: Model, start: Start, rng: np.random.Generator
) -> PureTissues:
    """Also corrects the start's voxels, in place, for the bias that it finds."""
    voxels, lattice = start.voxels, start.voxels.lattice
    extremes = find_extremes(voxels.whole.raw[0], lattice)
    eligible = _eligible(problem, model, start.classes.tissues).take(lattice.order, axis=1)
    full_prior = voxels.sample.sites.log_prior / np.float32(model.atlas_weight or 1)
    estimate, interior = _fit_interior(start, extremes, eligible, full_prior, rng)
    return PureTissues(estimate, extremes, interior)


def _eligible(problem: Problem, model: Model, tissues: tuple[Tissue, ...]) -> np.ndarray:
    """(classes, voxels), packed: where each class may be measured."""
    eligible = np.ones((len(tissues), np.count_nonzero(problem.mask)), bool)
    if problem.priors is None:
        return eligible
    # Else bright cortex, taken for WM, would confirm the means that mistook it. CSF is free to be
    # anywhere, as it is in an old brain.
    for row, tissue in zip(eligible, tissues, strict=True):
        if model.atlas_weight and tissue != Tissue.CSF:
            row[:] = problem.priors.tissues[tissue.row] > 0.5
    if problem.priors.abnormal is not None:
        eligible[:, problem.priors.abnormal] = False
    for structure in problem.priors.structures if model.deep_structures else ():
        eligible[:, structure.voxels] = False
    return eligible


def _fit_interior(
    start: Start,
    extremes: Extremes,
    eligible: np.ndarray,
    log_prior: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Estimate, np.ndarray]:
    """Fit the means and the bias to the sample's interior voxels, trimming anew as they move.

    `eligible` is (classes, sites): where each class may be measured. `log_prior` is the sample's,
    or empty. Corrects the voxels for the bias, and returns also their interior classes.
    """
    voxels, tissues = start.voxels, start.classes.tissues
    sample, values = voxels.sample, voxels.sample.sites.values[0]
    class_weights = np.array([_GM_WEIGHT if t == Tissue.GM else 1 for t in tissues], np.float32)
    few_extremes, few_eligible = extremes[voxels.chosen], eligible[:, voxels.chosen]
    estimate = replace(start.estimate, field=no_field(len(tissues)))

    def refit(iterations: int, weights: np.ndarray, log_prior: np.ndarray) -> Estimate:
        trusted = sample.sites.trusted * weights
        few = replace(voxels, sample=sample.with_sites(trusted=trusted, log_prior=log_prior))
        return fit_sample(few, estimate, rng, alpha="none", max_iterations=iterations)

    # Trimming keeps only voxels near their mean, so a strong bias must be mostly gone before it.
    estimate = refit(_WARM_UP_ITERATIONS, few_eligible.max(axis=0), log_prior)
    for _ in range(_MOST_ROUNDS):
        means, before = estimate.mixture.class_means, values.copy()
        inside = few_extremes.interior(values, means) & few_eligible
        estimate = refit(1, class_weights @ inside, ~inside * _EXCLUDED)
        moved = max(
            np.abs(estimate.mixture.class_means - means).max(), np.abs(values - before).mean()
        )
        if moved < _SETTLED:
            break
    if estimate.bias is not None:
        voxels.correct(estimate.bias)
    inside = extremes.interior(voxels.whole.sites.values[0], estimate.mixture.class_means)
    return replace(estimate, converged=bool(moved < 4 * _SETTLED)), inside & eligible
