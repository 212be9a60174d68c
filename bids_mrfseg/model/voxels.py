"""A problem's voxels as the kernels want them, and the sample that the slower estimates use."""

from dataclasses import dataclass, replace

import numpy as np

from bids_mrfseg.model.intensity.bias import BiasField, Places
from bids_mrfseg.model.mrf.lattice import Lattice
from bids_mrfseg.model.sweep.kernel import Sites

NOTHING = np.empty(0, np.float32)
NO_ROWS = np.empty((0, 0), np.float32)


@dataclass(frozen=True)
class Group:
    """Some sites. Their values are the raw ones, corrected in place for the current bias."""

    sites: Sites
    raw: np.ndarray
    places: Places | None

    def __len__(self) -> int:
        return self.raw.shape[1]

    def subset(self, chosen: np.ndarray) -> "Group":
        def rows(array: np.ndarray, axis: int) -> np.ndarray:
            return array.take(chosen, axis) if len(array) else array

        sites = Sites(
            *(rows(a, axis) for a, axis in zip(self.sites, (1, 0, 0, 1, 0, 0, 1), strict=True))
        )
        return Group(sites, rows(self.raw, 1), self.places and self.places[chosen])

    def with_sites(self, **changes: np.ndarray) -> "Group":
        return replace(self, sites=self.sites._replace(**changes))

    def correct(self, bias: BiasField) -> None:
        assert self.places is not None
        bias.correct(self.raw, self.places, self.sites.values)


@dataclass(frozen=True)
class Voxels:
    lattice: Lattice
    scales: np.ndarray  # what each channel was divided by
    noise: np.ndarray  # in each channel's own units; empty unless it was denoised
    whole: Group
    coding_sets: tuple[range, ...]
    chosen: np.ndarray  # the sample's places in `whole`
    sample: Group
    blur: np.ndarray | None = None  # of the T1w along each axis, in mm², if it was measured

    def with_sites(self, **changes: np.ndarray) -> "Voxels":
        whole = self.whole.with_sites(**changes)
        return replace(self, whole=whole, sample=whole.subset(self.chosen))

    def sample_alone(self) -> "Voxels":
        """The sample in place of the whole, for a fit without neighbours."""
        everything = np.arange(len(self.sample))
        sets = (range(len(everything)),)
        return replace(self, whole=self.sample, coding_sets=sets, chosen=everything)

    def correct(self, bias: BiasField) -> None:
        self.whole.correct(bias)
        if self.sample is not self.whole:
            self.sample.correct(bias)
