"""The columns of phenotype/ that a formula names. There may be thousands that it does not."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bids_mrfseg.dataset.participants import PHENOTYPE, Facts
from bids_mrfseg.errors import UsageError
from bids_mrfseg.files.text import read_json
from bids_mrfseg.group.rows import ExpectedScan
from bids_mrfseg.group.stats.formula import find_column
from bids_mrfseg.group.visits import Tables


@dataclass(frozen=True)
class PhenotypeColumn:
    name: str
    description: Any  # its entry in the table's JSON
    cells: list[str | None]  # one for each scan


def read_phenotype(
    tables: Tables, scans: Sequence[ExpectedScan], wanted: Sequence[str]
) -> Iterator[PhenotypeColumn]:
    """A column goes by its own name, or by its file's and its own, as in moca.total."""
    if not wanted:
        return
    found: dict[str, dict[str, PhenotypeColumn]] = {name: {} for name in wanted}
    for path in sorted((tables.root / PHENOTYPE).glob("[!.]*.tsv")):
        if not (table := tables.read(Facts, path)):
            continue
        in_full = {f"{path.stem}.{column}": column for column in table.columns}
        columns = in_full | {column: column for column in table.columns}
        for asked in wanted:
            if name := find_column(asked, columns):
                column, described = columns[name], tables.read(read_json, path.with_suffix(".json"))
                entry = (described or {}).get(find_column(column, described or {}) or "")
                cells = [tables.row_in(table, scan).get(column) for scan in scans]
                found[asked][f"{path.stem}.{column}"] = PhenotypeColumn(name, entry, cells)
    for asked, sources in found.items():
        if len(sources) > 1:
            raise UsageError(
                f"Several tables of {PHENOTYPE}/ have a column {asked}. "
                f"Write {' or '.join(f'`{name}`' for name in sources)}."
            )
        yield from sources.values()
