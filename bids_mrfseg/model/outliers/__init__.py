"""Which voxels are left out of a fit."""
