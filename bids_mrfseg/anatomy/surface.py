"""The two surfaces of a head: that of the brain's tissue, and the inner one of the skull.

Lengths here are the template's millimetres, so that a child's head is treated like an adult's.
"""

import numpy as np

from bids_mrfseg.anatomy.cuts import Lattice
from bids_mrfseg.anatomy.filters import (
    coarsen,
    connected_to,
    dilate,
    distance_to,
    erode,
    fill_holes,
    smooth,
)
from bids_mrfseg.anatomy.intensity import Levelled
from bids_mrfseg.anatomy.interpolation import regrid
from bids_mrfseg.volume import Volume

_CLOSING_MM = 8.0

P = dict(
    link=3.0,
    slope=0.25,
    off=-1.0,
    wm=0.6,
    like=0.3,
    valley=3.0,
    thr=0.5,
    rounds=2,
    cap=1.0,
    reach=4.0,
    neg=1.0,
    el=1.0,
    far=3.0,
    bone=0.7,
    top=0.35,
    pv=0.5,
    near=0.1,
    solid=0.5,
    rim=0.8,
    fs=0.25,
)
D = {}


def find_tissue(image: Levelled, depth: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """GM and WM, by GrabCut among the voxels brighter than CSF near the atlas's surface."""
    grey = image.greyness
    bright = (grey > P["thr"]) & (depth > -10)
    core = depth > 8
    white = (image.data > (1 + image.gm) / 2) & (image.data < 1.2) & (depth > -4)
    white = connected_to(erode(white, spacing, 1.2), core)
    to_white = distance_to(white, spacing, 8.0)
    free = bright & ~core & ~(white & (depth > 2))

    valley = (smooth(grey.clip(0, 1.5), 1.2 / spacing) - grey).clip(0)
    strength = (
        P["link"]
        * ((grey - P["thr"] - P["valley"] * valley) / (1 - P["thr"])).clip(0.1, 1) ** 2
        * bright
    )
    lattice = Lattice(free, bright, strength, spacing)
    prior = (P["slope"] * (depth[free] - P["off"])).clip(-2 * P["neg"], P["cap"])
    prior += P["wm"] * ((P["reach"] - to_white[free]) / 2).clip(-0.5, 1)
    bins = (image.data[free] * 20).clip(0, 39).astype(np.intp)
    inside = prior > 0
    for _ in range(P["rounds"]):
        tissue = lattice.cut(prior + P["like"] * _log_ratio(bins, inside)[bins])
        inside = tissue[free]
    return connected_to(tissue, core)


def _log_ratio(bins: np.ndarray, inside: np.ndarray) -> np.ndarray:
    counts = np.array([np.bincount(bins[side], minlength=40) + 1.0 for side in (inside, ~inside)])
    densities = counts / counts.sum(axis=1, keepdims=True) + 1e-3
    return np.log(densities[0] / densities[1])


def find_cavity(
    image: Levelled, tissue: np.ndarray, depth: np.ndarray, spacing: np.ndarray, stripped: bool
) -> np.ndarray:
    """All that lies within the skull: the brain's hull, and the CSF from there to bone or dura.

    The skull is smooth, so a coarse grid serves. Without a skull the CSF is given a usual width.
    """
    fine = np.diag([*spacing, 1.0])
    solid = coarsen(Volume(tissue | (depth > 8), fine), 2.2)
    steps = np.array(solid.spacing)
    margin = int(_CLOSING_MM / steps.min()) + 1
    hull = erode(
        dilate(np.pad(solid.data > P["solid"], margin), steps, _CLOSING_MM), steps, _CLOSING_MM
    )
    hull = fill_holes(hull[(slice(margin, -margin),) * 3])
    if stripped:
        rounded = regrid(Volume(smooth(hull, 2 / steps), solid.affine), fine, tissue.shape)
        return (rounded > 0.3) | tissue

    above_bone = (image.data / np.float32(image.csf) - P["bone"]) / 0.3
    fluid = np.minimum(above_bone, (P["top"] - image.greyness) / 0.15).clip(-1, 1)
    # The voxels on the cortex are part CSF, however bright.
    fluid[dilate(tissue, spacing, 1.2) & (image.greyness > 0)] = P["pv"]
    away = distance_to(hull, steps, 12.0)
    free = ~hull & (away < 12)
    gain = 0.5 * coarsen(Volume(fluid, fine), 2.2).data[free]
    gain += (P["fs"] * (P["far"] - away[free])).clip(-2, P["near"])
    cavity = Lattice(free, hull, np.full(hull.shape, P["el"], np.float32), steps).cut(gain)
    return (
        regrid(Volume(smooth(cavity, 1 / steps), solid.affine), fine, tissue.shape) > 0.5
    ) | tissue


def wrap_in_fluid(
    image: Levelled, tissue: np.ndarray, cavity: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    """The tissue and the cavity's CSF, without what else is as bright as GM."""
    rim = dilate(tissue, spacing, 1.2)
    grey = image.greyness
    fluid = (cavity & (grey <= P["thr"])) | (rim & (grey > 0) & (grey < P["rim"]))
    return fill_holes(connected_to(tissue | fluid, tissue))
