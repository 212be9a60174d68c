"""Tissues and regions, by name."""

from enum import IntEnum


class Tissue(IntEnum):
    """The labels of a dseg, in BIDS's order."""

    GM = 1
    WM = 2
    CSF = 3

    @property
    def row(self) -> int:
        """This tissue's place along the first axis of priors and fractions."""
        return self.value - 1


class Region(IntEnum):
    """The parts that the brain mask is divided into."""

    CEREBRUM = 1
    BRAINSTEM = 2
    CEREBELLUM_LEFT = 3
    CEREBELLUM_RIGHT = 4
    VERMIS = 5


CEREBELLUM = (Region.CEREBELLUM_LEFT, Region.CEREBELLUM_RIGHT, Region.VERMIS)

# With less of the skull in view, intracranial volume is only the brain's hull.
LEAST_SKULL_SEEN = 0.5

# From here on a slice is as thick as the cortex.
THICK_SLICE_MM = 2.5
# With a voxel's side beyond this, the cortex reads thicker than in a finer scan.
COARSE_FOR_CORTEX_MM = 1.55
