"""A problem's images as sites: scaled, sampled and, if the model asks, denoised."""

from dataclasses import replace

import numpy as np

from bids_mrfseg.model.intensity.bias import BiasField, flat_field, locate
from bids_mrfseg.model.intensity.denoising import denoise
from bids_mrfseg.model.mrf.lattice import build_lattice
from bids_mrfseg.model.problem import Problem
from bids_mrfseg.model.spec import Model
from bids_mrfseg.model.sweep.kernel import Sites
from bids_mrfseg.model.voxels import NO_ROWS, NOTHING, Group, Voxels

_SAMPLE_SIZE = 1 << 15
# A histogram of neighbourhoods, or a field for each slice, has many more unknowns.
_LARGE_SAMPLE_SIZE = 1 << 18
_BRIGHT_PERCENTILE = 90
_CEILING = 4.0  # times the bright tissue: no tissue's value, and low enough for float32 sums


def gather(
    problem: Problem, model: Model, rng: np.random.Generator
) -> tuple[Voxels, BiasField | None]:
    """The voxels, and a flat bias field if the model has one."""
    slice_axis = _slice_axis(model, problem.spacing)
    lattice = build_lattice(problem.mask, problem.spacing, model.neighbours, slice_axis)
    per_slice = model.bias == "slices"
    large = per_slice or model.beta == "least_squares"
    chosen = _stratified(lattice.size, _LARGE_SAMPLE_SIZE if large else _SAMPLE_SIZE, rng)

    raw = np.stack([lattice.take(channel) for channel in problem.channels], dtype=np.float32)
    complete = np.asarray(np.isfinite(raw).all(axis=0))
    np.nan_to_num(raw, copy=False, posinf=0, neginf=0)
    scales = np.array([_bright(values[chosen]) for values in raw])
    raw /= scales[:, None].astype(np.float32)
    raw.clip(0, _CEILING, out=raw)

    # An exact zero is a voxel that was blanked, not measured; a class would collapse onto them.
    trusted = raw[0] > 0

    places, bias = None, None
    if model.bias != "none":
        axes, places = locate(lattice, per_slice)
        if per_slice:
            chosen = chosen[np.argsort(places.lines[chosen], kind="stable")]
        bias = flat_field(lattice, axes, places[chosen], model.bias_order, per_slice, len(raw))
    flags = complete.astype(np.float32), trusted.astype(np.float32)
    sites = Sites(raw.copy(), *flags, NO_ROWS, lattice.neighbours, NO_ROWS)
    whole = Group(sites, raw, places)
    sample = whole.subset(chosen)
    return Voxels(lattice, scales, NOTHING, whole, lattice.coding_sets, chosen, sample), bias


def denoised(voxels: Voxels) -> Voxels:
    """Denoise voxels that no bias field has corrected yet, and note each channel's noise."""
    lattice, raw, sites = voxels.lattice, voxels.whole.raw, voxels.whole.sites
    trusted, complete = sites.trusted > 0, sites.complete > 0
    images = np.stack([lattice.in_box(values) for values in raw])
    known = np.stack([lattice.in_box(trusted & (complete | (c == 0))) for c in range(len(raw))])
    smooth, noise = denoise(images, known, lattice.spacing)
    raw = smooth.reshape(len(raw), -1).take(lattice.places, axis=1) * trusted
    voxels = replace(voxels, noise=noise * voxels.scales, whole=replace(voxels.whole, raw=raw))
    return voxels.with_sites(values=raw.copy())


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
