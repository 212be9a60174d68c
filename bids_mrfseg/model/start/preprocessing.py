"""A problem's images as sites: scaled, sampled and, if the model asks, denoised."""

from dataclasses import replace

import numpy as np

from bids_mrfseg.model.intensity.bias import BiasField, flat_field, locate
from bids_mrfseg.model.intensity.denoising import denoise
from bids_mrfseg.model.intensity.resolution import measure_blur, to_common_resolution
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


def prepare_voxels(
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

    if model.partial_volume == "mixed" and problem.priors and problem.priors.not_brain is not None:
        raw[:, problem.priors.not_brain[lattice.order]] = 0
    # An exact zero is a voxel that was blanked, not measured; a class would collapse onto them.
    trusted = raw[0] > 0

    places, bias = None, None
    if model.bias != "none":
        axes, places = locate(lattice, per_slice)
        if per_slice:
            chosen = chosen[np.argsort(places.lines[chosen], kind="stable")]
        bias = flat_field(
            lattice, axes, places[chosen], model.bias_order, model.bias_detail, per_slice, len(raw)
        )
    flags = complete.astype(np.float32), trusted.astype(np.float32)
    sites = Sites(raw.copy(), *flags, NO_ROWS, lattice.neighbours, NO_ROWS)
    whole = Group(sites, raw, places)
    sample = whole.subset(chosen)
    return Voxels(lattice, scales, NOTHING, whole, lattice.coding_sets, chosen, sample), bias


def denoised(voxels: Voxels) -> Voxels:
    """Denoise the voxels' values as they stand, and note each channel's noise."""
    images, known = _in_box(voxels)
    smooth, noise = denoise(images, known, voxels.lattice.spacing)
    return replace(_from_box(voxels, smooth), noise=noise * voxels.scales)


def at_common_resolution(voxels: Voxels) -> Voxels:
    """Give every channel the filter that the T1w needs, and note the T1w's own blur."""
    (images, known), spacing = _in_box(voxels), voxels.lattice.spacing
    blur = measure_blur(images[0], known[0], spacing)
    filtered = [
        to_common_resolution(*pair, spacing, blur) for pair in zip(images, known, strict=True)
    ]
    return replace(_from_box(voxels, np.maximum(filtered, np.float32(1e-4))), blur=blur)


def _in_box(voxels: Voxels) -> tuple[np.ndarray, np.ndarray]:
    """(channels, x, y, z): the values, and where each was measured."""
    lattice, sites = voxels.lattice, voxels.whole.sites
    trusted, complete = sites.trusted > 0, sites.complete > 0
    known = [lattice.in_box(trusted & (complete | (c == 0))) for c in range(len(sites.values))]
    return np.stack([lattice.in_box(values) for values in sites.values]), np.stack(known)


def _from_box(voxels: Voxels, images: np.ndarray) -> Voxels:
    """Take these images for the raw values."""
    raw = images.reshape(len(images), -1).take(voxels.lattice.places, axis=1)
    raw *= voxels.whole.sites.trusted
    return replace(voxels, whole=replace(voxels.whole, raw=raw)).with_sites(values=raw.copy())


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
