"""Arrays as NIfTI, on the grid that they came from."""

import io
from pathlib import Path
from typing import Any

import deflate
import nibabel as nb
import numpy as np
from isal import igzip

from bids_mrfseg.files.atomic import replacing
from bids_mrfseg.images.grid import copy_into
from bids_mrfseg.images.reading import Scan
from bids_mrfseg.volume import Volume, bounding_box


def image_like(array: np.ndarray, like: Scan) -> nb.Nifti1Image:
    """Give an array on the scan's Volume the axis order, shape and affine of the scan's file."""
    if array.shape != like.volume.data.shape:
        raise ValueError(f"An array of shape {array.shape} is not on the grid of {like.name}")
    header = like.grid.header
    kind = nb.Nifti2Image if isinstance(header, nb.Nifti2Header) else nb.Nifti1Image
    data = _storable(like.grid.to_native(array))
    return kind(data, header.get_best_affine(), header, dtype=data.dtype)


def write_like(array: np.ndarray, like: Scan, path: Path, effort: int = 0) -> None:
    write_image(image_like(array, like), Path(path), effort)


def write_volume(volume: Volume, path: Path, space: str = "aligned") -> None:
    """`space` is NIfTI's name for what the affine leads to, such as "mni"."""
    image = nb.Nifti1Image(_storable(volume.data), volume.affine)
    image.set_qform(volume.affine, code=space)
    image.set_sform(volume.affine, code=space)
    image.header.set_xyzt_units("mm")
    write_image(image, Path(path))


def _storable(array: np.ndarray) -> np.ndarray:
    """In NIfTI's order of voxels, and in a type that every tool reads."""
    narrow = np.int32 if array.dtype.itemsize == 8 else array.dtype
    kind = {"b": np.uint8, "f": np.float32}.get(array.dtype.kind, narrow)
    stored = np.zeros(array.shape, kind, "F")
    if (filled := array != 0).any():
        box = bounding_box(filled)
        copy_into(stored[box], array[box])
    return stored


def write_image(image: Any, path: Path, effort: int = 0) -> None:
    """An `effort` from 1 to 12 is a level of libdeflate's: slower, for files that repay it."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        # With no name and no time in the gzip header, equal voxels give equal files.
        if path.suffix != ".gz":
            image.to_stream(file)
        elif effort:
            content = _in_memory(image)
            del image  # most likely the last reference to its voxels
            file.write(deflate.gzip_compress(content, effort))
        else:
            with igzip.IGzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as compressed:
                image.to_stream(compressed)


def _in_memory(image: Any) -> memoryview:
    stream = io.BytesIO()
    stream.seek(image.header.single_vox_offset + image.dataobj.nbytes - 1)
    stream.write(b"\0")  # a buffer that grew bit by bit would leave its old copies behind
    stream.seek(0)
    image.to_stream(stream)
    return stream.getbuffer()
