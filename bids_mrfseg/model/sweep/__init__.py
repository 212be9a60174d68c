"""The compiled E-step."""
