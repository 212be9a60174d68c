"""Large abnormal regions: tumours, infarcts and cavities."""

from bids_mrfseg.anatomy.abnormal.region import first_look, mark_abnormal
from bids_mrfseg.anatomy.brain import Brain
from bids_mrfseg.volume import Volume


def with_abnormal(brain: Brain, t1w: Volume) -> Brain:
    """Both steps of `region.py`, for a T1w alone."""
    return mark_abnormal(brain, first_look(brain, t1w))
