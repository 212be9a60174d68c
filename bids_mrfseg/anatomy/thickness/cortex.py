"""The thickness of each parcel and at each voxel, from what a finished scan stores."""

from dataclasses import dataclass

import numpy as np

from bids_mrfseg.anatomy.structures.names import CEREBRAL_WM, PARCEL_NAMES
from bids_mrfseg.anatomy.thickness.borders import Levels, find_borders
from bids_mrfseg.anatomy.thickness.callosum import find_callosum
from bids_mrfseg.anatomy.thickness.rays import START, STEP_MM, Rays, Regions, cast_rays
from bids_mrfseg.images.filters import distance_to, lattice, smooth
from bids_mrfseg.images.interpolation import nearest_values
from bids_mrfseg.model.intensity.resolution import COARSEST_MM, measure_blur
from bids_mrfseg.tissue import THICK_SLICE_MM, Tissue
from bids_mrfseg.volume import Volume, bounding_box, unpack

_COMMON_BLUR = 0.67  # mm², with that of interpolation: as in a 1 mm scan that was resampled
_SURFACE = 0.4  # of the way from GM to WM; less than half, so that a thin blade has one too
_PURE = 0.9
_LEVELS_APART_MM = 2.0
_CLEAR_MM = 4.0  # of a lesion, and of the image's edge
_WALL_MM = 2.05  # what lies so near to the callosum is not cortex
_FEWEST_RAYS = 30
_MAP_BLUR_MM = 1.2  # half the way to the opposite bank
_MAP_STEPS = 64  # to the mm; more would only fill the disk
_TRACE = 1e-4  # of weight, for the parcel's value where no ray is near


@dataclass(frozen=True)
class Thickness:
    image: np.ndarray  # mm in each voxel of a parcel that has a value, and 0 elsewhere
    parcels: dict[str, float]  # mm by name; NaN for those that are missing
    missing: dict[str, str]  # why, by name


def measure_thickness(
    t1w: Volume,
    mask: np.ndarray,
    fractions: np.ndarray,
    labels: np.ndarray,
    *,
    blur: np.ndarray | None = None,
    lesions: np.ndarray | None = None,
    abnormal: np.ndarray | None = None,
) -> Thickness:
    """`t1w` is free of bias, `fractions` is (3, voxels) packed by `mask`, and the rest are 3D.

    `labels` are the structures. The cortex near `lesions` is passed over, and a parcel that
    `abnormal` touches has no value. `blur` is what `measure_blur` gives, if that is known.
    """
    if round(max(t1w.spacing), 2) >= THICK_SLICE_MM:
        return _none(mask, f"slices of {max(t1w.spacing):.3g} mm are as thick as the cortex")
    box, spacing = bounding_box(mask, margin=2), np.array(t1w.spacing)
    image, inside, labels = t1w.data[box], mask[box], labels[box]
    parcels = labels * (labels >= min(PARCEL_NAMES))
    if (callosum := find_callosum(labels, spacing)).any():
        wall = bounding_box(callosum, margin=3)
        parcels[wall] *= distance_to(callosum[wall], spacing, 2 * _WALL_MM) > _WALL_MM
    coarse = lattice(t1w, _LEVELS_APART_MM)
    pure = _pure_voxels(fractions, inside, labels, coarse)
    if (levels := _levels(image[coarse], pure)) is None:
        return _none(mask, "the cortex is not between CSF and WM in brightness")

    # 1. Bring the scan to the common resolution. What lies outside the mask counts as CSF.
    blur = measure_blur(image, inside, t1w.spacing) if blur is None else blur
    # A voxel's own blur is hidden by noise, and is not measured across thick slices.
    own_blur = spacing**2 / 12
    blur = np.where(spacing < COARSEST_MM, np.maximum(blur, own_blur), blur + own_blur)
    blur += spacing**2 / 6  # that of trilinear interpolation
    added = np.maximum(_COMMON_BLUR - blur, 0)
    image = smooth(np.where(inside, image, np.float32(levels.csf)), np.sqrt(added) / spacing)
    levels = _levels(image[coarse], pure) or levels

    # 2. Measure along rays.
    rays = cast_rays(image, levels.gm + _SURFACE * (levels.wm - levels.gm), parcels, spacing)
    if rays.origins.shape[1] < _FEWEST_RAYS:
        return _none(mask, "no cortex was found")
    sigmas = np.sqrt((blur + added).astype(np.float32) @ rays.normals**2)
    borders = find_borders(rays.profiles(image), sigmas, levels, Regions(rays))
    middles, own = rays.points(borders.middle), rays.parcels(parcels)
    is_sound = np.isfinite(borders.thickness) & _in_view(rays, box, mask.shape)
    if lesions is not None and lesions[box].any():
        clearance = distance_to(lesions[box], spacing, _CLEAR_MM + 1)
        is_sound &= nearest_values(clearance, middles) > _CLEAR_MM

    # 3. Sum up each parcel.
    touched = () if abnormal is None else np.unique(parcels[abnormal[box]])
    table, missing = np.full(max(PARCEL_NAMES) + 1, np.nan), {}
    for index, name in PARCEL_NAMES.items():
        chosen = np.flatnonzero(own == index)
        found = borders.thickness[chosen[is_sound[chosen]]]
        if index in touched:
            missing[name] = "the abnormal region touches it"
        elif len(found) < max(_FEWEST_RAYS, len(chosen) / 2):
            missing[name] = "its borders were not found in most of it"
        else:
            table[index] = _interquartile_mean(found)

    painted = np.zeros(mask.shape, np.float32)
    painted[box] = _map(middles[:, is_sound], borders.thickness[is_sound], table, parcels, spacing)
    values = {name: round(float(table[index]), 3) for index, name in PARCEL_NAMES.items()}
    return Thickness(painted, values, missing)


def _none(mask: np.ndarray, reason: str) -> Thickness:
    missing = dict.fromkeys(PARCEL_NAMES.values(), reason)
    return Thickness(np.zeros(mask.shape, np.float32), dict.fromkeys(missing, np.nan), missing)


def _pure_voxels(
    fractions: np.ndarray, mask: np.ndarray, labels: np.ndarray, coarse: tuple[slice, ...]
) -> list[np.ndarray]:
    """For GM, WM and CSF, which of the `coarse` voxels show its level."""
    wm, csf = (unpack(fractions[tissue.row], mask)[coarse] for tissue in (Tissue.WM, Tissue.CSF))
    labels = labels[coarse]
    cerebral = (labels == CEREBRAL_WM.left) | (labels == CEREBRAL_WM.right)
    # The widest tenth of the CSF: the rest is blurred with tissue, or with bone.
    depth, fluid = smooth(csf, 0.6), csf > 0.5
    if fluid.any():
        fluid &= depth >= np.percentile(depth[fluid], 90)
    return [labels >= min(PARCEL_NAMES), cerebral & (wm > _PURE), fluid]


def _levels(image: np.ndarray, pure: list[np.ndarray]) -> Levels | None:
    if not all(voxels.any() for voxels in pure):
        return None
    levels = Levels(*(float(np.median(image[voxels])) for voxels in pure))
    return levels if levels.csf < levels.gm < levels.wm else None


def _in_view(rays: Rays, box: tuple[slice, ...], shape: tuple[int, ...]) -> np.ndarray:
    first = np.array([[side.start] for side in box])
    ends = first + np.stack([rays.points(0), rays.points(START + _CLEAR_MM / STEP_MM)])
    return ((ends >= 0) & (ends <= np.array(shape)[:, None] - 1)).all(axis=(0, 1))


def _interquartile_mean(values: np.ndarray) -> float:
    """A ray that slants through a fold is too long, and one that meets a vessel too short."""
    quarter = len(values) // 4
    return float(np.sort(values)[quarter:-quarter].mean())


def _map(
    points: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    parcels: np.ndarray,
    spacing: np.ndarray,
) -> np.ndarray:
    """The mean of the values at the (3, n) points near each voxel. `table` has each parcel's."""
    voxels = np.ravel_multi_index(tuple(np.rint(points).astype(int)), parcels.shape, mode="clip")
    sums = np.zeros((2, parcels.size), np.float32)
    np.add.at(sums[0], voxels, values)
    np.add.at(sums[1], voxels, np.float32(1))
    cortex = np.flatnonzero(parcels)
    near = smooth(sums.reshape(2, *parcels.shape), _MAP_BLUR_MM / spacing).reshape(2, -1)
    total, weight = near.take(cortex, axis=1)
    mm = (total + _TRACE * table[parcels.ravel()[cortex]]) / (weight + _TRACE)
    painted = np.zeros(parcels.size, np.float32)
    painted[cortex] = np.nan_to_num(np.rint(mm * _MAP_STEPS) / _MAP_STEPS)
    return painted.reshape(parcels.shape)
