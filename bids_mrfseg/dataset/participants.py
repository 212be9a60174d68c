"""The data set's own table of people."""

import re
from pathlib import Path

from bids_mrfseg.errors import BadDataError
from bids_mrfseg.text import Row, read_table

_KEY = "participant_id"


class Participants:
    """The rows of `participants.tsv`, found by subject label. With no such file there are none."""

    def __init__(self, bids_dir: Path) -> None:
        path = bids_dir / "participants.tsv"
        rows = read_table(path, key=_KEY) if path.is_symlink() or path.exists() else []
        self.columns = [name for name in rows[0] if name != _KEY] if rows else []
        self._rows: dict[str, Row] = {}
        for row in rows:
            if (participant := row.pop(_KEY)) is None:
                continue
            label = re.sub("(?i)^sub-", "", participant)
            if self._rows.setdefault(label, row) != row:
                raise BadDataError(f"{path} has two different rows for {participant}. Keep one.")
        self._spellings: dict[str, list[str]] = {}
        for label in self._rows:
            self._spellings.setdefault(label.lower(), []).append(label)

    def row(self, subject: str) -> Row | None:
        """The row for a label without `sub-`. Letter case counts only where it parts two rows."""
        spellings = self._spellings.get(subject.lower(), [])
        return self._rows.get(spellings[0] if len(spellings) == 1 else subject)
