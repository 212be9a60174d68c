"""Segment T1w brain MRI into grey matter, white matter and CSF.

The names in `__all__` are the whole public API. The modules of this package are private.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bids_mrfseg._version import __version__

if TYPE_CHECKING:
    from bids_mrfseg.model.spec import Model
    from bids_mrfseg.pipeline.api import Segmentation, segment
    from bids_mrfseg.workflow.interface import MRFSegment

__all__ = ["MRFSegment", "Model", "Segmentation", "__version__", "segment"]

# Otherwise nipype asks a server for its latest version.
os.environ.setdefault("NIPYPE_NO_ET", "1")

# Imported at first use, so that `--help` does not wait for them.
_HOMES = {
    "MRFSegment": "workflow.interface",
    "Model": "model.spec",
    "Segmentation": "pipeline.api",
    "segment": "pipeline.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
