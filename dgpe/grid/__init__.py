"""The grid solver, in NumPy and float64."""
