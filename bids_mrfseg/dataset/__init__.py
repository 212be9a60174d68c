"""Finding scans, and naming, writing and reading derivatives."""
