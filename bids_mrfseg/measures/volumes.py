"""Tissue volumes by region: the rows of morph.tsv."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_mrfseg.tissue import CEREBELLUM, LEAST_SKULL_SEEN, Region, Tissue

REGIONS: dict[str, tuple[Region, ...]] = {
    "brain": tuple(Region),
    "cerebrum": (Region.CEREBRUM,),
    "brainstem": (Region.BRAINSTEM,),
    "cerebellum": CEREBELLUM,
    "cerebellum_left": (Region.CEREBELLUM_LEFT,),
    "cerebellum_right": (Region.CEREBELLUM_RIGHT,),
    "cerebellum_vermis": (Region.VERMIS,),
}
INTRACRANIAL = ("intracranial", "total")
LESION = ("brain", "lesion")
WM_LESION = ("brain", "wm_lesion")
ABNORMAL = ("brain", "abnormal")
# The names of these rows wherever they are measures among others.
VOLUME_COLUMNS = {
    INTRACRANIAL: "intracranial_ml",
    **{(region, t.name): f"{region}_{t.name.lower()}_ml" for region in REGIONS for t in Tissue},
    LESION: "lesion_ml",
    WM_LESION: "wm_lesion_ml",
    ABNORMAL: "abnormal_ml",
}


@dataclass(frozen=True)
class VolumeRow:
    region: str
    tissue: str
    volume_ml: float


def has_skull(record: Mapping[str, Any]) -> bool:
    """Whether a scan's intracranial volume was measured on its skull, and not on its brain."""
    seen = record["Measures"].get("skull_seen")
    return not record.get("Stripped") and (seen is None or seen >= LEAST_SKULL_SEEN)


def measure_volumes(
    fractions: np.ndarray,
    mask: np.ndarray,
    regions: np.ndarray,
    voxel_ml: float,
    intracranial_ml: float,
    lesion: np.ndarray | None = None,
    wm_lesions: np.ndarray | None = None,
    abnormal: np.ndarray | None = None,
) -> list[VolumeRow]:
    """Sum the tissue fractions in each region, to the microlitre.

    Parameters
    ----------
    fractions : (3, voxels) array, packed by `mask`
    mask : 3D bool array of the voxels that were classified, so without the lesion
    regions : 3D array of `Region` values
    lesion : 3D bool array, whose whole volume gets a row of its own
    wm_lesions : 3D bool array, a part of WM that also gets a row
    abnormal : 3D bool array, likewise a part of the tissues. Its row is 0 if there is none.
    """
    region_of_voxel = regions[mask]
    voxels = {
        tissue: np.bincount(region_of_voxel, fractions[tissue.row], minlength=len(Region) + 1)
        for tissue in Tissue
    }
    volumes = {
        (name, tissue.name): voxels[tissue][list(parts)].sum() * voxel_ml
        for name, parts in REGIONS.items()
        for tissue in Tissue
    }
    volumes[INTRACRANIAL] = intracranial_ml
    for key, part in ((LESION, lesion), (WM_LESION, wm_lesions)):
        if part is not None:
            volumes[key] = np.count_nonzero(part) * voxel_ml
    volumes[ABNORMAL] = 0 if abnormal is None else np.count_nonzero(abnormal) * voxel_ml
    return [VolumeRow(*key, round(float(ml), 3)) for key, ml in volumes.items()]
