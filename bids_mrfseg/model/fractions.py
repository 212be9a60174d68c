"""From the pure tissues to a partial-volume model of the whole scan."""

from dataclasses import replace

import numpy as np

from bids_mrfseg.model.intensity.local_levels import LocalModel
from bids_mrfseg.model.intensity.mixture import Mixture, weighted_sums
from bids_mrfseg.model.intensity.partial_volume import MixedClasses, with_mixed_classes
from bids_mrfseg.model.loop import Estimate
from bids_mrfseg.model.mrf.field import no_field
from bids_mrfseg.model.outliers.interior import Extremes
from bids_mrfseg.model.problem import Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.model.start.mixtures import fit_sample
from bids_mrfseg.model.voxels import Voxels
from bids_mrfseg.tissue import Tissue

_WEIGHT_ITERATIONS = 5


def set_up_fractions(
    problem: Problem,
    model: Model,
    voxels: Voxels,
    pure: Mixture,
    extremes: Extremes,
    interior: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Voxels, Mixture, dict[str, float]]:
    """The voxels with their local levels and priors, the mixed classes, and the levels by name."""
    if model.cerebellum == "levels" and problem.cerebellum is not None:
        above = ~problem.cerebellum.ravel()[voxels.lattice.flat[voxels.chosen]]
        pure = pure.refit(weighted_sums(voxels.sample.sites, interior[:, voxels.chosen] & above))
    pure = _with_typical_csf(pure, voxels)
    local = _local_model(problem, model, voxels, pure, extremes)
    # Beyond the outer means there is nothing to mix, and only the wider Gaussian would win.
    values = voxels.whole.sites.values.copy()
    spreads, means = np.sqrt(pure.covariances[:, 0, 0]), pure.class_means
    values[0].clip((means - spreads).min(), (means + spreads).max(), out=values[0])
    voxels = voxels.with_sites(values=values, shifts=local.shifts, log_prior=local.log_prior)

    # The MRF would feed on the weights that it made itself, so they are fitted without it.
    start = Estimate(with_mixed_classes(pure), no_field(len(Tissue)), None)
    mixed = fit_sample(voxels, start, rng, alpha="none", max_iterations=_WEIGHT_ITERATIONS).mixture
    assert isinstance(mixed, MixedClasses)
    return voxels, replace(mixed, settled=True), local.levels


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


def _local_model(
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
