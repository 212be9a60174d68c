"""What a voxel's neighbours say: the lattice, the field, its estimators and graph cuts."""
