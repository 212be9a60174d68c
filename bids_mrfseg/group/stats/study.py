"""One question, from the group table to the files of `stats/<TERM>/`."""

import logging
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfseg.dataset.derivatives import (
    MODULATED_GM,
    STATS,
    TEMPLATE,
    ignore_in_bids,
    make_writable,
)
from bids_mrfseg.files.text import some_of, write_table, write_text
from bids_mrfseg.group.columns import VOLUME_COLUMNS
from bids_mrfseg.group.labels import LabelTable
from bids_mrfseg.group.rows import ScanRow
from bids_mrfseg.group.stats.design import Design, build_design
from bids_mrfseg.group.stats.maps import LEAST_GM, SPACING
from bids_mrfseg.group.stats.question import Question
from bids_mrfseg.group.stats.regions import Effect, fit_family
from bids_mrfseg.group.stats.sample import choose_sample
from bids_mrfseg.reports.stats import Study, VoxelResult, render_stats_report

logger = logging.getLogger(__name__)

_REPORT = "report.html"
_VOXEL_FILES = f"*space-{TEMPLATE}_desc-*"

Families = dict[str, dict[str, np.ndarray]]


def run_study(
    question: Question,
    output_dir: Path,
    rows: Sequence[ScanRow],
    table: Sequence[Mapping[str, Any]],
    labels: Mapping[str, LabelTable],
) -> Path:
    """Returns the page. A refusal or a failure leaves an earlier answer as it was."""
    columns = question.formula.columns
    sample = choose_sample(rows, table, columns, question.ratings)
    chosen = [rows[index] for index in sample.included]
    cells = [table[index] for index in sample.included]
    design = build_design(question.formula, question.test, cells)
    families = _families(cells, labels, sample.included, columns)
    effects = [e for name, own in families.items() for e in fit_family(name, own, design)]
    warnings = [*sample.warnings, *design.warnings, *_untested(families, effects)]
    maps, why_no_voxels = _maps(output_dir, chosen)
    for warning in filter(None, (*warnings, why_no_voxels)):
        logger.warning("%s", warning)

    folder = output_dir / STATS / question.folder_name
    make_writable(folder)
    ignore_in_bids(output_dir, STATS)
    stems = [row.scan.stem for row in chosen]
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        aside = Path(name)
        write_table(aside / "regions.tsv", [f.name for f in fields(Effect)], map(asdict, effects))
        lines = ([stem, *line] for stem, line in zip(stems, design.matrix.tolist(), strict=True))
        write_table(aside / "design.tsv", ["scan_id", *design.names], lines)
        study = Study(
            formula=question.formula.text,
            test=":".join(question.test),
            stems=stems,
            left_out=sample.left_out,
            settings=chosen[0].settings,
            warnings=warnings,
            design=(design.names, design.matrix),
            covariates={column: [row[column] for row in cells] for column in columns},
            effects=list(map(asdict, effects)),
            volumes=families,
            voxels=_voxels(maps, design, question, aside),
            why_no_voxels=why_no_voxels,
            options=asdict(question) | {"spacing": SPACING, "least_gm": LEAST_GM},
        )
        write_text(aside / _REPORT, render_stats_report(study))
        for earlier in folder.glob(_VOXEL_FILES):
            earlier.unlink()
        for path in aside.iterdir():
            path.replace(folder / path.name)
    return folder / _REPORT


def _families(
    cells: Sequence[Mapping[str, Any]],
    labels: Mapping[str, LabelTable],
    included: list[int],
    predictors: Sequence[str],
) -> Families:
    volumes = {
        name: np.array([row.get(name) for row in cells], float)
        for name in VOLUME_COLUMNS.values()
        if name not in predictors
    }
    families = {"volumes": volumes} | {
        atlas: dict(zip(table.names, table.volumes[included].T, strict=True))
        for atlas, table in labels.items()
    }
    return {
        family: {name: values for name, values in own.items() if np.nan_to_num(values).any()}
        for family, own in families.items()
    }


def _untested(families: Families, effects: Sequence[Effect]) -> list[str]:
    tested = {(effect.family, effect.measure) for effect in effects}
    return [
        f"Of the {family}, some scans lack these or they do not vary, so they were not tested: "
        f"{some_of(names)}."
        for family, own in families.items()
        if (names := [name for name in own if (family, name) not in tested])
    ]


def _maps(output_dir: Path, rows: Sequence[ScanRow]) -> tuple[list[Path], str | None]:
    """Each scan's map; or none, and why."""
    found = {
        row.scan.stem: output_dir / path
        for row in rows
        for path in row.template_maps
        if path.endswith(f"{MODULATED_GM}.nii.gz")
    }
    if without := [row.scan.stem for row in rows if row.scan.stem not in found]:
        return [], (
            f"No voxels were tested, since {some_of(without)} have no template-space maps. Repeat "
            f"the participant level with --output-spaces {TEMPLATE}, which segments nothing again."
        )
    return list(found.values()), None


def _voxels(
    maps: list[Path], design: Design, question: Question, folder: Path
) -> list[VoxelResult]:
    if not maps:
        return []
    from bids_mrfseg.group.stats.morphometry import run_morphometry

    return run_morphometry(maps, design, question, folder)
