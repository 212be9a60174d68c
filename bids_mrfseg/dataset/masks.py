"""The masks that `--derivatives` holds for a scan."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_mrfseg.dataset.listing import Folders
from bids_mrfseg.dataset.scans import ScanFiles, name_pairs
from bids_mrfseg.errors import UsageError
from bids_mrfseg.flags import Flag

_NATIVE_SPACES = {None, "orig", "T1w", "individual", "anat", "native", "scanner"}
_ABOUT_THE_MASK = {"desc", "label", "space", "res"}


def with_masks(scan: ScanFiles, others: Sequence[str], derivatives: Sequence[Path]) -> ScanFiles:
    """Add the masks that belong to the scan, each from the first folder that has one.

    A mask may leave out entities of the scan's name, so long as it could not belong to one of
    `others`, the stems of the subject's other T1w scans: heads move between runs.
    """
    own = name_pairs(scan.stem)
    chosen: dict[str, Path] = {}
    doubtful: dict[str, Path] = {}
    for root in derivatives:
        found: dict[str, list[tuple[int, Path]]] = {}
        for relative in Folders(root).images(own["sub"]):
            path = root / relative
            pairs = name_pairs(path.name)
            if (role := _role(path.name, pairs)) is None:
                continue
            named = {key: value for key, value in pairs.items() if key not in _ABOUT_THE_MASK}
            rivals = [pairs for pairs in map(name_pairs, others) if named.items() <= pairs.items()]
            if named == own or (named.items() <= own.items() and not rivals):
                found.setdefault(role, []).append((len(named), path))
            elif named not in rivals and all(own.get(key, v) == v for key, v in named.items()):
                doubtful.setdefault(role, path)
        for role in found.keys() - chosen.keys():
            chosen[role] = _closest(found[role], scan)
    flags = [
        Flag(
            "mask_not_used",
            f"{path.name} was not used, since its name does not tie it to this scan alone. "
            f"If it belongs here, begin its name with {scan.stem}.",
        )
        for role, path in doubtful.items()
        if role not in chosen
    ]
    return replace(
        scan,
        brain_mask=chosen.get("brain"),
        cerebellum_mask=chosen.get("cerebellum"),
        lesion=chosen.get("lesion"),
        flags=(*scan.flags, *flags),
    )


def _role(name: str, pairs: dict[str, str]) -> str | None:
    if not name.endswith(("_mask.nii", "_mask.nii.gz")) or pairs.get("space") not in _NATIVE_SPACES:
        return None
    if pairs.get("desc") == "found":  # our own WM lesions, in an earlier output; they are tissue
        return None
    if "label" in pairs:
        return {"CBM": "cerebellum", "L": "lesion", "lesion": "lesion"}.get(pairs["label"])
    return "brain" if pairs.get("desc") == "brain" else None


def _closest(candidates: list[tuple[int, Path]], scan: ScanFiles) -> Path:
    most = max(count for count, _ in candidates)
    first, *rest = (path for count, path in candidates if count == most)
    if rest:
        raise UsageError(f"{first} and {rest[0].name} both fit {scan.stem}. Keep one of them.")
    return first
