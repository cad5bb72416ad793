"""Programs on the device mesh: their reductions, their compilation, and their cache."""
