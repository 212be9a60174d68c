"""The classes, the atlas's priors and the first mixture, which every model starts from."""

from dataclasses import dataclass, replace

import numpy as np

from bids_mrfseg.errors import UsageError
from bids_mrfseg.model.intensity.akm import AkmLibrary, likeliest_start
from bids_mrfseg.model.intensity.bias import BiasField
from bids_mrfseg.model.loop import Estimate
from bids_mrfseg.model.mrf.field import NON_BRAIN, no_field
from bids_mrfseg.model.mrf.lattice import Lattice
from bids_mrfseg.model.problem import Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.model.start import mixtures
from bids_mrfseg.model.voxels import NO_ROWS, Voxels
from bids_mrfseg.tissue import Tissue

# The atlas is never certain: a voxel that plainly shows another tissue can always overrule it.
_PRIOR_FLOOR = 0.01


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
class Start:
    classes: Classes
    voxels: Voxels
    estimate: Estimate  # without the MRF


def first_start(
    problem: Problem,
    model: Model,
    voxels: Voxels,
    bias: BiasField | None,
    rng: np.random.Generator,
    library: AkmLibrary | None = None,
) -> Start:
    if problem.priors is None and (model.start == "atlas" or model.atlas_weight):
        raise UsageError("This model uses the atlas, but the problem has no priors.")
    atlas = problem.priors.tissues if problem.priors else NO_ROWS
    estimate, tissues = _first_estimate(model, voxels, atlas, library, rng)
    estimate = replace(estimate, bias=bias)
    if model.atlas_weight:
        log_prior = _log_prior(atlas, voxels.lattice, tissues, model.atlas_weight)
        voxels = voxels.with_sites(log_prior=log_prior)
    if model.start == "mixture" and model.intensity != "akm":
        estimate = mixtures.plain_mixture(voxels, estimate.mixture, bias, rng)
    return Start(Classes(tissues, model.non_brain), voxels, estimate)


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
        return mixtures.library_start(voxels, found.tissues, *parameters), tissues
    seeded_by_atlas = model.start == "mixture" and model.atlas_weight and model.classes <= 3
    if model.start == "atlas" or seeded_by_atlas:
        sample = voxels.lattice.order[voxels.chosen]
        mixture = mixtures.atlas_start(voxels, atlas[: model.classes, sample])
    else:
        mixture, tissues = mixtures.kmeans_start(voxels, model.classes, rng)
    return Estimate(mixture, no_field(model.classes), None), tissues


def _log_prior(
    atlas: np.ndarray, lattice: Lattice, tissues: tuple[Tissue, ...], weight: float
) -> np.ndarray:
    log_prior = atlas[[tissue.row for tissue in tissues]].take(lattice.order, axis=1)
    log_prior += np.float32(_PRIOR_FLOOR)
    return np.log(log_prior, dtype=np.float32) * np.float32(weight)
