"""What a tissue looks like: mixtures, mixed classes, local levels, bias and noise."""
