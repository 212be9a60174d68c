"""What the data set's own lists say of each scan: participants.tsv and the sessions' tables."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from bids_mrfseg.dataset.participants import Participants
from bids_mrfseg.errors import BadDataError, MrfsegError
from bids_mrfseg.group.columns import Dictionary
from bids_mrfseg.group.rows import ExpectedScan
from bids_mrfseg.text import Row, read_json, read_table, some_of

T = TypeVar("T")


@dataclass(frozen=True)
class People:
    dictionary: Dictionary
    rows: list[Row]  # one for each scan
    session_places: list[int | None]  # where each scan's session stands in its subject's table
    warnings: list[str]

    def ages(self) -> list[float | None]:
        return [_age(_find(row, "age")) for row in self.rows]

    def times(self) -> list[str | None]:
        return [_find(row, "acq_time") for row in self.rows]

    @property
    def age_units(self) -> str:
        return str((_find(self.dictionary, "age") or {}).get("Units", "years"))


def read_people(bids_dir: Path, scans: Sequence[ExpectedScan], taken: Collection[str]) -> People:
    """Join the lists to the scans. A session's value, such as its age, wins over the subject's.

    A list that cannot be read is warned of and left out. A column whose name is `taken` gets
    the prefix `dataset_`.
    """
    warnings: list[str] = []

    def tolerantly(read: Callable[[Path], T], path: Path) -> T | None:
        try:
            return read(path) if path.exists() or path.is_symlink() else None
        except MrfsegError as error:
            warnings.append(f"{error} The group table was written without that file.")
            return None

    participants = tolerantly(lambda _: Participants(bids_dir), bids_dir / "participants.tsv")
    sessions = {
        subject: tolerantly(_read_sessions, bids_dir / f"sub-{subject}/sub-{subject}_sessions.tsv")
        for subject in dict.fromkeys(
            s.entities["subject"] for s in scans if "session" in s.entities
        )
    }
    names = _Names(taken)
    for column in participants.columns if participants else ():
        names.of(column)
    rows, places, unlisted = [], [], set()
    for scan in scans:
        subject, label = scan.entities["subject"], str(scan.entities.get("session"))
        person = participants.row(subject) if participants else {}
        if person is None and participants and participants.columns:
            unlisted.add(f"sub-{subject}")
        visits = sessions.get(subject) or {}
        row = {names.of(column): value for column, value in (person or {}).items()}
        row |= {names.of(column): value for column, value in visits.get(label, {}).items() if value}
        rows.append(row)
        places.append(list(visits).index(label) if label in visits else None)
    if unlisted:
        warnings.append(f"participants.tsv has no row for {some_of(sorted(unlisted))}.")

    described: dict[str, Any] = {}
    for file in ("sessions.json", "participants.json"):
        described |= {
            k.lower(): v for k, v in (tolerantly(read_json, bids_dir / file) or {}).items()
        }
    dictionary = {
        name: {"Description": "From the data set's own tables."}
        | (entry if isinstance(entry := described.get(column), dict) else {})
        for column, name in names.chosen.items()
    }
    return People(dictionary, rows, places, warnings)


class _Names:
    """Names for the data set's columns. `Age` in one table and `age` in another are one."""

    def __init__(self, taken: Collection[str]) -> None:
        self._taken = set(taken)
        self.chosen: dict[str, str] = {}

    def of(self, column: str) -> str:
        if column.lower() not in self.chosen:
            # A name must be the same in the table and its dictionary, and never a formula.
            name = " ".join(column.split())
            while name in self._taken or name.startswith(("=", "+", "-", "@")):
                name = f"dataset_{name}"
            self._taken.add(name)
            self.chosen[column.lower()] = name
        return self.chosen[column.lower()]


def _read_sessions(path: Path) -> dict[str, Row]:
    sessions: dict[str, Row] = {}
    for row in read_table(path, key="session_id"):
        row.pop("participant_id", None)
        label = row.pop("session_id")
        if label and sessions.setdefault(label.removeprefix("ses-"), row) != row:
            raise BadDataError(f"{path} has two different rows for {label}. Keep one.")
    return sessions


def _find(by_column: dict[str, Any], name: str) -> Any:
    return next((value for column, value in by_column.items() if column.lower() == name), None)


def _age(cell: str | None) -> float | None:
    try:
        age = float((cell or "").removesuffix("+"))  # older data sets cap ages as 89+
    except ValueError:
        return None
    return age if math.isfinite(age) else None
