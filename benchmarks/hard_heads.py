"""Ways to make a head harder to mask. Each takes a T1w and its true brain mask."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nibabel.eulerangles import euler2mat
from scipy import ndimage

from bids_mrfseg.images.filters import crop, distance_to, smooth
from bids_mrfseg.images.interpolation import pull, regrid
from bids_mrfseg.volume import Volume, bounding_box


@dataclass(frozen=True)
class HardHead:
    t1w: Volume
    true_affine: np.ndarray  # where its voxels lie in the space of the scan that it was made from


def _same_grid(t1w: Volume, data: np.ndarray) -> HardHead:
    return HardHead(Volume(data.astype(np.float32), t1w.affine), t1w.affine)


def plain(t1w: Volume, mask: np.ndarray) -> HardHead:
    return HardHead(t1w, t1w.affine)


def new_header(change: np.ndarray, t1w: Volume, mask: np.ndarray) -> HardHead:
    return HardHead(Volume(t1w.data, change @ t1w.affine), t1w.affine)


def tilted(degrees: tuple[float, float, float], t1w: Volume, mask: np.ndarray) -> HardHead:
    """The head turned by (yaw, roll, pitch) within a larger array, under an upright header."""
    centre = apply_affine(t1w.affine, np.argwhere(mask).mean(axis=0))
    turn = euler2mat(*np.radians(degrees))
    affine = t1w.affine @ from_matvec(np.eye(3), [-15] * 3)
    true_affine = from_matvec(turn, centre - turn @ centre) @ affine
    data = regrid(t1w, true_affine, tuple(n + 30 for n in mask.shape), outside=0)
    return HardHead(Volume(data, affine), true_affine)


def cropped(t1w: Volume, mask: np.ndarray) -> HardHead:
    """Cut to 3 mm outside the brain, and padded with 20 voxels of zeros."""
    tight = crop(t1w, bounding_box(mask, round(3 / min(t1w.spacing))))
    affine = tight.affine @ from_matvec(np.eye(3), [-20] * 3)
    return HardHead(Volume(np.pad(tight.data, 20), affine), affine)


def thin_scalp(t1w: Volume, mask: np.ndarray) -> HardHead:
    """Skull and scalp pressed to half their thickness."""
    solid = mask | (smooth(mask, 2.0) > 0.5)
    away = smooth(distance_to(solid, t1w.spacing, 30.0), 1.0) * ~mask
    slopes = np.array(np.gradient(away, *t1w.spacing))
    shift = slopes * away / np.array(t1w.spacing)[:, None, None, None]
    return _same_grid(t1w, pull(t1w.data, np.eye(4), mask.shape, shift, outside=0) * (away < 20))


def biased(t1w: Volume, mask: np.ndarray) -> HardHead:
    """A further field that runs from 0.65 to 1.35 over the brain."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in mask.shape), indexing="ij", sparse=True)
    shape = np.sin(1.5 * z) + 0.5 * x - 0.6 * y + 0.8 * (x * x + y * y)
    shape = (shape - shape[mask].min()) / np.ptp(shape[mask])
    return _same_grid(t1w, t1w.data * (0.65 + 0.7 * shape).clip(0.3, 1.8))


def mp2rage(t1w: Volume, mask: np.ndarray) -> HardHead:
    """Noise of the full range wherever there is little signal: in the air, and in bone too."""
    white = np.percentile(t1w.data[mask], 85)
    silent = (smooth(t1w.data, 0.7) < 0.17 * white) & ~ndimage.binary_fill_holes(mask)
    noise = np.random.default_rng(0).uniform(0, 1.25 * white, mask.shape)
    return _same_grid(t1w, np.where(silent, noise, t1w.data.clip(max=1.25 * white)))


def thick_slices(t1w: Volume, mask: np.ndarray) -> HardHead:
    """Axial slices three times as thick."""
    count = mask.shape[2] // 3
    data = t1w.data[..., : 3 * count].reshape(*mask.shape[:2], count, 3).mean(axis=-1)
    affine = t1w.affine @ from_matvec(np.diag([1.0, 1, 3]), [0, 0, 1])
    return HardHead(Volume(data, affine), affine)


HARDENINGS: dict[str, Callable[[Volume, np.ndarray], HardHead]] = {
    "plain": plain,
    "small": partial(new_header, np.diag([0.75, 0.75, 0.75, 1])),
    "large": partial(new_header, np.diag([1.1, 1.1, 1.1, 1])),
    "far_origin": partial(new_header, from_matvec(np.eye(3), [115, -115, 116])),
    "pitched": partial(tilted, (0, 0, 30)),
    "rolled": partial(tilted, (0, 30, 0)),
    "cropped": cropped,
    "thin_scalp": thin_scalp,
    "biased": biased,
    "mp2rage": mp2rage,
    "thick_slices": thick_slices,
}
