"""The driver of ground states: descents on ever finer grids, and the engine that chooses them."""
