"""One person, their finished scans, and whether their change is up to date."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_mrfseg.dataset.changes import PersonOutputs, read_change_record, record_checksum
from bids_mrfseg.dataset.derivatives import ScanOutputs
from bids_mrfseg.dataset.records import NewerFormatError, Record
from bids_mrfseg.errors import MrfsegError
from bids_mrfseg.files.text import plain


@dataclass(frozen=True)
class Scan:
    outputs: ScanOutputs
    years: float | None  # since the person's first scan
    scanner: dict[str, Any]  # what its sidecar says of the protocol


@dataclass(frozen=True)
class PersonJob:
    output_dir: Path
    person: str  # sub-X
    scans: tuple[Scan, ...]  # those that are finished and usable, in order of time
    left_out: dict[str, str]  # why the others are not among them, by stem
    command: str = ""
    force: bool = False

    @property
    def outputs(self) -> PersonOutputs:
        return PersonOutputs(self.output_dir, self.person)

    def inputs(self) -> dict[str, Any]:
        """All that the result rests on."""
        scans = [
            {
                "Stem": scan.outputs.stem,
                "Checksum": record_checksum(self.output_dir, scan.outputs.stem),
                "Years": scan.years,
                "Scanner": scan.scanner,
            }
            for scan in self.scans
        ]
        return plain({"Scans": scans, "LeftOut": self.left_out})

    def finished(self) -> Record | None:
        """The record, if it is of these very scans and all its files are there."""
        try:
            record = read_change_record(self.outputs.record)
        except NewerFormatError:
            raise
        except MrfsegError:
            return None
        with suppress(MrfsegError):
            is_whole = all(os.path.lexists(self.output_dir / p) for p in record.get("Outputs", ()))
            if is_whole and record["Inputs"] == self.inputs():
                return record
        return None
