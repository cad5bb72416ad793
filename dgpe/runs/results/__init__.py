"""A run's result, and the run as it is opened again."""
