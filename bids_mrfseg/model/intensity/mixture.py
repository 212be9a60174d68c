"""The intensity model: components, the classes that they belong to, and their M-step."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bids_mrfseg.model.sweep.kernel import Densities, Sites, Sums

# Intensities are scaled so that bright tissue is near 1; this is a spread of 0.3% of that.
VARIANCE_FLOOR = 1e-5
_LEAST_COUNT = 2.0
_HARD_SHARPNESS = 1e6


@dataclass(frozen=True)
class Moments:
    counts: np.ndarray  # (components,)
    means: np.ndarray  # (components, channels)
    covariances: np.ndarray  # (components, channels, channels)


@dataclass(frozen=True)
class Mixture:
    """Gaussians, or Student's t. Subclasses differ in the M-step."""

    membership: np.ndarray  # (components, classes)
    weights: np.ndarray  # of each component within its class
    means: np.ndarray
    covariances: np.ndarray
    degrees_of_freedom: float = 0.0
    has_noise: bool = False  # the last component is Rayleigh background noise

    @property
    def classes(self) -> np.ndarray:
        """The class that each component mostly belongs to."""
        return self.membership.argmax(axis=1)

    @property
    def class_means(self) -> np.ndarray:
        """The mean T1w intensity of each class."""
        pure = (self.membership == 1) * self.weights[:, None]
        return self.means[:, 0] @ pure / pure.sum(axis=0)

    @property
    def parameter_count(self) -> int:
        components, channels = self.means.shape
        return components * (1 + channels * (channels + 3) // 2) - self.membership.shape[1]

    def densities(self) -> Densities:
        factors = np.linalg.cholesky(self.covariances)
        log_scales = np.log(np.diagonal(factors, axis1=1, axis2=2))
        rayleigh = np.zeros(len(self.means), bool)
        rayleigh[-1] = self.has_noise
        own = self._log_normaliser(1) - log_scales[:, 0]
        whole = self._log_normaliser(self.means.shape[1]) - log_scales.sum(axis=1)
        if self.has_noise:
            own[-1], whole[-1] = -2 * log_scales[-1, 0], -2 * log_scales[-1].sum()
        log_weights = np.log(self.weights)
        return Densities(
            _single(self.means),
            _single(np.linalg.inv(factors)),
            _single(np.stack([own + log_weights, whole - own, log_weights], axis=1)),
            _single(self.membership),
            rayleigh,
            np.float32(self.degrees_of_freedom),
            np.float32(1),
        )

    def refit(self, sums: Sums) -> "Mixture":
        found = self.moments(sums)
        means, covariances = found.means, found.covariances
        if self.has_noise:
            covariances[-1] = np.diag(np.diag(covariances[-1]) + means[-1] ** 2) / 2
            means[-1] = 0
        weights = self.within_class(found.counts + 1e-6)
        return replace(self, weights=weights, means=means, covariances=covariances)

    def moments(self, sums: Sums) -> Moments:
        """Each component's mean and covariance. One that is all but empty keeps what it has."""
        means, covariances = self.means.copy(), self.covariances.copy()
        for c in np.flatnonzero(sums.t1w[:, 1] >= _LEAST_COUNT):
            _, weight, first, second = sums.t1w[c]
            mean = first / weight
            variance = max(second / weight - mean**2, VARIANCE_FLOOR)
            if sums.joint[c, 0, 0] >= _LEAST_COUNT * len(means[c]):
                means[c], covariances[c] = _joint_moments(sums.joint[c])
            # Other channels may lack data, so they follow the T1w by regression (Anderson 1957).
            slope = covariances[c, 0] / covariances[c, 0, 0]
            means[c] += slope * (mean - means[c, 0])
            covariances[c] += np.outer(slope, slope) * (variance - covariances[c, 0, 0])
        return Moments(sums.counts, means, covariances)

    def within_class(self, amounts: np.ndarray) -> np.ndarray:
        return amounts / np.bincount(self.classes, amounts)[self.classes]

    def _log_normaliser(self, channels: int) -> float:
        nu = self.degrees_of_freedom
        if not nu:
            return -channels / 2 * math.log(2 * math.pi)
        gammas = math.lgamma((nu + channels) / 2) - math.lgamma(nu / 2)
        return gammas - channels / 2 * math.log(nu * math.pi)


@dataclass(frozen=True)
class NearestMean(Mixture):
    """k-means: one spherical variance, equal weights, and all of a voxel to one component."""

    def densities(self) -> Densities:
        return super().densities()._replace(sharpness=np.float32(_HARD_SHARPNESS))

    def refit(self, sums: Sums) -> Mixture:
        found = self.moments(sums)
        channels = self.means.shape[1]
        spreads = np.trace(found.covariances, axis1=1, axis2=2) / channels
        variance = np.average(spreads, weights=found.counts + 1e-6)
        spheres = np.broadcast_to(variance * np.eye(channels), self.covariances.shape)
        return replace(self, means=found.means, covariances=spheres.copy())


def _joint_moments(lower: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sums = (lower + np.tril(lower, -1).T) / lower[0, 0]
    mean = sums[0, 1:]
    return mean, floored(sums[1:, 1:] - np.outer(mean, mean))


def floored(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values, VARIANCE_FLOOR)) @ vectors.T


def _single(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float32)


def weighted_sums(sites: Sites, shares: np.ndarray) -> Sums:
    """The statistics that given shares (components, sites) of the sites would have."""
    rows = np.vstack([np.ones_like(sites.complete), sites.values]).astype(float)
    weights = shares * (sites.trusted if len(sites.trusted) else np.float32(1))
    powers = np.stack([rows[0], rows[0], rows[1], rows[1] ** 2], axis=1)
    joint = [np.tril((rows * (weight * sites.complete)) @ rows.T) for weight in weights]
    return Sums(weights @ powers, np.array(joint))


def from_shares(sites: Sites, shares: np.ndarray, membership: np.ndarray | None = None) -> Mixture:
    """Gaussians fitted to given shares of the sites. An empty one describes all of them."""
    count = len(shares)
    spread = np.diag(np.maximum(sites.values.var(axis=1, dtype=float), VARIANCE_FLOOR))
    means = np.tile(sites.values.mean(axis=1, dtype=float), (count, 1))
    membership = np.eye(count) if membership is None else membership
    vague = Mixture(membership, np.ones(count), means, np.tile(spread, (count, 1, 1)))
    return vague.refit(weighted_sums(sites, shares))
