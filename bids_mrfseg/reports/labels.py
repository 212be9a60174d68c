"""Structures and atlases in a scan's report: their colours, and their volumes side by side."""

import colorsys
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from bids_mrfseg.anatomy.brainstem.names import Part
from bids_mrfseg.reports import palette
from bids_mrfseg.reports.palette import Colour

_SIDE = re.compile(r"(?i)(?<![a-z0-9])(?:(left|lh|l)|right|rh|r)(?![a-z0-9])")
_GOLDEN = (np.sqrt(5) - 1) / 2  # steps of hue that leave near numbers far apart
COLOURS = 255
PALETTE: list[Colour] = [
    (round(255 * r), round(255 * g), round(255 * b))
    for r, g, b in (
        colorsys.hsv_to_rgb(n * _GOLDEN % 1, (0.9, 0.55, 0.75)[n % 3], 1) for n in range(COLOURS)
    )
]
PART_COLOURS: dict[int, Colour] = {
    Part.MIDBRAIN: palette.GM,
    Part.PONS: palette.MASK,
    Part.MEDULLA: palette.WM_LESION,
    Part.SCP: palette.LESION,
    Part.LEFT_MCP: palette.WM,
    Part.RIGHT_MCP: palette.WM,
}


@dataclass
class Pair:
    name: str
    left: float | None = None
    right: float | None = None
    whole: float | None = None  # of a label that has no side
    touched: set[str] = field(default_factory=set)  # which of those three lie in abnormal tissue

    @property
    def difference(self) -> float | None:
        """The right less the left, in per cent of their mean."""
        if self.touched or self.left is None or self.right is None or self.left + self.right == 0:
            return None
        return 200 * (self.right - self.left) / (self.right + self.left)


def left_beside_right(
    volumes: Mapping[str, float | None], touched: Collection[str] = ()
) -> list[Pair]:
    pairs: dict[tuple[str, bool], Pair] = {}
    for name, ml in volumes.items():
        side = _SIDE.search(name)
        rest = re.sub(r"([-_ ])[-_ ]+", r"\1", _SIDE.sub("", name, count=1)).strip("-_ ")
        key, place = (rest, True), "left" if side and side[1] else "right"
        if not (side and rest) or getattr(pairs.get(key), place, None) is not None:
            key, place = (name, False), "whole"
        setattr(pairs.setdefault(key, Pair(key[0])), place, ml)
        if name in touched:
            pairs[key].touched.add(place)
    return list(pairs.values())
