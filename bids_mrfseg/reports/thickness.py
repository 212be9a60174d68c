"""Cortical thickness in a scan's report: its map over slices, and why a parcel has none."""

from collections.abc import Mapping, Sequence

import numpy as np

from bids_mrfseg.anatomy.structures.names import PARCEL_NAMES
from bids_mrfseg.reports.encoding import paletted
from bids_mrfseg.reports.slicing import Frame, Plane, cut

RANGE_MM = (1.0, 4.5)
# From thin to thick, as in scan.css. Each is lighter than the last, for print in grey.
_RAMP = ((70, 40, 170), (20, 120, 200), (20, 180, 130), (200, 210, 40), (255, 245, 190))
_SHADES = 28


def by_reason(missing: Mapping[str, str]) -> dict[str, str]:
    """For each reason why a parcel has no thickness, which parcels those are, in words."""
    groups: dict[str, list[str]] = {}
    for name, reason in missing.items():
        groups.setdefault(reason, []).append(name)
    return {
        reason: "any parcel" if len(names) == len(PARCEL_NAMES) else ", ".join(names)
        for reason, names in groups.items()
    }


def thickness_layer(image: np.ndarray, frame: Frame, plane: Plane, indices: Sequence[int]) -> str:
    stops, places = np.linspace(0, 1, len(_RAMP)), np.linspace(0, 1, _SHADES)
    red, green, blue = (np.interp(places, stops, part).astype(int) for part in np.transpose(_RAMP))
    sections = (cut(image, plane, index) for index in indices)
    shades = (np.rint(np.interp(mm, RANGE_MM, (1, _SHADES))) * (mm > 0) for mm in sections)
    pixels = [frame.draw(shade.astype(np.uint8), plane, smooth=False) for shade in shades]
    return paletted(np.vstack(pixels), list(zip(red, green, blue, strict=True)))
