"""The points and transforms of a grid, where its fields live, and how V and kernels are put on it."""
