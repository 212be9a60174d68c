"""`mrfseg evaluate`: segmentations scored against reference labels."""

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bids_mrfseg.errors import BadDataError, NoInputError, UsageError
from bids_mrfseg.files.text import format_table
from bids_mrfseg.images import Scan, read_scan
from bids_mrfseg.labelled.overlap import agreement, best_matching, paired_t_test
from bids_mrfseg.labelled.reading import Numbering, find_by_stem, parse_numbering, read_tissues
from bids_mrfseg.tissue import Tissue

logger = logging.getLogger(__name__)

Scores = dict[str, float]

_RENUMBER = "--labels describes the reference only: renumber this image, or make it the reference."


def evaluate(
    found: Path,
    reference: Path,
    *,
    image: Path | None = None,
    labels: str | None = None,
    against: Path | None = None,
) -> str:
    """A TSV with a row per scan, their mean and, for `against`, a paired t-test.

    The paths are all files, or all folders whose scans are paired by name.
    """
    numbering = parse_numbering(labels)
    _check_kinds([path for path in (found, reference, image, against) if path])
    ours = find_by_stem(found, "dseg") if found.is_dir() else {_stem(found): found}

    def partners(path: Path | None, suffix: str) -> dict[str, Path]:
        if path is None:
            return {}
        paths = find_by_stem(path, suffix) if path.is_dir() else dict.fromkeys(ours, path)
        if ours.keys().isdisjoint(paths):
            raise NoInputError(
                f"{found} and {path} have no scan in common: their first are {next(iter(ours))} "
                f"and {next(iter(paths))}. Name each scan's files alike."
            )
        _warn_of(ours.keys() - paths.keys(), f"have no {suffix} in {path}")
        return paths

    references, images = partners(reference, "dseg"), partners(image, "T1w")
    others = partners(against, "dseg")
    _warn_of(references.keys() - ours.keys(), f"have a reference but no dseg in {found}")

    scores: dict[str, Scores] = {}
    other_scores: dict[str, Scores] = {}
    for stem in sorted(ours.keys() & references.keys()):
        grid = read_scan(ours[stem])
        truth = read_tissues(references[stem], grid, numbering)
        t1w = _intensities(images[stem], grid) if stem in images else None
        for paths, table in ((ours, scores), (others, other_scores)):
            if stem in paths:
                tissues = read_tissues(paths[stem], grid, remedy=_RENUMBER)
                _check_numbering(tissues, truth, paths[stem], references[stem], numbering)
                table[stem] = agreement(tissues, truth, t1w)
    return _table(scores, other_scores if against else None)


def _check_kinds(paths: list[Path]) -> None:
    for path in paths:
        if not path.exists() and not path.is_symlink():
            raise NoInputError(f"{path} does not exist. Check the path.")
        if path.is_dir() != paths[0].is_dir():
            raise UsageError(
                f"Of {paths[0]} and {path}, one is a file and one a folder. "
                "Give all files or all folders."
            )


def _stem(path: Path) -> str:
    return path.name.removesuffix(".gz").removesuffix(".nii").removesuffix("_dseg")


def _warn_of(stems: Iterable[str], problem: str) -> None:
    if names := sorted(stems):
        logger.warning("These scans %s: %s.", problem, ", ".join(names))


def _intensities(path: Path, grid: Scan) -> np.ndarray:
    image, labels = read_scan(path).volume, grid.volume
    if image.data.shape != labels.data.shape or not np.allclose(
        image.affine, labels.affine, atol=1e-3
    ):
        raise BadDataError(
            f"{path} is not on the grid of {grid.name}. Give the T1w that was segmented."
        )
    return image.data


def _check_numbering(
    tissues: np.ndarray, truth: np.ndarray, path: Path, reference: Path, numbering: Numbering | None
) -> None:
    matching = best_matching(tissues, truth)
    if matching == tuple(Tissue):
        return
    numbers = numbering or {int(tissue): tissue for tissue in Tissue}
    better = [
        f"{tissue.name}={'+'.join(own)}"
        for tissue, label in zip(Tissue, matching, strict=True)
        if (own := [str(number) for number, meant in numbers.items() if meant == label])
    ]
    logger.warning(
        "%s and %s seem to number their tissues differently: they agree better with --labels %s.",
        path,
        reference,
        ",".join(better),
    )


def _table(scores: dict[str, Scores], others: dict[str, Scores] | None) -> str:
    columns = list(next(iter(scores.values())))
    summaries = [
        _summary(
            {stem: row[column] for stem, row in scores.items()},
            None if others is None else {stem: row[column] for stem, row in others.items()},
        )
        for column in columns
    ]
    rows = [[stem, *map(_rounded, row.values())] for stem, row in scores.items()]
    rows += [[name, *(_rounded(summary[name]) for summary in summaries)] for name in summaries[0]]
    return format_table(["scan", *columns], rows)


def _summary(values: Scores, others: Scores | None) -> Scores:
    """The last rows of one column, over the scans for which it is defined."""
    known = {stem: value for stem, value in values.items() if not np.isnan(value)}
    summary = {"mean": _mean(list(known.values())), "n": len(known)}
    if others is None:
        return summary
    paired = [stem for stem in known if not np.isnan(others.get(stem, np.nan))]
    differences = [known[stem] - others[stem] for stem in paired]
    t, p = paired_t_test(differences)
    return summary | {
        "against_mean": _mean([others[stem] for stem in paired]),
        "paired_difference": _mean(differences),
        "paired_n": len(paired),
        "paired_t": t,
        "paired_p": p,
    }


def _mean(values: list[float]) -> float:
    return float(np.mean(values)) if values else np.nan


def _rounded(value: float) -> float:
    return value if isinstance(value, int) else float(f"{value:.5g}")
