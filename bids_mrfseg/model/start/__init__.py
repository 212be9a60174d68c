"""From a problem to the estimate that the loop starts from."""
