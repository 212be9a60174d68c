"""Volumes, quality measures and overlap."""
