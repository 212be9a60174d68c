"""Small images whose labels and parameters are known."""

from functools import cache

import numpy as np
from scipy import ndimage

from bids_mrfseg.model.problem import Priors, Problem

# By label: outside, GM, WM, CSF.
T1W = np.array([0, 70, 100, 30.0])
T2W = np.array([0, 60, 40, 110.0])


@cache
def folded_labels(shape=(30, 28, 26)):
    """Winding sheets of GM between WM and CSF, in a box with its corners cut off."""
    height = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 3)
    bands = np.digitize(height, np.quantile(height, [0.2, 0.65]))
    radius = sum(np.abs(x) ** 4 for x in coordinates(shape))
    return np.array([3, 1, 2], np.uint8)[bands] * (radius < 1)


def coordinates(shape):
    return np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")


def scan(labels, means=T1W, noise=5.0, seed=0):
    return np.abs(np.random.default_rng(seed).normal(means[labels], noise)).astype(np.float32)


def problem_of(labels, *channels, spacing=(1.0, 1.0, 1.0)):
    """With a blurred atlas, and the lowest third as the cerebellum."""
    mask = labels > 0
    atlas = np.stack([ndimage.gaussian_filter(1.0 * (labels == k), 2)[mask] for k in (1, 2, 3)])
    cerebellum = mask & (coordinates(labels.shape)[2] < -1 / 3)
    priors = Priors((atlas / atlas.sum(axis=0)).astype(np.float32))
    channels = tuple(c.astype(np.float32) for c in channels or [scan(labels)])
    return Problem(channels, mask, spacing, priors, cerebellum)


def accuracy(fit, labels):
    return np.mean((fit.labels == labels)[labels > 0])


def fitted(summary, quantity):
    return np.array([component[quantity] for component in summary["Components"]])


def gibbs_labels(energy, alpha=(0, 0, 0), spacing=(1, 1, 1), size=32, sweeps=40):
    """A draw of labels 1 to 3 from an MRF in which neighbours j and k cost energy[j, k] / mm."""
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 3, (size,) * 3)
    parity = np.indices(labels.shape).sum(axis=0) % 2
    for turn in range(2 * sweeps):
        member = np.pad(np.eye(3, dtype=np.float32)[labels], [(1, 1)] * 3 + [(0, 0)])
        near = sum(np.roll(member, s, axis) / spacing[axis] for axis in range(3) for s in (-1, 1))
        chosen = parity == turn % 2
        scores = alpha - near[1:-1, 1:-1, 1:-1][chosen] @ energy
        labels[chosen] = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    return (labels + 1).astype(np.uint8)
