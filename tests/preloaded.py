"""Imported once by the process that the harness forks its commands from."""

import bids.layout  # noqa: F401
from bids_validator import BIDSValidator

from bids_mrfseg.workflow.startup import preload

preload()
BIDSValidator().is_bids("/README")
