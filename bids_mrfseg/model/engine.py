"""Fit a model to a brain, and then to its cerebellum."""

from dataclasses import replace

import numpy as np

from bids_mrfseg.errors import BadDataError
from bids_mrfseg.model.auto import fit_fractions
from bids_mrfseg.model.inference import posterior_alone
from bids_mrfseg.model.intensity.akm import AkmLibrary
from bids_mrfseg.model.intensity.proportions import largest_tissue
from bids_mrfseg.model.posteriors import fit_posteriors
from bids_mrfseg.model.problem import Fit, Priors, Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.model.sulci import sulcal_csf
from bids_mrfseg.model.summary import Solution
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import unpack

_FEWEST_VOXELS = 8
_FEWEST_IN_CEREBELLUM = 100


def fit(problem: Problem, model: Model, library: AkmLibrary | None = None) -> Fit:
    if (count := np.count_nonzero(problem.mask)) < _FEWEST_VOXELS:
        raise BadDataError(f"The mask holds {count} voxels, too few to fit. Check the brain mask.")
    brain = _solve(problem, model, library)
    if is_revised := model.cerebellum in ("refit", "bootstrap"):
        _revise_cerebellum(problem, model, brain)
    bias, labels = brain.estimate.bias, largest_tissue(brain.fractions)
    if model.partial_volume == "mixed":
        labels[sulcal_csf(brain.fractions, problem)] = Tissue.CSF
    return Fit(
        labels=unpack(labels, problem.mask),
        fractions=brain.fractions,
        bias=bias.image(brain.voxels.lattice) if bias else np.ones(problem.mask.shape, np.float32),
        outliers=unpack(brain.outliers, problem.mask),
        summary=brain.summary,
        lesions=None if brain.lesions is None else unpack(brain.lesions, problem.mask),
        is_rounded=brain.is_rounded and not is_revised,
    )


def _solve(problem: Problem, model: Model, library: AkmLibrary | None) -> Solution:
    rng = np.random.default_rng(model.random_seed)
    if model.partial_volume == "mixed":
        return fit_fractions(problem, model, rng)
    return fit_posteriors(problem, model, library, rng)


def _revise_cerebellum(problem: Problem, model: Model, brain: Solution) -> None:
    """Classify the cerebellum again, in place (Woods 2011, 4.4 and 4.5)."""
    inside = np.zeros(len(brain.outliers), bool)
    if problem.cerebellum is not None:
        inside = problem.cerebellum[problem.mask]
    if model.cerebellum_classes == 2:
        inside &= largest_tissue(brain.fractions) != Tissue.CSF
    if np.count_nonzero(inside) < _FEWEST_IN_CEREBELLUM:
        brain.summary["Notes"].append("Too little cerebellum was found to classify it apart.")
        return

    voxels, estimate = brain.voxels, brain.estimate
    if model.cerebellum == "bootstrap":
        posterior = posterior_alone(voxels.whole, estimate.mixture, estimate.field)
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
