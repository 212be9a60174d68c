"""Carrying maps between the template and a scan."""

from collections.abc import Iterator, Sequence

import numpy as np
from nibabel.affines import from_matvec

from bids_mrfseg.images.filters import every, lattice, smooth
from bids_mrfseg.images.interpolation import at_points, pull, regrid
from bids_mrfseg.registration.atlas import Atlas
from bids_mrfseg.registration.register import Registration
from bids_mrfseg.registration.template import Grid, brain_grid
from bids_mrfseg.registration.warp import FIELD_SPACING, jacobian_determinant
from bids_mrfseg.volume import Volume, bounding_box

_SLAB_VOXELS = 1_000_000


def sample_template(
    maps: Sequence[np.ndarray], registration: Registration, t1w: Volume, mask: np.ndarray
) -> np.ndarray:
    """The values of template maps at the mask's voxels: (len(maps), voxels) float32, trilinear."""
    out = np.empty((len(maps), np.count_nonzero(mask)), np.float32)
    if not out.size:
        return out
    sources, done = np.array(maps, np.float32), 0
    to_affine_space = np.linalg.solve(registration.matrix, t1w.affine)
    for box in _slabs(mask):
        inside = mask[box]
        affine = to_affine_space @ from_matvec(np.eye(3), [side.start for side in box])
        values = _through(
            sources, np.linalg.inv(Atlas.affine), registration.inverse, affine, inside.shape
        )
        count = int(np.count_nonzero(inside))
        for row, dense in zip(out, values, strict=True):
            row[done : done + count] = dense[inside]
        done += count
    return out


def places_in_atlas(registration: Registration, t1w: Volume, mask: np.ndarray) -> np.ndarray:
    """Where the mask's voxels lie among the atlas's: (3, voxels) float32."""
    to_affine_space = np.linalg.solve(registration.matrix, t1w.affine).astype(np.float32)
    points = to_affine_space[:3, :3] @ np.array(np.nonzero(mask), np.float32)
    points += to_affine_space[:3, 3:]
    corner = brain_grid(FIELD_SPACING).affine[:3, 3:].astype(np.float32)
    points += at_points(registration.inverse, (points - corner) / np.float32(FIELD_SPACING))
    return points - Atlas.affine[:3, 3:].astype(np.float32)


def template_on_grid(
    array: np.ndarray, registration: Registration, like: Volume, *, outside: float | None = None
) -> np.ndarray:
    """A template map, or a stack of them, at every voxel of a grid in the scan's space."""
    return grid_to_scan(Volume(array, Atlas.affine), registration, like, outside=outside)


def grid_to_scan(
    source: Volume, registration: Registration, like: Volume, *, outside: float | None = None
) -> np.ndarray:
    """The same, for a map on any grid in the template's space."""
    affine = np.linalg.solve(registration.matrix, like.affine)
    to_voxels = np.linalg.inv(source.affine)
    return _through(source.data, to_voxels, registration.inverse, affine, like.data.shape, outside)


def scan_on_grid(
    source: Volume, registration: Registration, grid: Grid, *, outside: float = 0
) -> np.ndarray:
    """A map of the scan at every voxel of a grid in the template's space."""
    to_voxels = np.linalg.solve(source.affine, registration.matrix)
    return _through(source.data, to_voxels, registration.field, grid.affine, grid.shape, outside)


def box_in_scan(
    region: np.ndarray, registration: Registration, t1w: Volume, also: np.ndarray | None = None
) -> tuple[slice, ...]:
    """A box of the scan that holds a region of the template and the mask `also`.

    It is the whole scan if neither is in view.
    """
    sample = every(t1w, 3.0)
    near = template_on_grid(region, registration, sample, outside=0) > 0
    held = np.zeros(t1w.data.shape, bool) if also is None else also.copy()
    held[lattice(t1w, 3.0)] |= near
    return bounding_box(held if held.any() else ~held, margin=int(2 / min(t1w.spacing)))


def to_template(
    array: np.ndarray, t1w: Volume, registration: Registration, *, modulate: bool = False
) -> Volume:
    """A map of the scan on the template's 1 mm grid; if modulated, its sum keeps its volume."""
    to_voxels = np.linalg.solve(t1w.affine, registration.matrix)
    # Voxels much finer than the template's would be skipped, not averaged.
    stride = np.linalg.norm(to_voxels[:3, :3], axis=1)
    source = (
        smooth(array, np.where(stride > 1.5, 0.35 * stride, 0)) if stride.max() > 1.5 else array
    )
    data = scan_on_grid(Volume(source, t1w.affine), registration, Grid(Atlas.shape, Atlas.affine))
    if modulate:
        growth = jacobian_determinant(registration.field).clip(0)
        growth *= abs(np.linalg.det(registration.matrix))
        data *= regrid(Volume(growth, brain_grid(FIELD_SPACING).affine), Atlas.affine, Atlas.shape)
    return Volume(data, Atlas.affine.copy())


def _through(
    sources: np.ndarray,
    to_voxels: np.ndarray,
    field: np.ndarray,
    affine: np.ndarray,
    shape: tuple[int, ...],
    outside: float | None = None,
) -> np.ndarray:
    """Sample at `to_voxels @ (x + field(x))` for each point x of a grid."""
    shift = regrid(Volume(field, brain_grid(FIELD_SPACING).affine), affine, shape)
    return pull(sources, to_voxels @ affine, shape, shift, to_voxels, outside=outside)


def _slabs(mask: np.ndarray) -> Iterator[tuple[slice, ...]]:
    """Small boxes that cover the mask in the order of its voxels."""
    step = max(_SLAB_VOXELS // mask[0].size, 1)
    for start in range(0, len(mask), step):
        if (part := mask[start : start + step]).any():
            x, y, z = bounding_box(part)
            yield slice(start + x.start, start + x.stop), y, z
