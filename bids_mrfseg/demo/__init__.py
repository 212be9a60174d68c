"""Synthetic heads, and a data set of them."""
