"""The spectral engine. One source serves NumPy, for small grids, and JAX, sharded over devices."""
