"""The default method, and any other model with mixed classes: the six steps of docs/model.md."""

from dataclasses import replace

import numpy as np

from bids_mrfseg.model.inference import observe
from bids_mrfseg.model.intensity.local_levels import LocalModel
from bids_mrfseg.model.intensity.mixture import Mixture, weighted_sums
from bids_mrfseg.model.intensity.partial_volume import MixedClasses, with_mixed_classes
from bids_mrfseg.model.loop import Estimate, first_sweep, fit_sample, iterate
from bids_mrfseg.model.mrf.field import no_field
from bids_mrfseg.model.outliers.interior import Extremes
from bids_mrfseg.model.problem import Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.model.start.first import Classes, first_start
from bids_mrfseg.model.start.gathering import denoised, gather
from bids_mrfseg.model.start.pure_tissues import PureTissues, fit_pure_tissues
from bids_mrfseg.model.summary import Solution, conclude, summarise
from bids_mrfseg.model.voxels import Voxels
from bids_mrfseg.tissue import Tissue

_WEIGHT_ITERATIONS = 5
_LEAST_BETA = 1e-6  # a model with neighbours may not have a beta of 0


def fit_fractions(problem: Problem, model: Model, rng: np.random.Generator) -> Solution:
    voxels, bias = gather(problem, model, rng)

    # 1. Denoise.
    if model.denoise:
        voxels = denoised(voxels)

    # 2. Fit the pure tissues, and the bias field with them.
    start = first_start(problem, model, voxels, bias, rng)
    pure = fit_pure_tissues(problem, model, start, rng)
    tissues = _in_cerebrum(problem, model, start.voxels, pure)

    # 3. Take CSF's level from its median voxel.
    tissues = _with_typical_csf(tissues, start.voxels)

    # 4. Measure local levels.
    local = _local_levels(problem, model, start.voxels, tissues, pure.extremes)
    voxels = start.voxels.with_sites(
        values=_within_reach(start.voxels, tissues), shifts=local.shifts, log_prior=local.log_prior
    )

    # 5. Add mixed classes.
    mixed = replace(pure.estimate, mixture=_mixed_classes(voxels, tissues, rng))

    # 6. Sweep.
    voxels = voxels.with_sites(trusted=pure.trusted)
    return _sweep(model, start.classes, voxels, mixed, local.levels, rng)


def _in_cerebrum(problem: Problem, model: Model, voxels: Voxels, pure: PureTissues) -> Mixture:
    """The pure tissues without the cerebellum, if that is to get levels of its own."""
    mixture = pure.estimate.mixture
    if model.cerebellum != "levels" or problem.cerebellum is None:
        return mixture
    above = ~problem.cerebellum.ravel()[voxels.lattice.flat[voxels.chosen]]
    shares = pure.interior[:, voxels.chosen] & above
    return mixture.refit(weighted_sums(voxels.sample.sites, shares))


def _with_typical_csf(pure: Mixture, voxels: Voxels) -> Mixture:
    """Take CSF's level from its median voxel.

    Its interior is mostly ventricle. The CSF of the sulci holds membranes and vessels and is
    brighter; against the ventricles' level, the sulci would close.
    """
    gm, csf = pure.means[[Tissue.GM.row, Tissue.CSF.row]]
    sites = voxels.whole.sites
    place = (sites.values[0] - float(gm[0])) / float(csf[0] - gm[0] or 1)
    fluid = place[(place > 0.5) & (sites.trusted > 0)]
    if not fluid.size:
        return pure
    means = pure.means.copy()
    means[Tissue.CSF.row] = csf + (gm - csf) * (1 - float(np.median(fluid)))
    return replace(pure, means=means)


def _local_levels(
    problem: Problem, model: Model, voxels: Voxels, pure: Mixture, extremes: Extremes
) -> LocalModel:
    lattice, sites = voxels.lattice, voxels.whole.sites
    shifts = np.zeros((len(Tissue), lattice.size), np.float32)
    log_prior = sites.log_prior if len(sites.log_prior) else np.zeros_like(shifts)
    local = LocalModel(sites.values[0], extremes, pure.class_means, shifts, log_prior)
    if model.cerebellum == "levels" and problem.cerebellum is not None:
        inside = np.flatnonzero(lattice.take(problem.cerebellum))
        atlas = problem.priors.tissues[:, lattice.order[inside]] if problem.priors else None
        local.add_cerebellum(inside, atlas)
    if model.deep_structures and problem.priors is not None:
        site_of = np.empty(lattice.size, np.int64)
        site_of[lattice.order] = np.arange(lattice.size)
        for structure in problem.priors.structures:
            local.add_structure(replace(structure, voxels=site_of[structure.voxels]))
        if problem.priors.far_from_gm is not None:
            local.add_ventricle_walls(site_of[problem.priors.far_from_gm])
    return local


def _within_reach(voxels: Voxels, pure: Mixture) -> np.ndarray:
    """Beyond the outer means there is nothing to mix, and only the wider Gaussian would win."""
    values = voxels.whole.sites.values.copy()
    spreads, means = np.sqrt(pure.covariances[:, 0, 0]), pure.class_means
    values[0].clip((means - spreads).min(), (means + spreads).max(), out=values[0])
    return values


def _mixed_classes(voxels: Voxels, pure: Mixture, rng: np.random.Generator) -> MixedClasses:
    """The MRF would feed on the weights that it made itself, so they are fitted without it."""
    start = Estimate(with_mixed_classes(pure), no_field(len(Tissue)), None)
    mixed = fit_sample(voxels, start, rng, alpha="none", max_iterations=_WEIGHT_ITERATIONS).mixture
    assert isinstance(mixed, MixedClasses)
    return replace(mixed, settled=True)


def _sweep(
    model: Model,
    classes: Classes,
    voxels: Voxels,
    first: Estimate,
    levels: dict[str, float],
    rng: np.random.Generator,
) -> Solution:
    field, state = first_sweep(model, voxels, first, classes.names, rng)
    # A mixed class can explain any brightness, so it would tell the bias field nothing; and a
    # beta estimated from fractions that it has smoothed itself would only grow.
    held = replace(model, beta=max(float(field.betas.sum()), _LEAST_BETA)) if field.names else model
    last = iterate(held, voxels, replace(first, field=field, bias=None), state, rng)
    last = replace(last, bias=first.bias, converged=last.converged and first.converged)

    view = observe(voxels.whole, last.mixture, last.field, state)
    summary = summarise(model, classes.names, voxels, last, view, levels)
    return conclude(classes, voxels, last, view.posterior, voxels.whole.sites.trusted == 0, summary)
