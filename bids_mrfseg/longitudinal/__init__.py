"""Change in one person over time, from scans that are finished."""
