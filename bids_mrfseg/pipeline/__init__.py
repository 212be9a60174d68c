"""The stages of a scan as plain functions, which work without nipype."""
