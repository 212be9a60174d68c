"""Whether a set of volumes could be a human brain's."""

from collections.abc import Sequence

from bids_mrfseg.flags import Flag
from bids_mrfseg.measures.volumes import VolumeRow

# Wide enough for a toddler and for the very old: these catch failures, not unusual people.
TISSUE_ML = (400, 2200)
GM_PERCENT = (42, 78)
CSF_PERCENT = (1, 45)
CEREBELLUM_PERCENT = (6, 17)
ASYMMETRY_PERCENT = (0, 25)


def check_volumes(volumes: Sequence[VolumeRow]) -> list[Flag]:
    """One flag that lists everything out of range, or none."""
    ml = {(row.region, row.tissue): row.volume_ml for row in volumes}
    brain, cerebellum, left, right = (
        ml[region, "GM"] + ml[region, "WM"]
        for region in ("brain", "cerebellum", "cerebellum_left", "cerebellum_right")
    )
    gm, csf = ml["brain", "GM"], ml["brain", "CSF"]
    checks = [
        ("GM and WM come to {:.0f} ml", brain, TISSUE_ML),
        ("GM is {:.0f}% of the tissue", _percent(gm, brain), GM_PERCENT),
        ("CSF is {:.1f}% of the mask", _percent(csf, brain + csf), CSF_PERCENT),
        (
            "the cerebellum is {:.1f}% of the tissue",
            _percent(cerebellum, brain),
            CEREBELLUM_PERCENT,
        ),
        (
            "the cerebellar hemispheres differ by {:.0f}%",
            _percent(abs(left - right), (left + right) / 2),
            ASYMMETRY_PERCENT,
        ),
    ]
    faults = [
        f"{text.format(value)} (expected {low} to {high})"
        for text, value, (low, high) in checks
        if not low <= value <= high
    ]
    if not faults:
        return []
    return [Flag("implausible_volumes", f"The volumes are unlikely: {'; '.join(faults)}.")]


def _percent(part: float, whole: float) -> float:
    return 100 * part / whole if whole else 0.0
