"""The thickness of the cerebral cortex."""
