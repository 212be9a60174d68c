"""Fit a model to a brain, and then to its cerebellum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_mrfseg.errors import BadDataError
from bids_mrfseg.model.inference import observe, update
from bids_mrfseg.model.intensity.akm import AkmLibrary
from bids_mrfseg.model.loop import Estimate, iterate, refit_field
from bids_mrfseg.model.outliers.trimming import trim
from bids_mrfseg.model.preparation import Classes, set_up
from bids_mrfseg.model.problem import Fit, Priors, Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.model.summary import summarise
from bids_mrfseg.model.sweep.kernel import blank_state
from bids_mrfseg.model.voxels import Voxels
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import unpack

_FEWEST_VOXELS = 8
_FEWEST_IN_CEREBELLUM = 100


@dataclass(frozen=True)
class _Solution:
    """One region's fit. The fractions and outliers are packed."""

    classes: Classes
    voxels: Voxels
    estimate: Estimate
    fractions: np.ndarray
    outliers: np.ndarray
    summary: dict[str, Any]


def fit(problem: Problem, model: Model, library: AkmLibrary | None = None) -> Fit:
    if (count := np.count_nonzero(problem.mask)) < _FEWEST_VOXELS:
        raise BadDataError(f"The mask holds {count} voxels, too few to fit. Check the brain mask.")
    brain = _solve(problem, model, library)
    if model.cerebellum in ("refit", "bootstrap"):
        _revise_cerebellum(problem, model, brain)
    bias = brain.estimate.bias
    return Fit(
        labels=unpack(_largest(brain.fractions), problem.mask),
        fractions=brain.fractions,
        bias=bias.image(brain.voxels.lattice) if bias else np.ones(problem.mask.shape, np.float32),
        outliers=unpack(brain.outliers, problem.mask),
        summary=brain.summary,
    )


def _solve(problem: Problem, model: Model, library: AkmLibrary | None) -> _Solution:
    rng = np.random.default_rng(model.random_seed)
    setting = set_up(problem, model, library, rng)
    classes, voxels, first = setting.classes, setting.voxels, setting.estimate
    lattice = voxels.lattice

    # The first labels, and the first estimate of the MRF, come from the mixture alone.
    state = blank_state(lattice.size, len(classes.names))
    sums = update(model.inference, voxels, first.mixture, first.field, state, rng)
    view = observe(voxels.sample, first.mixture, first.field, state)
    counts = sums.t1w[:, 0] @ first.mixture.membership
    field = refit_field(model, setting.field, voxels, view, state, counts)

    if model.partial_volume == "none":
        estimate = iterate(model, voxels, replace(first, field=field), state, rng)
    else:
        # A mixed class can explain any brightness, so it would tell the bias field nothing; and a
        # beta estimated from fractions that it has smoothed itself would only grow.
        held = replace(model, beta=max(float(field.betas.sum()), 1e-6)) if field.names else model
        estimate = iterate(held, voxels, replace(first, field=field, bias=None), state, rng)
        estimate = replace(
            estimate, bias=first.bias, converged=estimate.converged and first.converged
        )

    view = observe(voxels.whole, estimate.mixture, estimate.field, state)
    posterior, outliers = view.posterior, np.zeros(lattice.size, bool)
    if model.outliers in ("context", "gradient", "both"):
        estimate, posterior, outliers = trim(model, voxels, estimate, view, state)
    outliers |= voxels.whole.sites.trusted == 0
    if classes.non_brain:
        outliers |= posterior[-1] > 0.5
    if not model.atlas_weight and model.start != "atlas":
        classes = _by_brightness(classes, first, estimate)
    summary = summarise(model, classes.names, voxels, estimate, view, setting.levels)
    fractions = lattice.packed(classes.to_tissues @ posterior)
    return _Solution(
        classes, voxels, estimate, fractions, lattice.packed(outliers[None])[0], summary
    )


def _by_brightness(classes: Classes, first: Estimate, last: Estimate) -> Classes:
    """Without an atlas only brightness names a class, so two that crossed over swap names."""
    count = len(classes.tissues)
    darkest_first = np.argsort(first.mixture.class_means[:count], kind="stable")
    ranks = np.argsort(np.argsort(last.mixture.class_means[:count], kind="stable"))
    return replace(classes, tissues=tuple(classes.tissues[k] for k in darkest_first[ranks]))


def _revise_cerebellum(problem: Problem, model: Model, brain: _Solution) -> None:
    """Classify the cerebellum again, in place (Woods 2011, 4.4 and 4.5)."""
    inside = np.zeros(len(brain.outliers), bool)
    if problem.cerebellum is not None:
        inside = problem.cerebellum[problem.mask]
    if model.cerebellum_classes == 2:
        inside &= _largest(brain.fractions) != Tissue.CSF
    if np.count_nonzero(inside) < _FEWEST_IN_CEREBELLUM:
        brain.summary["Notes"].append("Too little cerebellum was found to classify it apart.")
        return

    voxels, estimate = brain.voxels, brain.estimate
    if model.cerebellum == "bootstrap":
        field, state = (
            estimate.field.without_neighbours(),
            blank_state(0, len(estimate.field.unary)),
        )
        posterior = observe(voxels.whole, estimate.mixture, field, state).posterior
        fractions = voxels.lattice.packed(brain.classes.to_tissues @ posterior)[:, inside]
        if model.cerebellum_classes == 2:
            fractions[Tissue.CSF.row] = 0
        brain.fractions[:, inside] = fractions / fractions.sum(axis=0)
        return

    sites = voxels.whole.sites
    corrected = sites.values * voxels.scales[:, None].astype(np.float32)
    corrected[1:, sites.complete == 0] = np.nan
    part = Problem(
        tuple(voxels.lattice.spread(values) for values in corrected),
        unpack(inside, problem.mask),
        problem.spacing,
        problem.priors and Priors(problem.priors.tissues[:, inside]),
    )
    alone = replace(
        model,
        classes=model.cerebellum_classes,
        non_brain=False,
        bias="none",
        cerebellum="shared",
        denoise=False,
    )
    cerebellum = _solve(part, alone, None)
    brain.fractions[:, inside] = cerebellum.fractions
    brain.outliers[inside] = cerebellum.outliers
    brain.summary["Cerebellum"] = cerebellum.summary


def _largest(fractions: np.ndarray) -> np.ndarray:
    """The label of each voxel's largest fraction."""
    gm, wm, csf = (fractions[tissue.row] for tissue in Tissue)
    labels = np.where(gm >= wm, np.uint8(Tissue.GM), np.uint8(Tissue.WM))
    labels[csf > np.maximum(gm, wm)] = Tissue.CSF
    return labels
