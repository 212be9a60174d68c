"""Where a file's voxels lie, and the way between its axes and the nearest to RAS."""

from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

import numpy as np
from nibabel import orientations
from nibabel.spatialimages import HeaderDataError
from numpy.typing import DTypeLike

from bids_mrfseg.compute.threads import over_ranges
from bids_mrfseg.errors import BadDataError
from bids_mrfseg.flags import Flag

# By NIfTI's code for the unit of length. No unit is taken to mean millimetres.
_MILLIMETRES = {1: 1000.0, 3: 0.001}
_GEOMETRY = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)
_RAS = orientations.axcodes2ornt("RAS")
_WIDEST_MM = 2000.0
_NARROWEST_MM = 30.0


@dataclass(frozen=True)
class Grid:
    header: Any  # a NIfTI header that holds only the shape and the geometry, in the file's units
    orientation: np.ndarray  # nibabel's table of where each of the file's axes goes
    affine: np.ndarray  # of the reoriented array, in millimetres

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in the file's own order."""
        return tuple(int(size) for size in self.header.get_data_shape())

    @property
    def is_oriented(self) -> bool:
        return bool(self.header["sform_code"] or self.header["qform_code"])

    @property
    def space(self) -> str:
        """nibabel's name for the code of the transform in use, such as "scanner" or "mni"."""
        return self.header.get_value_label(
            "sform_code" if self.header["sform_code"] else "qform_code"
        )

    def to_canonical(self, array: np.ndarray) -> np.ndarray:
        return orientations.apply_orientation(array, self.orientation)

    def to_native(self, array: np.ndarray) -> np.ndarray:
        return orientations.apply_orientation(
            array, orientations.ornt_transform(_RAS, self.orientation)
        )


def copied(array: np.ndarray, dtype: DTypeLike, order: Literal["C", "F"]) -> np.ndarray:
    """`np.array(array, dtype, order=order)`, which is ten times slower when it must transpose."""
    copy = np.empty(array.shape, dtype, order)
    copy_into(copy, array)
    return copy


def copy_into(target: np.ndarray, array: np.ndarray) -> None:
    fastest = {int(np.argmin(np.abs(each.strides))) for each in (array, target)}
    across = max({0, 1, 2} - fastest, key=lambda axis: target.strides[axis])
    targets, planes = target.swapaxes(0, across), array.swapaxes(0, across)

    def copy_planes(start: int, stop: int) -> None:
        # One plane at a time, gathered first, stays in the processor's cache.
        with np.errstate(over="ignore", invalid="ignore"):
            for index in range(start, stop):
                targets[index] = planes[index].copy(order="K")

    over_ranges(copy_planes, len(planes))


def read_grid(source: Any, shape: tuple[int, ...], name: str) -> tuple[Grid, list[Flag]]:
    """Take the geometry from a NIfTI header: the sform, else the qform, else the voxel sizes."""
    header = type(source)()
    header.set_data_shape(shape)
    for field in _GEOMETRY:
        header[field] = source[field]
    header["pixdim"][:4] = source["pixdim"][:4]
    header["xyzt_units"] = unit = int(source["xyzt_units"]) % 8
    scale = np.diag([_MILLIMETRES.get(unit, 1.0)] * 3 + [1.0])

    native = header.get_sform() if header["sform_code"] else _qform(header)
    if native is None or _is_singular(native):
        raise BadDataError(
            f"{name} has a singular affine, so its voxels have no size or place. "
            "Convert it again, or correct the sform, qform and pixdim of its header."
        )
    _check_extent(scale @ native, shape, name)

    flags = []
    if header["sform_code"] and (conflict := _conflict(header, native, shape)):
        message = f"The header's sform and {conflict} disagree; the sform was used."
        flags.append(Flag("header_conflict", message))
        header.set_qform(native, code=int(header["sform_code"]))
    orientation = orientations.io_orientation(native)
    affine = scale @ native @ orientations.inv_ornt_aff(orientation, shape)
    grid = Grid(header, orientation, affine)
    if not grid.is_oriented:
        message = (
            "The header gives no orientation. The axes were taken to run to the left, the front "
            "and the top, so left and right may be swapped."
        )
        flags.append(Flag("no_orientation", message))
    return grid, flags


def _qform(header: Any) -> np.ndarray | None:
    try:
        return header.get_qform() if header["qform_code"] else header.get_base_affine()
    except (HeaderDataError, ValueError):
        return None


def _is_singular(affine: np.ndarray) -> bool:
    if not np.isfinite(affine).all():
        return True
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    return bool(
        lengths.min() <= 1e-3 * lengths.max() or abs(np.linalg.det(affine[:3, :3] / lengths)) < 0.05
    )


def _check_extent(affine: np.ndarray, shape: tuple[int, ...], name: str) -> None:
    extent = float((np.linalg.norm(affine[:3, :3], axis=0) * shape).max())
    if not _NARROWEST_MM <= extent <= _WIDEST_MM:
        raise BadDataError(
            f"{name} is {extent:.4g} mm across by its header, which cannot be a human head. "
            "Correct the header's units (xyzt_units) or voxel sizes."
        )


def _conflict(header: Any, sform: np.ndarray, shape: tuple[int, ...]) -> str | None:
    """Name the part of the header that contradicts the sform."""
    lengths = np.linalg.norm(sform[:3, :3], axis=0)
    if not np.allclose(header["pixdim"][1:4], lengths, rtol=0.005, atol=0):
        return "voxel sizes (pixdim)"
    if not header["qform_code"]:
        return None
    if (qform := _qform(header)) is None:
        return "qform"
    # A qform cannot hold a shear, so it is compared with the best that it could have held.
    nearest = header.copy()
    nearest.set_qform(sform)
    corners = np.array([(*corner, 1) for corner in product(*((0, size) for size in shape))])
    apart = np.linalg.norm(corners @ (qform - nearest.get_qform()).T, axis=1).max()
    return None if apart < 0.5 * lengths.min() else "qform"
