"""Opening, reading and writing files safely, with nothing of MRI."""
