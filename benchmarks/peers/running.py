"""Hands a scan to a peer in its own environment, and takes back its tissues and its time."""

import os
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np

from benchmarks.peers import programs
from bids_mrfseg.registration.atlas import load_atlas
from bids_mrfseg.tissue import Tissue
from bids_mrfseg.volume import Volume

PEERS_HELP = "the Python of an environment with antspyx==0.6.3, nipy==0.6.1 and dipy==1.12.1"


@dataclass(frozen=True)
class PeerResult:
    tissues: np.ndarray  # (3, x, y, z) by `Tissue.row`
    work_seconds: float
    process_seconds: float


def run_peer(
    python: Path, name: str, t1w: Volume, mask: np.ndarray | None, threads: int
) -> PeerResult:
    atlas = load_atlas()
    images = {"t1w": t1w} | ({} if mask is None else {"mask": Volume(mask, t1w.affine)})
    maps = {"template": atlas.t1w, "template_mask": atlas.mask}
    maps |= {f"template_{t.name}": p / 255 for t, p in zip(Tissue, atlas.tissues(), strict=True)}
    images |= {stem: Volume(data, atlas.affine) for stem, data in maps.items()}
    limits = ("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for stem, volume in images.items():
            image = nibabel.Nifti1Image(volume.data.astype(np.float32), volume.affine)
            image.set_qform(volume.affine, 1)
            image.to_filename(folder / f"{stem}.nii")
        began = time.perf_counter()
        subprocess.run(
            [python, "-P", programs.__file__, name, folder],
            env=os.environ | dict.fromkeys(limits, str(threads)) | {"TMPDIR": temporary},
            check=True,
        )
        seconds = time.perf_counter() - began
        work = float((folder / "seconds.txt").read_text())
        return PeerResult(np.load(folder / "tissues.npy"), work, seconds)
