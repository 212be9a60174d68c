"""One small head, masked once."""

import pytest

from bids_mrfseg.anatomy.brain import find_brain
from bids_mrfseg.anatomy.registration import register
from bids_mrfseg.anatomy.synthetic import synthetic_head


@pytest.fixture(scope="session")
def child():
    return synthetic_head(spacing=2.0, scale=0.75, seed=1, bias=0.7)


@pytest.fixture(scope="session")
def child_brain(child):
    return find_brain(child.t1w, register(child.t1w))
