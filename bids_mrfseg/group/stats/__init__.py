"""The study's question: a linear model for each region and each voxel."""
