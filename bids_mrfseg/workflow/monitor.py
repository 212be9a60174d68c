"""How a run tells its caller what is happening."""

from typing import Protocol

from bids_mrfseg.pipeline.lifecycle import Outcome


class Monitor(Protocol):
    def started(self, stem: str, stage: str) -> None: ...

    def ended(self, outcome: Outcome) -> None: ...
