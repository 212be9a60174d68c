"""From a model's choice of parts to the classes, priors and first estimate that the loop takes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bids_mrfseg.errors import UsageError
from bids_mrfseg.model.fractions import set_up_fractions
from bids_mrfseg.model.intensity.akm import AkmLibrary, likeliest_start
from bids_mrfseg.model.intensity.mixture import Mixture, NearestMean
from bids_mrfseg.model.loop import Estimate
from bids_mrfseg.model.mrf.field import NON_BRAIN, MarkovField, build_field, no_field
from bids_mrfseg.model.mrf.lattice import Lattice
from bids_mrfseg.model.outliers.interior import find_extremes, fit_interior
from bids_mrfseg.model.problem import Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.model.start import mixtures as start
from bids_mrfseg.model.voxels import NO_ROWS, Voxels, gather
from bids_mrfseg.tissue import Tissue

# The atlas is never certain: a voxel that plainly shows another tissue can always overrule it.
_PRIOR_FLOOR = 0.01
_NON_BRAIN_REACH_MM = 2.0


@dataclass(frozen=True)
class Classes:
    """The tissue that each class counts as. A non-brain class comes last, and counts as CSF."""

    tissues: tuple[Tissue, ...]
    non_brain: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        repeats = [self.tissues[:k].count(tissue) for k, tissue in enumerate(self.tissues)]
        names = [t.name + f" {n + 1}" * (n > 0) for t, n in zip(self.tissues, repeats, strict=True)]
        return (*names, *[NON_BRAIN] * self.non_brain)

    @property
    def to_tissues(self) -> np.ndarray:
        """(tissues, classes): sums the classes of each tissue."""
        rows = [tissue.row for tissue in self.tissues] + [Tissue.CSF.row] * self.non_brain
        return np.eye(len(Tissue), dtype=np.float32)[:, rows]


@dataclass(frozen=True)
class Setting:
    classes: Classes
    voxels: Voxels
    estimate: Estimate  # without the MRF
    field: MarkovField
    levels: dict[str, float]  # of the structures that have their own


def set_up(
    problem: Problem, model: Model, library: AkmLibrary | None, rng: np.random.Generator
) -> Setting:
    if problem.priors is None and (model.start == "atlas" or model.atlas_weight):
        raise UsageError("This model uses the atlas, but the problem has no priors.")
    voxels, bias = gather(problem, model, rng)
    lattice = voxels.lattice
    atlas = problem.priors.tissues if problem.priors else NO_ROWS
    estimate, tissues = _first_estimate(model, voxels, atlas, library, rng)
    estimate = replace(estimate, bias=bias)
    if model.atlas_weight:
        log_prior = _log_prior(atlas, lattice, tissues, model.atlas_weight)
        voxels = voxels.with_sites(log_prior=log_prior)
    if model.start == "mixture" and model.intensity != "akm":
        estimate = start.plain_mixture(voxels, estimate.mixture, bias, rng)

    classes = Classes(tissues, model.non_brain)
    field = build_field(model, lattice, classes.names)
    levels: dict[str, float] = {}
    if model.outliers == "interior":
        extremes = find_extremes(voxels.whole.raw[0], lattice)
        eligible = _eligible(problem, model, tissues).take(lattice.order, axis=1)
        full_prior = voxels.sample.sites.log_prior / np.float32(model.atlas_weight or 1)
        estimate, interior = fit_interior(voxels, estimate, extremes, eligible, full_prior, rng)
        if model.partial_volume == "mixed":
            voxels, mixed, levels = set_up_fractions(
                problem, model, voxels, estimate.mixture, extremes, interior, rng
            )
            estimate = replace(estimate, mixture=mixed)
        voxels = voxels.with_sites(trusted=np.asarray(interior.any(axis=0), np.float32))
    elif estimate.bias is not None:
        voxels.correct(estimate.bias)
    estimate = _with_intensity_model(model, voxels, estimate, rng)
    if model.non_brain:
        voxels, estimate = _with_non_brain(voxels, estimate)
    return Setting(classes, voxels, estimate, field, levels)


def _first_estimate(
    model: Model,
    voxels: Voxels,
    atlas: np.ndarray,
    library: AkmLibrary | None,
    rng: np.random.Generator,
) -> tuple[Estimate, tuple[Tissue, ...]]:
    tissues = tuple(Tissue)[: model.classes]
    if model.intensity == "akm":
        if library is None:
            raise UsageError("AKM needs a library; `mrfseg train` makes one.")
        found = likeliest_start(library, voxels.sample.sites.values[0])
        parameters = (found.weights, found.means, found.variances)
        return start.library_start(voxels, found.tissues, *parameters), tissues
    seeded_by_atlas = model.start == "mixture" and model.atlas_weight and model.classes <= 3
    if model.start == "atlas" or seeded_by_atlas:
        sample = voxels.lattice.order[voxels.chosen]
        mixture = start.atlas_start(voxels, atlas[: model.classes, sample])
    else:
        mixture, tissues = start.kmeans_start(voxels, model.classes, rng)
    return Estimate(mixture, no_field(model.classes), None), tissues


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
    for structure in problem.priors.structures if model.deep_structures else ():
        eligible[:, structure.voxels] = False
    return eligible


def _log_prior(
    atlas: np.ndarray, lattice: Lattice, tissues: tuple[Tissue, ...], weight: float
) -> np.ndarray:
    log_prior = atlas[[tissue.row for tissue in tissues]].take(lattice.order, axis=1)
    log_prior += np.float32(_PRIOR_FLOOR)
    return np.log(log_prior, dtype=np.float32) * np.float32(weight)


def _with_intensity_model(
    model: Model, voxels: Voxels, estimate: Estimate, rng: np.random.Generator
) -> Estimate:
    mixture = estimate.mixture
    if model.components > 1:
        mixture = start.split_classes(voxels, estimate, model.components)
    if model.intensity == "student":
        mixture = replace(mixture, degrees_of_freedom=model.degrees_of_freedom)
    if model.intensity == "kmeans":
        spheres = np.broadcast_to(0.01 * np.eye(mixture.means.shape[1]), mixture.covariances.shape)
        mixture = NearestMean(mixture.membership, np.ones(len(spheres)), mixture.means, spheres)
    if model.intensity == "variational":
        return start.pruned_start(voxels, estimate, mixture, rng)
    return replace(estimate, mixture=mixture)


def _with_non_brain(voxels: Voxels, estimate: Estimate) -> tuple[Voxels, Estimate]:
    """Add a class of two Gaussians and background noise (Van Leemput 1999, 2.4).

    It is expected only near the edge of the mask; unconfined, it would rob every tissue.
    """
    lattice, sites, mixture = voxels.lattice, voxels.whole.sites, estimate.mixture
    inside = np.pad(lattice.mask[lattice.box], 1)
    depth = ndimage.distance_transform_edt(inside, lattice.spacing)[inside][lattice.order]
    classes = mixture.membership.shape[1]
    log_prior = np.zeros((classes + 1, lattice.size), np.float32)
    if len(sites.log_prior):
        log_prior[:-1] = sites.log_prior
    log_prior[-1] = -depth / _NON_BRAIN_REACH_MM

    channels = mixture.means.shape[1]
    levels, spreads = np.array([0.5, 1.5, 0.0]), np.array([0.3, 0.3, 0.07])
    membership = np.vstack(
        [np.pad(mixture.membership, ((0, 0), (0, 1))), np.eye(classes + 1)[[-1] * 3]]
    )
    extended = Mixture(
        membership,
        np.append(mixture.weights, [1 / 3] * 3),
        np.vstack([mixture.means, np.outer(levels, np.ones(channels))]),
        np.vstack([mixture.covariances, spreads[:, None, None] ** 2 * np.eye(channels)]),
        mixture.degrees_of_freedom,
        has_noise=True,
    )
    unary = np.append(estimate.field.unary, estimate.field.unary.min())
    field = replace(no_field(classes + 1), unary=unary)
    return voxels.with_sites(log_prior=log_prior), Estimate(extended, field, estimate.bias)
