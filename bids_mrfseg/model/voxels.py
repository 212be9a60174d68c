"""A problem's voxels as the kernels want them, and the sample that the slower estimates use."""

from dataclasses import dataclass, replace

import numpy as np

from bids_mrfseg.model.intensity.bias import BiasField, Places, flat_field, locate
from bids_mrfseg.model.intensity.denoising import denoise
from bids_mrfseg.model.mrf.edges import edge_weights
from bids_mrfseg.model.mrf.lattice import Lattice, build_lattice
from bids_mrfseg.model.problem import Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.model.sweep.kernel import Sites

NOTHING = np.empty(0, np.float32)
NO_ROWS = np.empty((0, 0), np.float32)

SAMPLE_SIZE = 1 << 15
# A histogram of neighbourhoods, or a field for each slice, has many more unknowns.
_LARGE_SAMPLE_SIZE = 1 << 18
_BRIGHT_PERCENTILE = 90
_CEILING = 4.0  # times the bright tissue: no tissue's value, and low enough for float32 sums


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


def gather(
    problem: Problem, model: Model, rng: np.random.Generator
) -> tuple[Voxels, BiasField | None]:
    """The voxels, and a flat bias field if the model has one."""
    slice_axis = _slice_axis(model, problem.spacing)
    lattice = build_lattice(problem.mask, problem.spacing, model.neighbours, slice_axis)
    per_slice = model.bias == "slices"
    large = per_slice or model.beta == "least_squares"
    chosen = _stratified(lattice.size, _LARGE_SAMPLE_SIZE if large else SAMPLE_SIZE, rng)

    raw = np.stack([lattice.take(channel) for channel in problem.channels], dtype=np.float32)
    complete = np.asarray(np.isfinite(raw).all(axis=0))
    np.nan_to_num(raw, copy=False, posinf=0, neginf=0)
    scales = np.array([_bright(values[chosen]) for values in raw])
    raw /= scales[:, None].astype(np.float32)
    raw.clip(0, _CEILING, out=raw)

    # An exact zero is a voxel that was blanked, not measured; a class would collapse onto them.
    trusted = raw[0] > 0
    noise = _denoise(raw, trusted, complete, lattice) if model.denoise else np.empty(0)

    places, bias = None, None
    if model.bias != "none":
        axes, places = locate(lattice, per_slice)
        if per_slice:
            chosen = chosen[np.argsort(places.lines[chosen], kind="stable")]
        bias = flat_field(lattice, axes, places[chosen], model.bias_order, per_slice, len(raw))
    edges = edge_weights(model.edge_weights, lattice.spread(raw[0]), lattice)
    flags = complete.astype(np.float32), trusted.astype(np.float32)
    sites = Sites(raw.copy(), *flags, NO_ROWS, lattice.neighbours, edges)
    whole = Group(sites, raw, places)
    return Voxels(
        lattice,
        scales,
        noise * scales[: len(noise)],
        whole,
        lattice.coding_sets,
        chosen,
        whole.subset(chosen),
    ), bias


def _denoise(
    raw: np.ndarray, trusted: np.ndarray, complete: np.ndarray, lattice: Lattice
) -> np.ndarray:
    """Denoise the sites' values in place, and give each channel's noise."""
    images = np.stack([lattice.in_box(values) for values in raw])
    known = np.stack([lattice.in_box(trusted & (complete | (c == 0))) for c in range(len(raw))])
    smooth, noise = denoise(images, known, lattice.spacing)
    raw[:] = smooth.reshape(len(raw), -1).take(lattice.places, axis=1) * trusted
    return noise


def _slice_axis(model: Model, spacing: tuple[float, float, float]) -> int:
    if model.slice_axis != "thickest":
        return "xyz".index(model.slice_axis)
    return int(np.argmax(np.array(spacing) * (1, 1, 1.01)))  # axial where the voxels are cubes


def _stratified(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """One site from each of `count` equal runs: even cover, and no pattern to alias."""
    if size <= count:
        return np.arange(size)
    bounds = np.linspace(0, size, count + 1).astype(np.int64)
    return rng.integers(bounds[:-1], bounds[1:])


def _bright(values: np.ndarray) -> float:
    signal = values[values > 0]
    return float(np.percentile(signal, _BRIGHT_PERCENTILE)) if signal.size else 1.0
