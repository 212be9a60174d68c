"""`--atlas`: a user's label image in template space, and the table that names its labels."""

import hashlib
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from bids_mrfseg.dataset.derivatives import STRUCTURES, TEMPLATE
from bids_mrfseg.dataset.scans import name_pairs
from bids_mrfseg.errors import BadDataError, NoInputError, UsageError
from bids_mrfseg.files.text import read_table, some_of
from bids_mrfseg.images import peek_grid, read_label_image
from bids_mrfseg.images.interpolation import nearest_values
from bids_mrfseg.registration.atlas import Atlas, load_atlas
from bids_mrfseg.volume import Volume

logger = logging.getLogger(__name__)

_EXTENSION = re.compile(r"(?i)\.(nii|nii\.gz|mgz|mgh|hdr|img)$")
# The releases 2009a to 2009c differ in their sampling alone.
_OUR_SPACE = re.compile(r"(?i)MNI152NLin2009[abc]Sym|MNISymC?")
# Our own files have these names.
_TAKEN = {STRUCTURES, "cerebellum", "t1w", "ratings", "volumes"}
_OWN_COLUMNS = {"scan_id", "participant_id", "session_id"}
_BEYOND_MM, _MOST_BEYOND = 4, 0.05  # of the labelled volume, so far outside the template's brain
_RESAMPLE = f"Give its version in {TEMPLATE}, or register it to that template first."


@dataclass(frozen=True)
class UserAtlas:
    name: str
    path: Path
    labels: dict[int, str]
    checksum: str  # of its voxels, their place and their names


def read_atlases(paths: Sequence[Path]) -> tuple[UserAtlas, ...]:
    atlases: dict[str, UserAtlas] = {}
    for path in dict.fromkeys(paths):
        name = _name(path)
        if not name or name.lower() in _TAKEN | atlases.keys():
            raise UsageError(
                f"{path} would be named {name!r} in the results, a name that is not free. "
                "Rename the file and its table, as in atlas-Lobules_dseg.nii.gz."
            )
        image = read_atlas_image(path)
        labels = _labels(path, set(np.unique(image.data).tolist()) - {0})
        digest = hashlib.sha256(image.data.tobytes() + image.affine.round(3).tobytes())
        digest.update(repr(labels).encode())
        atlases[name.lower()] = UserAtlas(name, path, labels, digest.hexdigest())
    return tuple(atlases.values())


def read_atlas_image(path: Path) -> Volume:
    pairs = name_pairs(_EXTENSION.sub("", path.name))
    if (space := pairs.get("space", pairs.get("tpl"))) and not _OUR_SPACE.fullmatch(space):
        raise BadDataError(f"{path} is in the space {space}, by its name. {_RESAMPLE}")
    image = read_label_image(path)
    if image.data.min() < 0 or not image.data.any():
        raise BadDataError(f"{path} has no labels, or negative ones. Number its regions from 1.")
    voxels = apply_affine(np.linalg.solve(Atlas.affine, image.affine), np.argwhere(image.data))
    beyond = np.mean(nearest_values(load_atlas().depth, voxels.T) < -4 * _BEYOND_MM)
    if beyond > _MOST_BEYOND or not peek_grid(path).is_oriented:
        fault = f"{beyond:.0%} of its labelled volume lies outside the template's brain"
        fault = fault if beyond > _MOST_BEYOND else "its header has no orientation"
        raise BadDataError(f"{path} is not in our template's space: {fault}. {_RESAMPLE}")
    return image


def _name(path: Path) -> str:
    stem = _EXTENSION.sub("", path.name)
    pairs = name_pairs(stem)
    name = next((pairs[key] for key in ("atlas", "atl", "seg") if key in pairs), stem)
    return re.sub("[^A-Za-z0-9]", "", name)


def _table(path: Path) -> Path:
    """The TSV beside it whose name has most of the image's parts, and no other."""
    stem = _EXTENSION.sub("", path.name)
    parts = set(stem.split("_"))
    fitting = [t for t in sorted(path.parent.glob("*.tsv")) if set(t.stem.split("_")) <= parts]
    if not fitting:
        raise NoInputError(
            f"{path} has no table of names beside it. Write {stem}.tsv, with the columns index "
            "and name."
        )
    return max(fitting, key=lambda table: (table.stem.count("_"), table.stem != "dseg"))


def _labels(path: Path, present: set[int]) -> dict[int, str]:
    table = _table(path)
    labels: dict[int, str] = {}
    for row in read_table(table, key="index"):
        cells = {column.lower(): cell for column, cell in row.items()}
        index, name = cells["index"] or "", " ".join((cells.get("name") or "").split())
        if not (re.fullmatch(r"[0-9]+(\.0*)?", index) and name):
            raise BadDataError(
                f"{table} has a row with the index {index!r} and the name {name!r}. "
                "Give each row a whole number under index, and a name under name."
            )
        if labels.setdefault(int(float(index)), name) != name:
            raise BadDataError(f"{table} has two names for the label {index}. Keep one.")
    if unnamed := sorted(present - labels.keys()):
        raise BadDataError(
            f"{table} has no name for {some_of(list(map(str, unnamed)))}, which {path.name} "
            "holds. Is it that image's table, and does it count from 1?"
        )
    if absent := [name for index, name in labels.items() if index and index not in present]:
        logger.warning("%s names %s, which %s does not hold.", table, some_of(absent), path.name)
    labels = {index: labels[index] for index in sorted(present)}
    names = list(labels.values())
    for name in names:
        if names.count(name) > 1 or name in _OWN_COLUMNS or name[0] in "=+-@":
            raise BadDataError(
                f"{table} has the name {name!r}, which cannot head a column. Give each label a "
                "name of its own, which begins with a letter."
            )
    return labels
