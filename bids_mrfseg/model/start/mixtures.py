"""First mixtures: the atlas, k-means++, a plain mixture or an AKM library. All use the sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_mrfseg.model.intensity.bias import BiasField
from bids_mrfseg.model.intensity.mixture import VARIANCE_FLOOR, Mixture, NearestMean, from_shares
from bids_mrfseg.model.loop import Estimate, fit_sample
from bids_mrfseg.model.mrf.field import no_field
from bids_mrfseg.model.voxels import NO_ROWS, Voxels
from bids_mrfseg.tissue import Tissue

_SEEDINGS = 6
_DARK_AND_BRIGHT = (1, 90)  # percentiles
# About where Chan's rule stops. Beyond it the components drift from the tissues to their mixes.
_MIXTURE_TOLERANCE = 2e-3
_BY_BRIGHTNESS = (Tissue.CSF, Tissue.GM, Tissue.WM)


def atlas_start(voxels: Voxels, priors: np.ndarray) -> Mixture:
    """One Gaussian for each row of the sample's priors (Van Leemput 1999, 2.3)."""
    return from_shares(voxels.sample.sites, priors / np.maximum(priors.sum(axis=0), 1e-6))


def kmeans_start(
    voxels: Voxels, classes: int, rng: np.random.Generator
) -> tuple[Mixture, tuple[Tissue, ...]]:
    """One Gaussian for each cluster, and its tissue; GM, WM and CSF come first."""
    clusters = _clusters(voxels, classes, rng)
    brightness = clusters.means[:, 0]
    if classes <= len(Tissue):
        tissues = list(_BY_BRIGHTNESS[-classes:])
    else:
        centres = _clusters(voxels, len(Tissue), rng).means[:, 0]
        tissues = [_BY_BRIGHTNESS[i] for i in np.abs(brightness[:, None] - centres).argmin(axis=1)]
        tissues[0], tissues[-1] = Tissue.CSF, Tissue.WM
        tissues[1 + int(np.abs(brightness[1:-1] - centres[1]).argmin())] = Tissue.GM
    order = sorted(range(classes), key=lambda k: (tissues[k] in tissues[:k], tissues[k]))
    mixture = replace(
        clusters, means=clusters.means[order], covariances=clusters.covariances[order]
    )
    return mixture, tuple(tissues[k] for k in order)


def plain_mixture(
    voxels: Voxels, mixture: Mixture, bias: BiasField | None, rng: np.random.Generator
) -> Estimate:
    """The mixture without an MRF (Chan 2018, 3.3.3), with the model's own atlas and bias field."""
    classes = mixture.membership.shape[1]
    if len(voxels.sample.sites.log_prior):
        return fit_sample(voxels, Estimate(mixture, no_field(classes), bias), rng, alpha="none")
    if classes == len(Tissue):
        mixture = _spread_evenly(voxels)
    start = Estimate(mixture, no_field(classes), bias)
    return fit_sample(voxels, start, rng, tolerance=_MIXTURE_TOLERANCE)


def library_start(voxels: Voxels, tissues: Sequence[Tissue], *parameters: np.ndarray) -> Estimate:
    """The start that a library's weights, means and variances of the T1w give."""
    weights, means, variances = (np.asarray(p, float) for p in parameters)
    sites = voxels.sample.sites
    variances = np.maximum(variances, VARIANCE_FLOOR)[:, None]
    scores = -((sites.values[0] - means[:, None]) ** 2) / (2 * variances)
    shares = np.exp(scores - scores.max(axis=0)) * weights[:, None] / np.sqrt(variances)
    membership = np.eye(len(Tissue))[[tissue.row for tissue in tissues]]
    mixture = from_shares(sites, shares / np.maximum(shares.sum(axis=0), 1e-300), membership)
    return Estimate(mixture, no_field(len(Tissue)).with_proportions(weights @ membership), None)


def _spread_evenly(voxels: Voxels) -> Mixture:
    """The three tissues at even steps from the darkest voxels to white matter.

    A tight mask holds too little CSF to earn a cluster. K-means then splits GM in two, and from
    there EM can end with all of the cortex as CSF.
    """
    sites = voxels.sample.sites
    t1w = sites.values[0]
    measured = t1w[t1w > 0] if t1w.any() else t1w
    darkest, brightest = np.percentile(measured, _DARK_AND_BRIGHT)
    centres = np.linspace(darkest, brightest, len(Tissue))
    nearest = np.abs(t1w - centres[:, None]).argmin(axis=0)
    return from_shares(sites, np.array([nearest == _BY_BRIGHTNESS.index(t) for t in Tissue]))


def _clusters(voxels: Voxels, count: int, rng: np.random.Generator) -> Mixture:
    """Gaussians on the clusters of k-means, darkest first, from the best of several seedings."""
    # The T1w alone decides, since it names the tissues; and vessels or fat must seed no cluster.
    sites = voxels.sample.sites
    t1w = np.minimum(sites.values[:1], np.percentile(sites.values[0], 98), dtype=np.float32)
    alone = replace(voxels, sample=voxels.sample.with_sites(values=t1w, log_prior=NO_ROWS))
    fits = []
    for _ in range(_SEEDINGS):
        seeds = _plus_plus(t1w[0], count, rng)[:, None]
        spheres = np.full((count, 1, 1), 0.01)
        start = Estimate(
            NearestMean(np.eye(count), np.ones(count), seeds, spheres), no_field(count), None
        )
        fits.append(fit_sample(alone, start, rng, "kmeans", max_iterations=30).mixture)
    centres = np.sort(min(fits, key=lambda fit: fit.covariances[0, 0, 0]).means[:, 0])
    nearest = np.abs(t1w - centres[:, None]).argmin(axis=0)
    return from_shares(sites, nearest == np.arange(count)[:, None])


def _plus_plus(values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Seeds drawn by their squared distance from those before (Arthur and Vassilvitskii 2007)."""
    seeds = np.empty(count)
    squares = np.ones(len(values))
    for index in range(count):
        seeds[index] = rng.choice(values, p=squares / squares.sum())
        squares = np.minimum(squares if index else np.inf, (values - seeds[index]) ** 2 + 1e-12)
    return seeds
