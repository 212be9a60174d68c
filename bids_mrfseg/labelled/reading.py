"""Finding and reading the segmentations that `evaluate` and `train` are given."""

import os
import re
from pathlib import Path

import numpy as np

from bids_mrfseg.errors import BadDataError, NoInputError, UsageError
from bids_mrfseg.images import Scan, read_labels
from bids_mrfseg.tissue import Tissue

Numbering = dict[int, Tissue]

_EXAMPLE = "--labels GM=2,WM=3,CSF=1"
# These mark another space, another kind of labels or a processed copy.
_VARIANT = re.compile(r"_(space|desc|seg|atlas|label)-")
_OTHER_DATA = {"derivatives", "sourcedata", "code"}


def parse_numbering(text: str | None) -> Numbering | None:
    """Read the value of `--labels`, in which `GM=3+42` gives one tissue several numbers."""
    if text is None:
        return None
    numbering: Numbering = {}
    for part in filter(str.strip, re.split("[,;]", text)):
        match = re.fullmatch(
            r"(GM|WM|CSF)=([0-9]+(\+[0-9]+)*)", re.sub(r" *([=+]) *", r"\1", part.strip().upper())
        )
        if not match:
            raise UsageError(f"--labels has {part!r}. Write it as {_EXAMPLE}, or GM=3+42 for two.")
        for number in map(int, match[2].split("+")):
            if number == 0 or number in numbering:
                problem = "twice" if number else "to a tissue, but it is the background"
                raise UsageError(f"--labels gives the number {number} {problem}. Correct it.")
            numbering[number] = Tissue[match[1]]
    if not numbering:
        raise UsageError(f"--labels is empty. Write it as {_EXAMPLE}.")
    return numbering


def read_tissues(
    path: Path, like: Scan, numbering: Numbering | None = None, remedy: str | None = None
) -> np.ndarray:
    """`Tissue` values on the scan's grid. Numbers that a given numbering omits are background."""
    labels = read_labels(path, like)
    if numbering is None:
        if labels.min() < 0 or labels.max() > len(Tissue):
            remedy = remedy or f"Say which numbers are which tissue, as in {_EXAMPLE}."
            raise BadDataError(
                f"{path} has labels from {labels.min()} to {labels.max()}, not 1 GM, 2 WM and "
                f"3 CSF. {remedy}"
            )
        numbering = {int(tissue): tissue for tissue in Tissue}
    tissues = np.zeros(labels.shape, np.uint8)
    for number, tissue in numbering.items():
        tissues[labels == number] = tissue
    if not tissues.any():
        wanted = ", ".join(map(str, numbering))
        raise BadDataError(f"{path} has no voxel labelled {wanted}. Check the file and --labels.")
    return tissues


def find_by_stem(folder: Path, suffix: str) -> dict[str, Path]:
    """Each `<stem>_<suffix>.nii[.gz]` under a folder, in the order of the stems."""
    if not folder.is_dir():
        raise NoInputError(f"{folder} is not a folder. Check the path.")
    found: dict[str, Path] = {}
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = sorted(f for f in folders if f not in _OTHER_DATA and not f.startswith("."))
        for name in sorted(names):
            match = re.fullmatch(rf"([^.].*)_{suffix}\.nii(\.gz)?", name)
            if not match or _VARIANT.search(name):
                continue
            path = Path(parent, name)
            if found.setdefault(match[1], path) != path:
                raise BadDataError(f"{found[match[1]]} and {path} name one scan. Keep one of them.")
    if not found:
        raise NoInputError(
            f"{folder} holds no file named like sub-01_{suffix}.nii.gz (without desc- or space-). "
            "Check the path."
        )
    return dict(sorted(found.items()))
