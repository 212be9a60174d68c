"""The tools that take reference labels: `evaluate` and `train`."""
