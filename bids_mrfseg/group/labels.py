"""The tables of the structures and of each atlas: a row for each scan, a column for each label."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrfseg.files.text import some_of, write_table
from bids_mrfseg.group.rows import ScanRow

_IDENTITY = ("scan_id", "participant_id", "session_id")


@dataclass(frozen=True)
class LabelTable:
    names: list[str]
    volumes: np.ndarray  # (scans, labels) millilitres; NaN where a scan has none


def gather_label_tables(rows: Sequence[ScanRow]) -> tuple[dict[str, LabelTable], list[str]]:
    """The tables by their atlas's name, and warnings."""
    tables, warnings = {}, []
    for atlas in dict.fromkeys(name for row in rows for name in row.labels):
        entries = [row.labels.get(atlas, {}) for row in rows]
        # Two atlases that were given one name must not share a column.
        usual = Counter(entry.get("Checksum") for entry in entries if entry).most_common(1)[0][0]
        volumes: list[dict[str, float | None]] = [
            _usable(e) if e and e.get("Checksum") == usual else {} for e in entries
        ]
        names = list(dict.fromkeys(name for own in volumes for name in own))
        table = np.array([[own.get(name) for name in names] for own in volumes], float)
        tables[atlas] = LabelTable(names, table)
        pairs = zip(rows, volumes, strict=True)
        if stems := [row.scan.stem for row, own in pairs if row.is_usable and not own]:
            remedy = "Run them with its --atlas." if usual else "Redo them with --force."
            warnings.append(f"group_{atlas}.tsv has no volumes for {some_of(stems)}. {remedy}")
        if stems := [row.scan.stem for row in rows if row.labels.get(atlas, {}).get("Touched")]:
            warnings.append(
                f"An abnormal region touches some labels of {some_of(stems)}. Their volumes are "
                f"not to be used, so they are NA in group_{atlas}.tsv and are in no model."
            )
    return tables, warnings


def _usable(entry: Mapping[str, Any]) -> dict[str, float | None]:
    touched = entry.get("Touched") or ()
    return {name: None if name in touched else ml for name, ml in entry["Volumes"].items()}


def write_label_tables(
    output_dir: Path, rows: Sequence[ScanRow], tables: dict[str, LabelTable]
) -> None:
    for atlas, table in tables.items():
        cells = (
            [*map(row.cells.get, _IDENTITY), *volumes]
            for row, volumes in zip(rows, table.volumes.tolist(), strict=True)
        )
        write_table(output_dir / f"group_{atlas}.tsv", [*_IDENTITY, *table.names], cells, "NA")
