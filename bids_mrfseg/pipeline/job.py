"""One scan, what to do with it, and where the results go."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_mrfseg.dataset.derivatives import ScanOutputs
from bids_mrfseg.dataset.scans import ScanFiles
from bids_mrfseg.model.spec import Model
from bids_mrfseg.text import plain


@dataclass(frozen=True)
class Settings:
    """Every choice that changes a result."""

    model: Model
    channels: tuple[str, ...] = ()
    skull_strip: str = "auto"
    output_spaces: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {
                "Model": self.model.to_dict(),
                "Channels": self.channels,
                "SkullStrip": self.skull_strip,
                "OutputSpaces": self.output_spaces,
            }
        )


@dataclass(frozen=True)
class Job:
    scan: ScanFiles
    settings: Settings
    output_dir: Path
    command: str = ""
    force: bool = False
    checksums: dict[str, str] = field(default_factory=dict)  # of the inputs, once work has begun

    @property
    def outputs(self) -> ScanOutputs:
        return ScanOutputs(self.output_dir, self.scan.folder, self.scan.stem)

    @property
    def inputs(self) -> dict[str, Path]:
        library = self.settings.model.library
        return self.scan.by_role | ({"Library": Path(library)} if library else {})
