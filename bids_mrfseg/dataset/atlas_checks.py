"""Faults of a user's atlas that would give believable volumes under the wrong names."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bids_mrfseg.errors import BadDataError
from bids_mrfseg.files.text import some_of
from bids_mrfseg.volume import Volume, bounding_box

logger = logging.getLogger(__name__)

_OTHER_SPACE = re.compile(
    r"(?i)fsl[\W_]?mni(152)?|mni(152)?[\W_]?fsl|mni[\W_]?(305|6(?!\d|mm))|nlin[\W_]?6(th)?"
    r"|152[\W_]?lin(?![a-z])|mni152_t1_[\d.]+mm|(mni|icbm|nlin|09[abc]?)[\W_]?asym|asym[\W_]?(20)?09"
    r"|colin[\W_]?27|mni[\W_]?(colin|infant|pediatric)|icbm[\W_]?452|ixi549|talairach|fsaverage"
    r"|(?<![a-z])(tlrc|spm[\W_]?mni|mni[\W_]?spm)"
)
# Capitals part words too, as in LeftThalamus and ThalamusL.
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_SIDES = {"left": -1, "lh": -1, "right": 1, "rh": 1}
_SIDE_LETTER = re.compile(r"(?i)^([lr])[\W_]|[\W_]([lr])\W?$|(?-i:[a-z]([LR])$)")
_BACKGROUND = re.compile(r"(?i)background|bg$|unknown|unlabel|no(ne|thing)$|(clear|no).?label|\?+$")
_MIDLINE_MM = 2  # a label whose centre is nearer has no side
_MOSTLY = 0.75
_STRAY = 0.1  # of its label's voxels: a piece with fewer is not that label's body
# The two numbers of `blending`. Layers that are numbered from the outside in give 0.04 and 0.88.
_SURELY_BLENDED, _LIKELY_BLENDED = (0.08, 2 / 3), (0.01, 0.9)
_FEWEST_BLENDED = 30


def space_in_name(stem: str) -> str | None:
    """The words of a file's name that say it is in another template's space."""
    return found[0] if (found := _OTHER_SPACE.search(stem)) else None


def check_not_blended(path: Path, image: Volume) -> None:
    found = blending(image.data)
    message = (
        f"{path} seems to have been interpolated as if its labels were intensities: {found[0]:.0%} "
        "of its voxels lie in thin shells, away from their own label, with a number between those "
        "of their neighbours. Resample the original again, by nearest neighbour."
    )
    if np.greater(found, _SURELY_BLENDED).all():
        raise BadDataError(message)
    if np.greater(found, _LIKELY_BLENDED).all():
        logger.warning("%s", message)


def blending(labels: np.ndarray) -> tuple[float, float]:
    """The share of the labelled voxels that look interpolated, and how one-sided the evidence is.

    A stray voxel that is unlike both neighbours along an axis has a number between theirs in a
    third to a half of cases by chance, and nearly always after interpolation.
    """
    labels = np.pad(labels[bounding_box(labels > 0)], 1)
    places = np.flatnonzero(labels)
    steps = np.array([labels.shape[1] * labels.shape[2], labels.shape[2], 1])[:, None]
    own, before, after = (labels.ravel()[places + step] for step in (0, -steps, steps))
    is_thin = (before != own) & (after != own)  # (axes, voxels)
    if is_thin.sum() < _FEWEST_BLENDED:
        return 0, 0
    axes, voxels = np.nonzero(after == own)
    links = voxels, np.searchsorted(places, places[voxels] + steps[axes, 0])
    graph = sparse.coo_array((np.ones(len(voxels), bool), links), (len(own), len(own)))
    pieces, ranks = connected_components(graph, False)[1], np.unique(own, return_inverse=True)[1]
    is_thin &= np.bincount(pieces)[pieces] < _STRAY * np.bincount(ranks)[ranks]
    is_between = is_thin & ((before < own) == (own < after))
    count, strays = is_between.any(axis=0).sum(), is_thin.any(axis=0).sum()
    return (count / len(own), count / strays) if count >= _FEWEST_BLENDED else (0, 0)


def check_names(path: Path, table: Path, image: Volume, names: Mapping[int, str]) -> None:
    """`names` has every row of the table, and a name for each label of the image."""
    sides = _sides_of_labels(image)
    wrong, right = _by_side(names, sides)
    order = sorted(names.keys() - {0})
    late = dict(zip(order, map(names.__getitem__, order[1:]), strict=False))
    if order[0] in sides and order[-1] not in sides:
        wrong_if_late, right_if_late = _by_side(late, sides)
        is_background = bool(_BACKGROUND.match(names[order[0]]))
        is_better = wrong and right_if_late and not wrong_if_late
        if is_better or (is_background and len(wrong_if_late) <= len(wrong)):
            raise BadDataError(
                f"{table} gives every name one label late: it calls {order[0]} "
                f"{names[order[0]]!r}, and its last name, {names[order[-1]]!r}, has no voxel in "
                f"{path.name}. Number the table as the image is, with the background as 0."
            )
    if not wrong:
        return
    found = f"{some_of([names[index] for index in wrong])} on the wrong side of the brain"
    # One letter on one side alone may stand for lateral or rostral.
    is_sure = len({sides[index] for index in wrong}) > 1 or _side_in_words(names[wrong[0]])
    if is_sure and len(wrong) > _MOSTLY * (len(wrong) + len(right)):
        raise BadDataError(
            f"{path} has {found}. Left and right are swapped: its voxels or its header are "
            f"mirrored, or the rows of {table.name} are out of step. Mend the one that is wrong."
        )
    logger.warning("%s has %s. Check the names in %s.", path, found, table.name)


def _sides_of_labels(image: Volume) -> dict[int, int]:
    """-1 for a label on the left, 1 on the right and 0 on the midline."""
    x = apply_affine(image.affine, np.argwhere(image.data))[:, 0]
    labels, ranks = np.unique(image.data[image.data != 0], return_inverse=True)
    centres = np.bincount(ranks, x) / np.bincount(ranks)
    sides = np.sign(centres) * (np.abs(centres) > _MIDLINE_MM)
    return dict(zip(labels.tolist(), sides.astype(int).tolist(), strict=True))


def _by_side(names: Mapping[int, str], sides: Mapping[int, int]) -> tuple[list[int], list[int]]:
    """The labels that lie against their name's side, and those that lie on it."""
    agreement = {index: side * _side_in(names.get(index, "")) for index, side in sides.items()}
    wrong, right = ([i for i, own in agreement.items() if own == sign] for sign in (-1, 1))
    return wrong, right


def _side_in(name: str) -> int:
    letters = {"".join(found).lower() for found in _SIDE_LETTER.findall(name)}
    return _side_in_words(name) or ("r" in letters) - ("l" in letters)


def _side_in_words(name: str) -> int:
    return sum({_SIDES.get(word.lower(), 0) for word in _WORD.findall(name)})
