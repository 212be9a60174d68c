"""How work is run: compiled kernels and threads, with nothing of MRI."""
