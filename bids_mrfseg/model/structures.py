"""Structures whose tissue is brighter or darker than the rest, and the walls of the ventricles.

The thalamus is GM but nearly as bright as WM, and the brainstem is WM but darker. Each gets its own
level, measured in the scan, so that the atlas says where it may be and the image where it ends.
"""

from dataclasses import dataclass, field

import numpy as np

from bids_mrfseg.model.interior import Extremes, interior_classes
from bids_mrfseg.model.knobs import K
from bids_mrfseg.model.problem import Structure
from bids_mrfseg.tissue import Tissue

_GM, _WM, _CSF = (tissue.row for tissue in Tissue)
_CORE = 0.8  # the atlas's chance from which a voxel measures its structure's level
_FEWEST_VOXELS = 30
_CEREBELLUM_ROUNDS = 3


@dataclass
class LocalModel:
    """Each tissue's shift in T1w level and its log prior, (tissues, sites), changed in place."""

    values: np.ndarray  # the corrected T1w
    extremes: Extremes
    means: np.ndarray  # of the tissues, in the whole brain
    shifts: np.ndarray
    log_prior: np.ndarray
    levels: dict[str, float] = field(default_factory=dict)

    def add_structure(self, structure: Structure) -> None:
        """`structure.voxels` are sites here."""
        sites, chance, own = structure.voxels, structure.chance, structure.tissue.row
        other = _WM if own == _GM else _GM
        core = self.values[sites[chance > _CORE]]
        core = core[core > self.means[[_GM, _CSF]].mean()]
        if len(core) < _FEWEST_VOXELS:
            return
        gap = self.means[other] - self.means[own]
        shift = gap * np.clip((np.median(core) - self.means[own]) / gap, 0, K["cap"])
        self.shifts[own, sites] += shift * np.minimum(2 * chance, 1)
        self.log_prior[other, sites] -= K["nuc" if own == _GM else "stem"] * chance
        self.levels[structure.name] = float(self.means[own] + shift)

    def add_cerebellum(self, sites: np.ndarray) -> None:
        """Measure GM and WM again in the cerebellum's own interior (Woods 2011, 4.4)."""
        values, extremes, means = self.values[sites], self.extremes[sites], self.means.copy()
        for _ in range(_CEREBELLUM_ROUNDS):
            inside = interior_classes(values, extremes, means)
            if inside[[_GM, _WM]].sum(axis=1).min() < _FEWEST_VOXELS:
                return
            means[[_GM, _WM]] = [values[inside[k]].mean(dtype=float) for k in (_GM, _WM)]
        self.shifts[:, sites] += (means - self.means).astype(np.float32)[:, None]
        # The atlas blurs the folia into one grey mass, and would erase their white branches.
        self.log_prior[:, sites] *= K["cbprior"]
        self.levels |= {f"cerebellum {t.name}": float(means[t.row]) for t in (Tissue.GM, Tissue.WM)}

    def add_ventricle_walls(self, sites: np.ndarray) -> None:
        """Far from any GM, a grey voxel between brighter and darker ones holds WM and CSF."""
        values, extremes = self.values[sites], self.extremes[sites]
        gm, wm, csf = self.means[[_GM, _WM, _CSF]]
        span = values * (extremes.brightest - extremes.darkest) / (wm - csf)
        dark = values * extremes.darkest < gm
        self.log_prior[_GM, sites] -= (
            K["wall"] * np.clip((span - K.get("w0", 0.2)) / 0.2, 0, 1) * dark
        )
