"""The masks of the brain and the cerebellum, intracranial volume, and the priors."""
