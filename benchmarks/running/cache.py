"""Slow results, kept on disk between runs of a benchmark."""

import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from benchmarks.scoring.scans import Case
from bids_mrfseg.files.atomic import replacing

Value = TypeVar("Value")


def remembered(cache: Path, case: Case, what: str, compute: Callable[[], Value]) -> Value:
    digest = hashlib.sha256(what.encode()).hexdigest()[:16]
    path = cache / case.dataset.name / f"{case.stem}_{digest}.pickle"
    if not path.exists():
        value = compute()
        with replacing(path) as temporary:
            temporary.write_bytes(pickle.dumps(value))
    return pickle.loads(path.read_bytes())
