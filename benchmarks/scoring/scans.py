"""The scans of a measuring set, with their reference labels.

A set is a BIDS folder with `derivatives/masks` (`desc-brain_mask`) and `derivatives/reference`
(`dseg` and, where known, `label-CBM_mask`, `label-SGM_mask` and the three `probseg`).
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_mrfseg.images import Scan, read_labels, read_map, read_mask, read_scan
from bids_mrfseg.labelled.reading import find_by_stem
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import Volume


@dataclass(frozen=True)
class Case:
    """One scan. Each image is read at its first use, onto the grid of `t1w`."""

    dataset: Path
    stem: str
    path: Path

    @cached_property
    def scan(self) -> Scan:
        return read_scan(self.path)

    @property
    def t1w(self) -> Volume:
        return self.scan.volume

    @cached_property
    def mask(self) -> np.ndarray:
        return read_mask(self._derivative("masks", "desc-brain_mask"), self.scan)

    @cached_property
    def truth(self) -> np.ndarray:
        return read_labels(self._derivative("reference", "dseg"), self.scan).astype(np.uint8)

    @cached_property
    def filled_truth(self) -> np.ndarray:
        """The reference, with what it leaves unlabelled in the brain as CSF."""
        return np.where(self.mask & (self.truth == 0), np.uint8(Tissue.CSF), self.truth)

    @cached_property
    def cerebellum(self) -> np.ndarray | None:
        return self._reference_mask("CBM")

    @cached_property
    def lesion(self) -> np.ndarray | None:
        return self._reference_mask("L")

    @cached_property
    def tumour(self) -> np.ndarray:
        return read_mask(self._derivative("reference", "desc-abnormal_mask"), self.scan)

    @cached_property
    def structures(self) -> np.ndarray:
        return read_labels(self._derivative("reference", "desc-structures_dseg"), self.scan)

    def atlas_labels(self, name: str) -> np.ndarray | None:
        """The reference for a user's atlas of this name, if the set has one."""
        pattern = f"derivatives/reference/**/{self.stem}_desc-{name}_dseg.nii.gz"
        path = next(self.dataset.glob(pattern), None)
        return read_labels(path, self.scan) if path else None

    @cached_property
    def deep_grey(self) -> np.ndarray | None:
        return self._reference_mask("SGM")

    @cached_property
    def true_fractions(self) -> np.ndarray | None:
        """(3, x, y, z) by `Tissue.row`, which only a simulated scan has."""
        paths = [self._derivative("reference", f"label-{t.name}_probseg") for t in Tissue]
        return np.stack([read_map(path).data for path in paths]) if paths[0].exists() else None

    def channel(self, suffix: str) -> Volume | None:
        path = self.path.with_name(f"{self.stem}_{suffix}.nii.gz")
        return read_scan(path).volume if path.exists() else None

    def _reference_mask(self, label: str) -> np.ndarray | None:
        path = self._derivative("reference", f"label-{label}_mask")
        return read_mask(path, self.scan) if path.exists() else None

    def _derivative(self, folder: str, tail: str) -> Path:
        inside = self.path.parent.relative_to(self.dataset)
        return self.dataset / "derivatives" / folder / inside / f"{self.stem}_{tail}.nii.gz"


def find_cases(dataset: Path) -> list[Case]:
    """A case keeps what it has read, so let go of each once it is scored."""
    return [Case(dataset, stem, path) for stem, path in find_by_stem(dataset, "T1w").items()]
