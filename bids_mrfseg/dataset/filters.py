"""`--bids-filter-file`, in the form that fMRIPrep reads."""

import difflib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_mrfseg.dataset.scans import CHANNELS
from bids_mrfseg.errors import BadDataError, UsageError
from bids_mrfseg.text import read_json

_SUFFIXES = ("T1w", *CHANNELS)
# One filter file often serves several apps.
_FOR_OTHER_APPS = {"bold", "sbref", "fmap", "roi", "dwi", "pet", "asl", "m0scan", "mask"}
_SHORT_NAMES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "ce": "ceagent",
    "rec": "reconstruction",
}
_INDICES = {"run", "echo", "flip", "inv", "chunk"}


@dataclass(frozen=True)
class Query:
    """The values that each entity may have: None for absent, "*" for any, or a label."""

    allowed: Mapping[str, list[Any]]
    regex: bool = False

    def matches(self, entities: Mapping[str, str]) -> bool:
        return entities.get("part", "mag") == "mag" and all(
            any(self._accepts(name, wanted, entities.get(name)) for wanted in values)
            for name, values in self.allowed.items()
        )

    def _accepts(self, name: str, wanted: Any, found: str | None) -> bool:
        if wanted is None or str(wanted).startswith("<Query.NONE"):
            return found is None
        wanted = str(wanted).strip()
        if wanted.startswith("<Query.OPTIONAL"):
            return True
        if found is None:
            return False
        if wanted == "*" or wanted.startswith(("<Query.ANY", "<Query.REQUIRED")):
            return True
        if self.regex:
            return re.search(wanted, found) is not None
        if name in _INDICES:
            return wanted.lstrip("0") == found.lstrip("0")
        return re.sub(r"^(\.|sub-|ses-)", "", wanted) == found.lstrip(".")


def read_queries(path: Path | None, entities: Collection[str]) -> dict[str, Query]:
    """One query for the T1w and one for each channel, by suffix."""
    try:
        content = read_json(path) if path else {}
    except BadDataError as error:
        raise UsageError(str(error)) from error
    known = {suffix.lower(): suffix for suffix in _SUFFIXES}
    queries = {suffix: Query({"suffix": [suffix]}) for suffix in _SUFFIXES}
    for key, fields in content.items():
        if key.lower() in _FOR_OTHER_APPS:
            continue
        if key.lower() not in known or not isinstance(fields, dict):
            raise UsageError(
                f"{path} has {key!r} where a filter for one of {', '.join(known)} is expected. "
                'Write it as {"t1w": {"acquisition": "mprage"}}.'
            )
        suffix = known[key.lower()]
        queries[suffix] = _query(suffix, fields, entities, f"{path} filters {key}")
    return queries


def _query(suffix: str, fields: dict[str, Any], entities: Collection[str], where: str) -> Query:
    regex = bool(fields.pop("regex_search", False))
    allowed: dict[str, list[Any]] = {"suffix": [suffix]}
    for written, value in fields.items():
        name = _SHORT_NAMES.get(written, written)
        if name not in entities:
            near = difflib.get_close_matches(name.lower(), entities, n=1)
            raise UsageError(
                f"{where} by {written!r}, which is not an entity of a file's name. "
                + (f"Did you mean {near[0]!r}?" if near else "Use, say, acquisition or run.")
            )
        allowed[name] = value if isinstance(value, list) else [value]
        for item in allowed[name]:
            if isinstance(item, bool) or not isinstance(item, str | int | None):
                raise UsageError(f'{where} by {written}={item!r}. Give a label, null or "*".')
            if regex and isinstance(item, str) and item != "*":
                try:
                    re.compile(item)
                except re.error as error:
                    raise UsageError(f"{where} by a bad pattern, {item!r}: {error}.") from error
    return Query(allowed, regex)
