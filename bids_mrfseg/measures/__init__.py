"""Volumes and quality."""
