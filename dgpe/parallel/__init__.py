"""The device mesh, reductions, cluster start-up and signals."""
