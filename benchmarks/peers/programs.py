"""The peers, run by the Python of an environment that has them and need not have bids-mrfseg.

    python peer_programs.py NAME FOLDER

FOLDER has t1w.nii, mask.nii and the template's files. A peer writes its GM, WM and CSF there as
tissues.npy, and the seconds that its work took, without imports and files, as seconds.txt.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

NIPY_ITERATIONS = 25
_ATROPOS = {"m": "[0.1,1x1x1]", "c": "[5,0]", "priorweight": 0.25}

Work = Callable[[], np.ndarray]


def ants_kmeans(folder: Path) -> Work:
    import ants

    t1w, mask = (ants.image_read(str(folder / f"{name}.nii")) for name in ("t1w", "mask"))

    def work() -> np.ndarray:
        corrected = ants.n4_bias_field_correction(t1w, mask)
        found = ants.atropos(corrected, mask, i="Kmeans[3]", **_ATROPOS)
        csf, gm, wm = (image.numpy() for image in found["probabilityimages"])
        return np.stack([gm, wm, csf])

    return work


def ants_priors(folder: Path, whole_head: bool = False) -> Work:
    import ants

    def read(name: str) -> Any:
        return ants.image_read(str(folder / f"{name}.nii"))

    t1w, template, template_mask = read("t1w"), read("template"), read("template_mask")
    priors = [read(f"template_{name}") for name in ("GM", "WM", "CSF")]
    given = None if whole_head else read("mask")

    def carried(fixed: Any, moving: Any, images: list[Any]) -> list[Any]:
        warps = ants.registration(fixed, moving, "SyN")["fwdtransforms"]
        return [ants.apply_transforms(fixed, image, warps) for image in images]

    def work() -> np.ndarray:
        mask = given
        if mask is None:
            head = ants.n4_bias_field_correction(t1w)
            mask = ants.threshold_image(carried(head, template, [template_mask])[0], 0.5)
        corrected = ants.n4_bias_field_correction(t1w, mask)
        warped = carried(corrected * mask, template * template_mask, priors)
        found = ants.atropos(corrected, mask, i=warped, **_ATROPOS)
        return np.stack([image.numpy() for image in found["probabilityimages"]])

    return work


def nipy(folder: Path) -> Work:
    from nipy.algorithms.segmentation import BrainT1Segmentation

    t1w, mask = _arrays(folder)

    def work() -> np.ndarray:
        found = BrainT1Segmentation(t1w, mask=mask, model="3k", niters=NIPY_ITERATIONS)
        return np.moveaxis(found.ppm, -1, 0)[[1, 2, 0]]

    return work


def dipy(folder: Path) -> Work:
    from dipy.segment.tissue import TissueClassifierHMRF

    t1w, mask = _arrays(folder)

    def work() -> np.ndarray:
        classifier = TissueClassifierHMRF(verbose=False)
        shares = classifier.classify(t1w * mask, 3, 0.1, max_iter=10)[2]
        return np.moveaxis(shares, -1, 0)[[1, 2, 0]]

    return work


def _arrays(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    import nibabel

    t1w, mask = (nibabel.load(folder / f"{name}.nii").get_fdata() for name in ("t1w", "mask"))
    return t1w, mask > 0


PEERS: dict[str, Callable[[Path], Work]] = {
    "ANTs with priors": ants_priors,
    "ANTs from k-means": ants_kmeans,
    "nipy": nipy,
    "dipy": dipy,
    "ANTs from the whole head": lambda folder: ants_priors(folder, whole_head=True),
}

if __name__ == "__main__":
    folder = Path(sys.argv[2])
    work = PEERS[sys.argv[1]](folder)
    began = time.perf_counter()
    tissues = work()
    (folder / "seconds.txt").write_text(str(time.perf_counter() - began))
    np.save(folder / "tissues.npy", tissues.astype(np.float32))
