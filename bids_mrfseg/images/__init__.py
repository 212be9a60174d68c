"""The one reader and the one writer of NIfTI; and filters and interpolation of arrays."""

from bids_mrfseg.images.grid import Grid
from bids_mrfseg.images.reading import (
    Scan,
    Source,
    peek_grid,
    read_label_image,
    read_labels,
    read_map,
    read_mask,
    read_scan,
)
from bids_mrfseg.images.writing import image_like, write_image, write_like, write_volume

__all__ = [
    "Grid",
    "Scan",
    "Source",
    "image_like",
    "peek_grid",
    "read_label_image",
    "read_labels",
    "read_map",
    "read_mask",
    "read_scan",
    "write_image",
    "write_like",
    "write_volume",
]
