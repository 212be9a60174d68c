"""Cut slices from a volume, and draw them in true proportions.

Slices follow the voxel axes, which are the nearest to RAS. The subject's left is on the left.
"""

from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from bids_mrfseg.volume import Volume, bounding_box


@dataclass(frozen=True)
class Plane:
    name: str
    axis: int
    across: int
    up: int
    sides: str  # the letters at the left and the right edge


PLANES = (
    Plane("axial", 2, 0, 1, "LR"),
    Plane("coronal", 1, 0, 2, "LR"),
    Plane("sagittal", 0, 1, 2, "PA"),
)


@dataclass(frozen=True)
class Frame:
    """A window round a structure, of one size and scale in every plane."""

    box: tuple[slice, ...]
    spacing: tuple[float, float, float]
    pixel_mm: float
    width: int
    height: int

    @classmethod
    def round(cls, mask: np.ndarray, like: Volume, width: int, margin_mm: float) -> "Frame":
        box = bounding_box(mask)
        x, y, z = (
            (side.stop - side.start) * size + 2 * margin_mm
            for side, size in zip(box, like.spacing, strict=True)
        )
        pixel_mm = max(x, y, z) / width
        return cls(box, like.spacing, pixel_mm, width, round(max(y, z) / pixel_mm))

    def index_at(self, plane: Plane, share: float) -> int:
        """The slice that lies `share` of the way through the structure."""
        side = self.box[plane.axis]
        return side.start + round(share * (side.stop - side.start - 1))

    def draw(
        self, section: np.ndarray, plane: Plane, zoom: int = 1, smooth: bool = True
    ) -> np.ndarray:
        """A uint8 slice as rows of square pixels, black beyond the scan's edge."""
        (left, right), (bottom, top) = (
            self._span(plane.across, self.width),
            self._span(plane.up, self.height),
        )
        x, y = int(np.floor(left)), int(np.floor(bottom))
        picture = Image.fromarray(section.T).crop((x, y, int(right) + 2, int(top) + 2))
        size = (self.width * zoom, self.height * zoom)
        window = (left - x, bottom - y, right - x, top - y)
        method = Image.Resampling.BILINEAR if smooth else Image.Resampling.NEAREST
        return np.asarray(picture.resize(size, method, window))[::-1]

    def fill(self, section: np.ndarray, plane: Plane, zoom: int = 1) -> np.ndarray:
        """The pixels that a bool slice covers."""
        if not section.any():
            return np.zeros((self.height * zoom, self.width * zoom), bool)
        return self.draw(section * np.uint8(255), plane, zoom) > 127

    def outline(self, section: np.ndarray, plane: Plane, zoom: int = 1) -> np.ndarray:
        inside = self.fill(section, plane, zoom)
        edge = np.zeros_like(inside)
        edge[1:] = inside[1:] != inside[:-1]
        edge[:, 1:] |= inside[:, 1:] != inside[:, :-1]
        return edge

    def _span(self, axis: int, pixels: int) -> tuple[float, float]:
        centre = (self.box[axis].start + self.box[axis].stop) / 2
        half = pixels * self.pixel_mm / self.spacing[axis] / 2
        return centre - half, centre + half


def cut(array: np.ndarray, plane: Plane, index: int) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(array, plane.axis, 0)[index])


def cut_on_grid(other: Volume, like: Volume, plane: Plane, index: int) -> np.ndarray:
    """The slice that `cut` would take, had `other` been resampled to the grid of `like`."""
    voxels = np.linalg.inv(other.affine) @ like.affine
    shape = list(like.data.shape)
    shape[plane.axis] = 1
    offset = voxels[:3, 3] + index * voxels[:3, plane.axis]
    slab = ndimage.affine_transform(
        other.data, voxels[:3, :3], offset, tuple(shape), output=np.float32, order=1
    )
    return slab.squeeze(plane.axis)


def white_level(values: np.ndarray) -> float:
    """The intensity to show as white: a little above the brain's brightest tissue."""
    level = 1.12 * float(np.percentile(values, 98)) if values.size else 0.0
    return level if level > 0 else 1.0


def to_grey(section: np.ndarray, white: float, gamma: float = 1.5) -> np.ndarray:
    """A gamma above 1 spends more of the greys on the step from GM to WM."""
    return (255 * np.clip(section / white, 0, 1) ** gamma).astype(np.uint8)
