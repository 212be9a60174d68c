"""Segment T1w brain MRI into grey matter, white matter and CSF."""
