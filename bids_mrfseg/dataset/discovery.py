"""Choosing the scans of a BIDS data set. Only the selected subjects are looked at."""

import difflib
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

from bids_mrfseg.dataset.filters import Query, read_queries
from bids_mrfseg.dataset.listing import Database, Folders, Listing
from bids_mrfseg.dataset.masks import with_masks
from bids_mrfseg.dataset.scans import ScanFiles, name_flags
from bids_mrfseg.errors import (
    BadDataError,
    InvalidBidsError,
    MrfsegError,
    NoInputError,
    NothingSelectedError,
    UsageError,
)
from bids_mrfseg.text import read_json

_NOT_ENTITIES = ("suffix", "extension", "datatype")
_OR_SKIP = "or pass --skip-bids-validation"


@dataclass(frozen=True)
class Selection:
    bids_dir: Path
    subjects: Sequence[str] = ()
    sessions: Sequence[str] = ()
    filter_file: Path | None = None
    database: Path | None = None
    validate: bool = True
    validate_names: bool = True
    channels: Sequence[str] = ()
    derivatives: Sequence[Path] = ()


@dataclass
class Found:
    scans: list[ScanFiles] = field(default_factory=list)
    refused: list[tuple[str, MrfsegError]] = field(default_factory=list)  # by stem or subject
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Image:
    path: PurePosixPath  # within the data set
    entities: dict[str, str]

    @property
    def stem(self) -> str:
        return self.path.name.rpartition("_")[0]


def discover(selection: Selection) -> Found:
    """Find the selected scans. A fault in one of them refuses that one alone."""
    root = selection.bids_dir
    for folder in (root, *selection.derivatives):
        if not folder.is_dir():
            raise NoInputError(f"{folder} is not a folder. Check the path, and that it is mounted.")
    if selection.validate:
        _check_description(root)
    queries = read_queries(selection.filter_file, _known_entities())
    listing: Listing = Database(root, selection.database) if selection.database else Folders(root)
    subjects = listing.subjects()
    if selection.subjects:
        subjects = _existing("sub-", selection.subjects, subjects, listing.where)

    found = Found()
    images: dict[str, list[_Image]] = {}
    for subject in subjects:
        try:
            images[subject] = [_parse(path) for path in listing.images(subject)]
        except MrfsegError as error:
            found.refused.append((f"sub-{subject}", error))
    sessions: Collection[str] = ()
    if selection.sessions:
        present = {image.entities.get("session", "") for own in images.values() for image in own}
        where = f"the selected subjects of {listing.where}"
        sessions = _existing("ses-", selection.sessions, present - {""}, where)
    for subject, own in images.items():
        _add_subject(found, subject, own, sessions, queries, selection)
    if not found.scans and not found.refused:
        raise NothingSelectedError(
            f"No T1w scan is selected in {listing.where}. Scans belong in "
            "sub-X/[ses-Y/]anat/sub-X[_ses-Y]_T1w.nii.gz; check that, and any labels or filter."
        )
    return found


def _add_subject(
    found: Found,
    subject: str,
    images: list[_Image],
    sessions: Collection[str],
    queries: dict[str, Query],
    selection: Selection,
) -> None:
    by_stem = defaultdict(list)
    for image in filter(lambda image: queries["T1w"].matches(image.entities), images):
        if not sessions or image.entities.get("session") in sessions:
            by_stem[image.stem].append(image)
    if not by_stem:
        names = ", ".join(image.path.name for image in images[:5]) or "none"
        message = (
            f"{selection.bids_dir / f'sub-{subject}'} has no T1w scan that fits the selection "
            f"(its anatomical images: {names}). Check their names, and any labels or filter."
        )
        if selection.subjects:
            found.refused.append((f"sub-{subject}", NothingSelectedError(message)))
        else:
            found.warnings.append(message)
    default = Query({"suffix": ["T1w"]})
    stems = {image.stem for image in images if default.matches(image.entities)} | by_stem.keys()
    for stem, (image, *twins) in by_stem.items():
        try:
            _check_name(image, twins, selection)
            scan = ScanFiles(
                stem,
                selection.bids_dir / image.path,
                str(image.path),
                str(image.path.parent),
                {name: v for name, v in image.entities.items() if name not in _NOT_ENTITIES},
                _channels(found, image, images, queries, selection),
                flags=name_flags(stem),
            )
            scan = with_masks(scan, sorted(stems - {stem}), selection.derivatives)
        except MrfsegError as error:
            found.refused.append((stem, error))
            continue
        if selection.derivatives and not (scan.brain_mask or scan.cerebellum_mask or scan.lesion):
            found.warnings.append(f"{stem}: --derivatives holds no mask for this scan.")
        found.scans.append(scan)


def _channels(
    found: Found, t1w: _Image, images: list[_Image], queries: dict[str, Query], selection: Selection
) -> dict[str, Path]:
    """For each channel, the scan of the same session whose name is most like the T1w's."""

    def likeness(image: _Image) -> tuple[int, int]:
        ours, theirs = (
            {pair for pair in each.entities.items() if pair[0] not in _NOT_ENTITIES}
            for each in (t1w, image)
        )
        return len(ours & theirs), -len(theirs - ours)

    channels = {}
    for suffix in selection.channels:
        candidates = [
            image
            for image in images
            if image.path.parent == t1w.path.parent and queries[suffix].matches(image.entities)
        ]
        if not candidates:
            continue
        best = max(candidates, key=likeness)
        channels[suffix] = selection.bids_dir / best.path
        if sum(likeness(image) == likeness(best) for image in candidates) > 1:
            found.warnings.append(
                f"{t1w.stem}: several {suffix} scans fit, and {best.path.name} was taken. "
                "Choose another with --bids-filter-file."
            )
    return channels


def _check_name(image: _Image, twins: list[_Image], selection: Selection) -> None:
    path = selection.bids_dir / image.path
    # Never skipped: such a scan would take the name of another subject's results.
    if image.stem.split("_")[0] != image.path.parts[0]:
        raise InvalidBidsError(f"{path} does not begin with {image.path.parts[0]}_. Rename it.")
    if (
        selection.validate
        and selection.validate_names
        and not _validator().is_bids(f"/{image.path}")
    ):
        raise InvalidBidsError(f"{path} is not a valid BIDS name. Rename it, {_OR_SKIP}.")
    if twins:
        raise UsageError(
            f"{path} and {twins[0].path.name} would give results of the same name. Choose one "
            'with --bids-filter-file, as in {"t1w": {"suffix": "T1w", "extension": ".nii.gz"}}.'
        )


def _check_description(root: Path) -> None:
    path = root / "dataset_description.json"
    if not path.is_symlink() and not path.exists():
        raise InvalidBidsError(
            f"{path} is missing. Give the top folder of a BIDS data set, {_OR_SKIP}."
        )
    try:
        description = read_json(path)
    except BadDataError as error:
        raise InvalidBidsError(f"{str(error).rstrip('.')}, {_OR_SKIP}.") from error
    for name in ("Name", "BIDSVersion"):
        if name not in description:
            raise InvalidBidsError(f'{path} has no "{name}". Add it, {_OR_SKIP}.')


def _existing(prefix: str, asked: Sequence[str], present: Collection[str], where: str) -> list[str]:
    labels = sorted({label.strip().rstrip("/").removeprefix(prefix) for label in asked})
    complaints = []
    for label in sorted(set(labels) - set(present)):
        plain = label.lower().removeprefix(prefix).lstrip("0")
        near = [other for other in sorted(present) if other.lower().lstrip("0") == plain]
        near += difflib.get_close_matches(label, present, n=3)
        listed = ", ".join(prefix + other for other in dict.fromkeys(near or sorted(present)[:5]))
        hint = f"Did you mean {listed}?" if near else f"Labels there include: {listed or 'none'}."
        complaints.append(f"There is no {prefix}{label} in {where}. {hint}")
    if complaints:
        raise NothingSelectedError(" ".join(complaints))
    return labels


def _parse(relative: str) -> _Image:
    path = PurePosixPath(relative)
    text = f"/anat/{path.name}"
    matches = ((name, pattern.search(text)) for name, pattern in _known_entities().items())
    entities = {name: match[1] for name, match in matches if match}
    entities["subject"] = path.parts[0].removeprefix("sub-")  # pybids stops at an odd character
    if path.parts[1].startswith("ses-"):
        entities.setdefault("session", path.parts[1].removeprefix("ses-"))
    return _Image(path, entities)


@cache
def _known_entities() -> dict[str, re.Pattern[str]]:
    """pybids's patterns. Its own parser builds a database row for each name, which is slow."""
    from bids.layout import Config

    return {
        name: re.compile(entity.pattern) for name, entity in Config.load("bids").entities.items()
    }


@cache
def _validator() -> Any:
    from bids_validator import BIDSValidator

    return BIDSValidator()
